"""The simulated device: its memory, its kernels, and the record of what was asked of it."""

import contextlib
import ctypes
import functools
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from . import translation
from .instructions import c_name
from .streams import READ, WRITE, Streams, Work

FAULTS = ("race", "uninitialised read", "access out of bounds", "divergent barrier", "trap")
# CuPy's scan reads the padding of its shared memory, and uses none of it.
_HARMLESS = {"uninitialised read in cupy_inclusive_batch_scan_kernel"}


class Counts(NamedTuple):
    """A warp's instruction fills 32 issue slots, however few of its lanes take part."""

    slots: int = 0
    fp64_slots: int = 0
    fp64_used: int = 0  # by the lanes that took part


class Event(NamedTuple):
    kind: str  # "module", "allocation", "launch", "product", "copy" or "wait"
    name: str = ""
    device: int = 0
    stream: int = 0
    blocks: int = 0
    counts: Counts = Counts()


def _argument_sizes(ptx: str) -> dict[str, list[int]]:
    """The bytes of each argument of each kernel."""
    parameter = r"\.param[^,]*?\.[a-z](\d+)\b[^,\[]*(?:\[(\d+)\])?"
    return {
        name: [int(bits) // 8 * int(count or 1) for bits, count in re.findall(parameter, listed)]
        for name, listed in re.findall(r"\.entry\s+([\w$]+)\s*\(([^)]*)\)", ptx)
    }


class Device:
    """Stands for two devices, whose memory lies in one arena."""

    def __init__(self) -> None:
        self.current = 0
        self.free_bytes = self.total_bytes = 40 * 2**30  # as reported, whatever is allocated
        self.reverse = False  # whether blocks and threads run from the last to the first
        self.faults: list[str] = []
        self.streams = Streams(lambda fault: self.faults.append(fault), lambda: self.current)
        self.current_stream: Callable[[], int] = lambda: 0  # that of CuPy
        self._records: list[list[Event]] = []
        self._lock = threading.RLock()
        self._sizes: dict[int, int] = {}
        self._modules: dict[int, tuple[ctypes.CDLL, dict[str, list[int]]]] = {}
        self._pinned: dict[int, ctypes.Array[ctypes.c_char]] = {}
        self._kernels: dict[int, tuple[str, list[int]]] = {}  # a name, and the sizes of arguments
        machine = self._machine = translation.load_machine()
        pointer = ctypes.c_void_p
        size = ctypes.c_size_t
        machine.allocate.argtypes = [size]
        machine.allocate.restype = pointer
        machine.release.argtypes = [pointer, size]
        machine.mark_written.argtypes = [pointer, pointer, size]
        for function in (machine.allocation_of, machine.page_address):
            function.argtypes = [size]
            function.restype = pointer
        machine.launch.argtypes = [pointer, pointer, size, pointer, ctypes.c_int]
        if not machine.start_machine():
            raise MemoryError("the simulator could not reserve its address space")
        self._faults = (ctypes.c_int64 * len(FAULTS)).in_dll(machine, "faults")
        self._counts = (ctypes.c_int64 * len(Counts._fields)).in_dll(machine, "counts")
        self._reached = (ctypes.c_uint64 * 2**16).in_dll(machine, "reached")
        self._reached_count = ctypes.c_int.in_dll(machine, "reached_count")
        self._counting = ctypes.c_int.in_dll(machine, "counting")

    @contextlib.contextmanager
    def recording(self, instructions: bool = True) -> Iterator[list[Event]]:
        """What happens meanwhile. Instructions are counted only then, if they are wanted."""
        self._records.append([])
        self._counting.value = instructions
        try:
            yield self._records[-1]
        finally:
            self._records.pop()
            self._counting.value = False

    def note(self, event: Event) -> None:
        for record in self._records:
            record.append(event._replace(device=self.current))

    def allocate(self, size: int, stream: int | None = None) -> int:
        """From the pool of a stream. Without one it is CuPy's own allocation, on its stream."""
        if stream is None:
            self.note(Event("allocation"))
        with self._lock:
            if not (address := self._machine.allocate(size)):
                raise MemoryError(f"the simulator has no room for {size:,} bytes")
            self._sizes[address] = size
            self.streams.take(address, self.current_stream() if stream is None else stream)
        return address

    def release(self, address: int) -> None:
        with self._lock:
            release = functools.partial(self._machine.release, address, self._sizes.pop(address))
            self.streams.give_back(address, release)

    def allocate_pinned(self, size: int, flags: int) -> int:
        memory = ctypes.create_string_buffer(size)
        self._pinned[ctypes.addressof(memory)] = memory
        return ctypes.addressof(memory)

    def release_pinned(self, address: int) -> None:
        del self._pinned[address]

    def holds(self, address: int) -> bool:
        return bool(self._machine.allocation_of(address))

    def _is_pinned(self, address: int) -> bool:
        return any(0 <= address - start < len(x) for start, x in self._pinned.items())

    def mark_written(self, address: int, size: int) -> None:
        self._machine.mark_written(address, None, size)

    def uses(self, reads: Sequence[int], writes: Sequence[int]) -> dict[int, int]:
        """As a `Work` returns them, from any addresses within the allocations."""
        start = self._machine.allocation_of
        return {start(x): READ for x in reads} | {start(x): WRITE for x in writes}

    def submit(self, stream: int, name: str, work: Work, across: bool = False) -> None:
        with self._lock:
            self.streams.submit(stream, name, work, across)

    def wait(self, stream: int | None = None, event: int | None = None) -> None:
        self.note(Event("wait"))
        with self._lock:
            self.streams.wait(stream, event)

    def copy(self, target: int, source: int, size: int, stream: int) -> None:
        """Pinned memory holds zeros until the host has waited. Other copies to the host wait."""
        to_host = not self.holds(target)
        pinned = to_host and self._is_pinned(target)

        if (
            not self.holds(source)
            and self.streams.is_capturing(stream)
            and not self._is_pinned(source)
        ):
            self.faults.append("an upload from memory that is not pinned in a capture")

        def work() -> dict[int, int]:
            self.note(Event("copy", stream=stream))
            if pinned:
                values = ctypes.string_at(source, size)
                ctypes.memset(target, 0, size)
                self.streams.deliver(stream, lambda: ctypes.memmove(target, values, size))
            else:
                ctypes.memmove(target, source, size)
            if not self._machine.mark_written(target, source, size):
                self.faults.append("uninitialised read in a copy to the host")
            return self.uses([source], [target])

        self.submit(stream, "a copy", work, across=True)
        if to_host and not pinned:
            self.streams.wait(stream)

    def fill(self, address: int, value: int, size: int, stream: int = 0) -> None:
        def work() -> dict[int, int]:
            ctypes.memset(address, value, size)
            self.mark_written(address, size)
            return self.uses([], [address])

        self.submit(stream, "a fill", work)

    def load(self, ptx: str) -> int:
        """Returns a handle, which is never 0."""
        self.note(Event("module"))
        module = translation.load_module(ptx)
        self._modules[id(module)] = module, _argument_sizes(ptx)
        return id(module)

    def find(self, module: int, name: str) -> int:
        library, sizes = self._modules[module]
        kernel = ctypes.c_char.in_dll(library, f"kernel_{c_name(name)}")
        self._kernels[ctypes.addressof(kernel)] = name, sizes[name]
        return ctypes.addressof(kernel)

    def launch(
        self, kernel: int, sizes: Sequence[int], shared_bytes: int, stream: int, arguments: int
    ) -> None:
        """`sizes` holds the three of the grid, and then those of a block."""
        (name, lengths) = self._kernels[kernel]
        packed = (ctypes.c_uint32 * 6)(*sizes)
        places = (ctypes.c_void_p * len(lengths)).from_address(arguments)
        # Copies, since a graph runs the kernel later.
        values = [
            ctypes.create_string_buffer(ctypes.string_at(place, length), length + 16)
            for place, length in zip(places, lengths, strict=True)
        ]

        def work() -> dict[int, int]:
            table = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
            self._faults[:] = [0] * len(FAULTS)
            self._counts[:] = [*Counts()]
            if not self._machine.launch(kernel, packed, shared_bytes, table, self.reverse):
                self.faults.append(f"impossible launch of {name}")
            found = (f"{x} in {name}" for x, n in zip(FAULTS, self._faults, strict=True) if n)
            self.faults += [fault for fault in found if fault not in _HARMLESS]
            blocks = sizes[0] * sizes[1] * sizes[2]
            counts = Counts(*self._counts)
            self.note(Event("launch", name, stream=stream, blocks=blocks, counts=counts))
            reached = self._reached[: self._reached_count.value]
            return {self._machine.page_address(x // 4): x % 4 for x in reached}

        self.submit(stream, name, work)
