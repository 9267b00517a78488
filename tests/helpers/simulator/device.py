"""The simulated device: its memory, its kernels, and the record of what was asked of it."""

import contextlib
import ctypes
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from . import translation
from .instructions import c_name

FAULTS = ("race", "uninitialised read", "access out of bounds", "divergent barrier", "trap")
# CuPy's scan reads the padding of its shared memory, and uses none of it.
_HARMLESS = {"uninitialised read in cupy_inclusive_batch_scan_kernel"}


class Counts(NamedTuple):
    """A warp's instruction fills 32 issue slots, however few of its lanes take part."""

    slots: int = 0
    fp64_slots: int = 0
    fp64_used: int = 0  # by the lanes that took part


class Event(NamedTuple):
    kind: str  # "module", "launch", "product", "copy" or "wait"
    name: str = ""
    device: int = 0
    stream: int = 0
    blocks: int = 0
    counts: Counts = Counts()


class Device:
    """Stands for two devices, which have the same memory."""

    def __init__(self) -> None:
        self.current = 0
        self.free_bytes = self.total_bytes = 40 * 2**30  # as reported, whatever is allocated
        self.reverse = False  # whether blocks and threads run from the last to the first
        self.faults: list[str] = []
        self._records: list[list[Event]] = []
        self._lock = threading.Lock()
        self._sizes: dict[int, int] = {}
        self._modules: dict[int, ctypes.CDLL] = {}
        self._names: dict[int, str] = {}  # of the kernels, by their addresses
        machine = self._machine = translation.load_machine()
        pointer, size = ctypes.c_void_p, ctypes.c_size_t
        machine.allocate.argtypes, machine.allocate.restype = [size], pointer
        machine.release.argtypes = [pointer, size]
        machine.mark_written.argtypes = [pointer, pointer, size]
        machine.launch.argtypes = [pointer, pointer, size, pointer, ctypes.c_int]
        if not machine.start_machine():
            raise MemoryError("the simulator could not reserve its address space")
        self._faults = (ctypes.c_int64 * len(FAULTS)).in_dll(machine, "faults")
        self._counts = (ctypes.c_int64 * len(Counts._fields)).in_dll(machine, "counts")
        self._counting = ctypes.c_int.in_dll(machine, "counting")

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[Event]]:
        """What happens meanwhile. Instructions are counted only then."""
        self._records.append([])
        try:
            yield self._records[-1]
        finally:
            self._records.pop()

    def note(self, event: Event) -> None:
        for record in self._records:
            record.append(event._replace(device=self.current))

    def allocate(self, size: int) -> int:
        if not (address := self._machine.allocate(size)):
            raise MemoryError(f"the simulator has no room for {size:,} bytes")
        self._sizes[address] = size
        return address

    def release(self, address: int) -> None:
        self._machine.release(address, self._sizes.pop(address))

    def mark_written(self, address: int, size: int) -> None:
        self._machine.mark_written(address, None, size)

    def copy(self, target: int, source: int, size: int) -> None:
        self.note(Event("copy"))
        ctypes.memmove(target, source, size)
        if not self._machine.mark_written(target, source, size):
            self.faults.append("uninitialised read in a copy to the host")

    def fill(self, address: int, value: int, size: int) -> None:
        ctypes.memset(address, value, size)
        self.mark_written(address, size)

    def load(self, ptx: str) -> int:
        """Returns a handle, which is never 0."""
        self.note(Event("module"))
        module = translation.load_module(ptx)
        self._modules[id(module)] = module
        return id(module)

    def find(self, module: int, name: str) -> int:
        kernel = ctypes.c_char.in_dll(self._modules[module], f"kernel_{c_name(name)}")
        self._names[ctypes.addressof(kernel)] = name
        return ctypes.addressof(kernel)

    def launch(
        self, kernel: int, sizes: Sequence[int], shared_bytes: int, stream: int, arguments: int
    ) -> None:
        """`sizes` holds the three of the grid, and then those of a block."""
        name, packed = self._names[kernel], (ctypes.c_uint32 * 6)(*sizes)
        with self._lock:
            self._faults[:], self._counts[:] = [0] * len(FAULTS), [*Counts()]
            self._counting.value = bool(self._records)
            if not self._machine.launch(kernel, packed, shared_bytes, arguments, self.reverse):
                self.faults.append(f"impossible launch of {name}")
            faults, counts = list(self._faults), Counts(*self._counts)
        found = (f"{x} in {name}" for x, count in zip(FAULTS, faults, strict=True) if count)
        self.faults += [fault for fault in found if fault not in _HARMLESS]
        blocks = sizes[0] * sizes[1] * sizes[2]
        self.note(Event("launch", name, stream=stream, blocks=blocks, counts=counts))
