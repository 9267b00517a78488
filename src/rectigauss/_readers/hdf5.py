"""Access to an HDF5 file that reads nothing outside it, and counts what it unpacks."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .._core.ops import Array
from .._folding.limits import check_bytes
from .._folding.refusals import unsupported
from .._folding.signal import real
from .._libraries.extras import require
from .weights import check_codes


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


class Hdf5:
    """An open HDF5 file. Paths use "/", even where Keras on Windows wrote a backslash."""

    def __init__(self, h5py: Any, file: Any) -> None:
        self.h5py = h5py
        self.file = file
        self.bytes = 0
        self._links: dict[str, tuple[str, Any]] = {}
        self._children: dict[str, dict[str, None]] = {}
        file.visititems_links(self._add)

    def _add(self, stored: str, link: Any) -> None:
        self._links[path := stored.replace("\\", "/")] = stored, link
        while path:
            path, _, name = path.rpartition("/")
            self._children.setdefault(path, {})[name] = None

    def paths(self) -> list[str]:
        return list(self._links)

    def children(self, path: str) -> list[str]:
        return list(self._children.get(path, ()))

    def item(self, path: str) -> Any:
        """Return the group or the dataset at a path."""
        if path not in self._links:
            raise ValueError(f"the weights {path!r} are missing")
        stored, link = self._links[path]
        if not isinstance(link, self.h5py.HardLink):
            raise ValueError(f"{path!r} is a link, and links are not followed")
        item = self.file[stored]
        if self.is_data(item) and (item.is_virtual or item.external):
            raise ValueError(f"{path!r} is stored in another file, which is not read")
        return item

    def is_data(self, item: Any) -> bool:
        return isinstance(item, self.h5py.Dataset)

    def count(self, data: Any) -> None:
        """Add a dataset's size to the total, and raise if that passes the size limit."""
        self.bytes += (data.size or 0) * max(8, data.dtype.itemsize)
        check_bytes("the weights", self.bytes)

    def array(self, path: str) -> Array:
        self.count(data := self.item(path))
        if data.dtype.kind == "V":
            raise unsupported(f"{path!r}, which is stored in bfloat16 or another opaque type,")
        check_codes(path, data.dtype)
        return real(data[()])


@contextlib.contextmanager
def opened(source: Path | IO[bytes], extra: str) -> Iterator[Hdf5]:
    h5py = require("h5py", extra, "reading HDF5")
    try:
        with h5py.File(source, "r") as file:
            yield Hdf5(h5py, file)
    except (KeyError, OSError, RuntimeError) as error:
        raise ValueError(
            f"it is not a whole HDF5 file: it is truncated or damaged ({error})"
        ) from error
