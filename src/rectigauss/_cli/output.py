"""Results as CSV, Parquet or `.npz`, a block at a time, in a file that appears only when whole."""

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
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._core.ops import Array
from .._libraries.extras import require
from .._results.columns import columns
from .._tables.cells import is_number
from . import messages
from .messages import note, writing

# For each block, the arrays by their names, and the cells of the kept columns.
ResultBlocks = Iterable[tuple[dict[str, Array], list[Any]]]
_OTHER_FORMATS = ".xlsx .xlsm .xls .ods .npy .mat .feather .h5 .hdf5 .nc .json .pkl .tsv .gz .zip"
_LOCKED = "it cannot be replaced, as it is read-only or another program has it open"
_ROW_GROUP = 2**20  # A row group of a Parquet file has about this many cells.


class Spool:
    """Blocks that wait in a nameless temporary file. Only this process can have written them."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.count = 0
        stack.callback(self._discard)

    def _discard(self) -> None:
        with contextlib.suppress(OSError):  # A write that failed has been reported already.
            self.file.close()

    def append(self, block: Any) -> None:
        with writing(f"a temporary file in {tempfile.gettempdir()}"):
            pickle.dump(block, self.file)
            self.file.flush()
        self.count += 1

    def __iter__(self) -> Iterator[Any]:
        self.file.seek(0)
        return (pickle.load(self.file) for _ in range(self.count))


def format_of(path: Path | None) -> str:
    suffix = path.suffix.lower() if path else ""
    if suffix in (".parquet", ".pq"):
        require("pyarrow.parquet", "parquet", "writing Parquet")
        return "parquet"
    if suffix in _OTHER_FORMATS.split():
        note(f"{path} holds CSV, whatever its name; the only other formats are .parquet and .npz")
    return "npz" if suffix == ".npz" else "csv"


def check_target(path: Path | None, inputs: Iterable[Path]) -> None:
    if path is None:
        if sys.stdout is None:
            raise ValueError("standard output is closed")
        return
    if path.is_dir():
        raise ValueError(f"{path}: the output is a folder")
    if not (path.exists() or path.resolve().parent.is_dir()):
        raise ValueError(f"{path}: the folder for the output does not exist")
    if path.is_file() and (
        same := next((x for x in inputs if x.exists() and x.samefile(path)), None)
    ):
        raise ValueError(f"{path}: the output would replace the input {same}")
    if messages.WINDOWS and path.is_file():
        try:
            path.open("r+b").close()
        except PermissionError as error:
            raise ValueError(f"{path}: {_LOCKED}") from error


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    draft = path.with_name(f".{path.name[:100]}.{(token := secrets.token_hex(4))}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            draft.replace(path)
        except PermissionError as error:  # The results are complete, so we do not throw them away.
            kept = draft.rename(path.with_stem(f"{path.stem[:100]}.{token}"))
            raise ValueError(f"{path}: {_LOCKED}. The results are in {kept.name}") from error
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def target(path: Path | None) -> Iterator[IO[bytes]]:
    with writing(path):
        if path is None:
            yield sys.stdout.buffer
            return
        # A device or a pipe cannot be replaced by another file.
        device = path.exists() and not path.is_file()
        with path.open("wb") if device else _replacing(path.resolve()) as file:
            yield file


def as_texts(column: Any) -> list[str]:
    """Return the cells of a kept column as text. A column of Parquet has a type of its own."""
    if isinstance(column, list):
        return column
    return ["" if x is None else str(x) for x in column.to_pylist()]


def _defused(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would otherwise run as a formula."""
    return "'" + cell if cell.startswith(("=", "+", "-", "@")) and not is_number(cell) else cell


def write_csv(file: IO[bytes], results: ResultBlocks, titles: Sequence[str]) -> None:
    def write(rows: Iterable[Iterable[Any]]) -> None:
        text = io.StringIO()
        # A float gets its shortest exact form.
        csv.writer(text, lineterminator="\n").writerows(rows)
        file.write(text.getvalue().encode())

    write([map(_defused, titles)])
    for arrays, labels in results:
        values = [(x.astype(int) if x.dtype == bool else x).tolist() for x in columns(arrays)]
        write(zip(*(map(_defused, as_texts(x)) for x in labels), *values, strict=True))


def write_parquet(file: IO[bytes], results: ResultBlocks, titles: Sequence[str]) -> None:
    import pyarrow as arrow
    from pyarrow import parquet

    def groups() -> Iterator[list[Any]]:
        waiting = []
        rows = 0
        for arrays, labels in results:
            waiting.append(arrow.record_batch([*labels, *columns(arrays)], names=titles))
            if (rows := rows + len(arrays["mean"])) * len(titles) >= _ROW_GROUP:
                yield waiting
                waiting = []
                rows = 0
        yield from filter(None, [waiting])

    with contextlib.ExitStack() as stack:
        writer = None
        for table in map(arrow.Table.from_batches, groups()):
            kept = [x.name for x in table.schema if not arrow.types.is_floating(x.type)]
            writer = writer or stack.enter_context(
                parquet.ParquetWriter(file, table.schema, use_dictionary=kept)
            )
            writer.write_table(table)


def write_npz(
    file: IO[bytes],
    results: ResultBlocks,
    kept: Sequence[str],
    fields: Sequence[str],
    labels_of_axes: Mapping[str, Sequence[str]],
) -> None:
    with contextlib.ExitStack() as stack:
        names = [*fields, *kept]
        count = 0
        spools = [Spool(stack) for _ in names]
        dtypes: dict[str, np.dtype] = {}
        shapes: dict[str, tuple[int, ...]] = {}
        for arrays, labels in results:
            count += len(arrays["mean"])
            given = [*(arrays[name] for name in fields), *(np.asarray(as_texts(x)) for x in labels)]
            for name, spool, array in zip(names, spools, given, strict=True):
                spool.append(array)
                dtypes[name] = np.promote_types(dtypes.get(name, array.dtype), array.dtype)
                shapes[name] = array.shape[1:]
        archive = stack.enter_context(zipfile.ZipFile(file, "w"))
        for name, spool in zip(names, spools, strict=True):
            dtype = dtypes[name]
            shape = (count, *shapes[name])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(member, header)
                for array in spool:
                    member.write(array.astype(dtype).tobytes())
        for name, texts in labels_of_axes.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, texts)
