"""Results as CSV or as `.npz`, a block at a time, in a file that appears only when whole."""

import contextlib
import csv
import io
import os
import pickle
import secrets
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._core.ops import Array
from .._tables.cells import is_number
from .messages import note, writing

# For each block, the arrays by their names, and the cells of the kept columns.
Results = Iterable[tuple[dict[str, Array], list[list[str]]]]
_OF_A_POINT = ("converged",)  # and not of each output
INDICES = ("first_order", "total_order", "first_order_error", "total_order_error")
OF_EACH_INPUT = ("contribution", *INDICES)
_OTHER_FORMATS = (
    ".xlsx .xlsm .xls .ods .npy .mat .parquet .feather .h5 .hdf5 .nc .json .pkl .tsv .gz .zip"
)


class Spool:
    """Blocks that wait in a nameless temporary file. Only this process can have written them."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.file, self.count = tempfile.TemporaryFile(), 0  # noqa: SIM115
        stack.callback(self._discard)

    def _discard(self) -> None:
        with contextlib.suppress(OSError):  # a write that failed has been reported
            self.file.close()

    def append(self, block: Any) -> None:
        with writing(f"a temporary file in {tempfile.gettempdir()}"):
            pickle.dump(block, self.file)
            self.file.flush()
        self.count += 1

    def __iter__(self) -> Iterator[Any]:
        self.file.seek(0)
        return (pickle.load(self.file) for _ in range(self.count))


def check_target(path: Path | None, inputs: Iterable[Path]) -> None:
    if path is None:
        if sys.stdout is None:
            raise ValueError("standard output is closed")
        return
    if path.is_dir():
        raise ValueError(f"{path}: the output is a folder")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{path}: the folder for the output does not exist")
    if path.is_file() and (
        same := next((x for x in inputs if x.exists() and x.samefile(path)), None)
    ):
        raise ValueError(f"{path}: the output would replace the input {same}")
    if path.suffix.lower() in _OTHER_FORMATS.split():
        note(f"{path} holds CSV, whatever its name; the only other format is .npz")


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def target(path: Path | None) -> Iterator[IO[bytes]]:
    with writing(path or "standard output"):
        if path is None:
            yield sys.stdout.buffer
            return
        device = path.exists() and not path.is_file()  # or a pipe: neither can be replaced
        with path.open("wb") if device else _replacing(path.resolve()) as file:
            yield file


def _as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell as a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@")) and not is_number(cell) else cell


def column_names(fields: Sequence[str], q: int, inputs: Sequence[str]) -> list[str]:
    """Those of a CSV file, for the arrays of these names."""
    special = {field: [f"{field}_{name}" for name in inputs] for field in OF_EACH_INPUT}
    special["cov"] = ["std"]
    each = [x for name in fields if name not in _OF_A_POINT for x in special.get(name, [name])]
    last = [name for name in fields if name in _OF_A_POINT]
    return [f"y{n}_{name}" for n in range(q) for name in each] + last


def write_csv(
    file: IO[bytes], results: Results, titles: Sequence[str], fields: Sequence[str]
) -> None:
    def write(rows: Iterable[Iterable[Any]]) -> None:
        text = io.StringIO()
        # A float gets its shortest exact form.
        csv.writer(text, lineterminator="\n").writerows(rows)
        file.write(text.getvalue().encode())

    write([map(_as_text, titles)])
    for arrays, labels in results:
        arrays = {**arrays, "cov": np.sqrt(np.linalg.diagonal(arrays["cov"]))}
        count, q = arrays["mean"].shape
        each = [arrays[name].reshape(count, -1, q) for name in fields if name not in _OF_A_POINT]
        values = np.concatenate(each, axis=1).mT.reshape(count, -1).T.tolist()
        values += [arrays[name].astype(int).tolist() for name in fields if name in _OF_A_POINT]
        write(zip(*(map(_as_text, column) for column in labels), *values, strict=True))


def write_npz(
    file: IO[bytes], results: Results, kept: Sequence[str], fields: Sequence[str]
) -> None:
    with contextlib.ExitStack() as stack:
        names, count = [*fields, *kept], 0
        spools = [Spool(stack) for _ in names]
        dtypes: dict[str, np.dtype] = {}
        shapes: dict[str, tuple[int, ...]] = {}
        for arrays, labels in results:
            count += len(arrays["mean"])
            given = [*(arrays[name] for name in fields), *map(np.asarray, labels)]
            for name, spool, array in zip(names, spools, given, strict=True):
                spool.append(array)
                dtypes[name] = np.promote_types(dtypes.get(name, array.dtype), array.dtype)
                shapes[name] = array.shape[1:]
        archive = stack.enter_context(zipfile.ZipFile(file, "w"))
        for name, spool in zip(names, spools, strict=True):
            dtype, shape = dtypes[name], (count, *shapes[name])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for array in spool:
                    member.write(array.astype(dtype).tobytes())
