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

from .._results import Moments
from .._tables.text import is_number

Results = Iterable[tuple[Moments, list[list[str]]]]


class Spool:
    """Blocks that wait in a nameless temporary file. Only this process can have written them."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.file, self.count = stack.enter_context(tempfile.TemporaryFile()), 0  # noqa: SIM115

    def append(self, block: Any) -> None:
        pickle.dump(block, self.file)
        self.count += 1

    def __iter__(self) -> Iterator[Any]:
        self.file.seek(0)
        return (pickle.load(self.file) for _ in range(self.count))


def check_target(path: Path, inputs: Iterable[Path]) -> None:
    if path.is_dir():
        raise ValueError(f"{path}: the output is a folder")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{path}: the folder for the output does not exist")
    if path.is_file() and (
        same := next((x for x in inputs if x.exists() and x.samefile(path)), None)
    ):
        raise ValueError(f"{path}: the output would replace the input {same}")


@contextlib.contextmanager
def target(path: Path | None) -> Iterator[IO[bytes]]:
    if path is None:
        yield sys.stdout.buffer
    elif path.exists() and not path.is_file():  # a device or a pipe cannot be replaced
        with path.open("wb") as file:
            yield file
    else:
        path = path.resolve()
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


def _as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell as a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@")) and not is_number(cell) else cell


def result_names(q: int) -> list[str]:
    return [f"y{n}_{what}" for n in range(q) for what in ("mean", "std")]


def write_csv(file: IO[bytes], results: Results, kept: Sequence[str], q: int) -> None:
    def write(rows: Iterable[Iterable[Any]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            rows
        )  # a float gets its shortest exact form
        file.write(text.getvalue().encode())

    write([[*map(_as_text, kept), *result_names(q)]])
    for moments, labels in results:
        values = np.stack([moments.mean, moments.std], axis=-1).reshape(-1, 2 * q)
        write(zip(*(map(_as_text, column) for column in labels), *values.T.tolist(), strict=True))


def write_npz(file: IO[bytes], results: Results, kept: Sequence[str], q: int) -> None:
    shapes = {"mean": (q,), "cov": (q, q), **dict.fromkeys(kept, ())}
    with contextlib.ExitStack() as stack:
        spools, count = [Spool(stack) for _ in shapes], 0
        dtypes = [np.dtype(float)] * 2 + [np.dtype("U1")] * len(kept)
        for moments, labels in results:
            count += len(moments.mean)
            for n, array in enumerate(map(np.asarray, (*moments, *labels))):
                spools[n].append(array)
                dtypes[n] = np.promote_types(dtypes[n], array.dtype)
        archive = stack.enter_context(zipfile.ZipFile(file, "w"))
        for (name, shape), spool, dtype in zip(shapes.items(), spools, dtypes, strict=True):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (count, *shape)}
                np.lib.format.write_array_header_1_0(member, header)
                for array in spool:
                    member.write(array.astype(dtype).tobytes())
