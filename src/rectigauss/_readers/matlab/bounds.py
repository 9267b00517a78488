"""Walk over a MAT file, to bound what SciPy or mat-io will then allocate for it."""

import math
import struct
import zlib
from typing import Any

import numpy as np

from ..._folding.limits import check_bytes
from ..hdf5 import Hdf5

_MATRIX = 14
_COMPRESSED = 15
_DATA = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_OPAQUE = 17
_DAMAGED = "it is not a whole MAT file: it is truncated or damaged"


class _Walk:
    def __init__(self, order: str) -> None:
        self.order = order
        self.entries = 0
        self.unpacked = 0
        self.has_object = False

    def elements(self, data: memoryview) -> list[tuple[int, memoryview]]:
        found = []
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self.order + "II", data, at)
            if kind >> 16:  # An element of up to four bytes is stored inside its tag.
                found.append((kind & 0xFFFF, data[at + 4 : at + 4 + min(4, kind >> 16)]))
                size = 0
            elif at + 8 + size > len(data):
                raise ValueError(_DAMAGED)
            else:
                found.append((kind, data[at + 8 : at + 8 + size]))
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        return found

    def stated_size(self, packed: memoryview) -> int:
        tag = zlib.decompressobj().decompress(packed[:4096], 8)
        return 8 + struct.unpack(self.order + "II", tag)[1]

    def file(self, data: memoryview) -> None:
        variables = self.elements(data)
        sizes = [self.stated_size(x) if kind == _COMPRESSED else len(x) for kind, x in variables]
        self.unpacked += sum(sizes)
        check_bytes("the unpacked file", self.unpacked)
        for (kind, content), size in zip(variables, sizes, strict=True):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(content, size)
                kind, content = self.elements(memoryview(unpacked))[0]
            if kind != _MATRIX:
                raise ValueError(_DAMAGED)
            self.matrix(content)
            # The objects of a file are kept in a variable with no name, as another MAT file.
            parts = [part for _, part in self.elements(content)]
            if parts[3:] and not parts[2] and parts[3][2:4] in (b"IM", b"MI"):
                self.file(parts[3][8:])

    def matrix(self, data: memoryview) -> None:
        if not data:
            return
        parts = self.elements(data)
        flags = parts[0][1]
        dims = parts[1][1]
        rest = parts[2:]
        kind = struct.unpack_from(self.order + "I", flags)[0] & 0xFF
        self.has_object |= kind == _OPAQUE
        if kind != _OPAQUE:
            count = math.prod(struct.unpack(f"{self.order}{len(dims) // 4}I", dims))
            self.entries += count
            check_bytes("the arrays in the file", 8 * self.entries)
            if kind in (_CELL, _STRUCT, _OBJECT) and count > max(1, len(rest)):
                raise ValueError(_DAMAGED)
        for inner, content in rest:
            if inner == _MATRIX:
                self.matrix(content)
            elif inner not in _DATA:
                raise ValueError(_DAMAGED)


def inspect(data: bytes) -> bool:
    """Raise if a file up to version 7 is damaged or too large. Return whether it needs mat-io."""
    if len(data) <= 128 or data[126:128] not in (b"IM", b"MI"):
        raise ValueError(_DAMAGED)
    walk = _Walk("<" if data[126:128] == b"IM" else ">")
    try:
        walk.file(memoryview(data)[128:])
    except (struct.error, zlib.error, IndexError, RecursionError) as error:
        raise ValueError(_DAMAGED) from error
    return walk.has_object


def inspect_hdf5(file: Hdf5) -> None:
    """Raise if a file of version 7.3 is damaged or too large.

    An array to which several references lead counts once for each.
    """
    sizes: dict[Any, int] = {}

    def size(item: Any) -> int:
        if item.id not in sizes:
            if not file.is_data(item):
                total = sum(map(size, item.values()))
            elif item.attrs.get("MATLAB_empty"):  # An empty array holds its shape, and no more.
                if item.size > 64:
                    raise ValueError(_DAMAGED)
                total = 8 * math.prod(map(int, np.ravel(item[()])))
            elif file.h5py.check_ref_dtype(item.dtype):
                total = sum(size(file.file[reference]) for reference in item[()].flat)
            else:
                total = (item.size or 0) * max(8, item.dtype.itemsize)
            sizes[item.id] = 128 + total
            check_bytes("the arrays in the file", total)
        return sizes[item.id]

    for item in map(file.item, file.paths()):  # `item` refuses links and external storage.
        if file.is_data(item):
            file.count(item)
    try:
        size(file.file)
    except RecursionError as error:
        raise ValueError(_DAMAGED) from error
