"""What orders the work of different streams, and the capture of that work in a graph.

Work is done as soon as it is asked for, so the order is judged by vector clocks: a clock counts the
steps of each stream that are known to have ended. The rules are CUDA's:

- A stream runs its own work in order, after all that the host has waited for.
- A device's default stream also takes turns with those that were not made non-blocking.
- Freed memory goes back to a pool, which may hand it out at once on the stream that took it.
"""

import collections
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

READ = 1
WRITE = 2
Clock = collections.Counter[int]
Work = Callable[[], Mapping[int, int]]  # returns how it used each allocation, by its address


@dataclass
class _Allocation:
    device: int
    owner: int  # the stream that took it
    writes: Clock = field(default_factory=Clock)
    uses: Clock = field(default_factory=Clock)


@dataclass
class _Graph:
    steps: list[tuple[str, Work]] = field(default_factory=list)
    taken: set[int] = field(default_factory=set)  # meanwhile, as from a pool of its own
    releases: list[Callable[[], None]] = field(default_factory=list)


class Streams:
    """A stream is named by its handle. The default one of device n is 0 to CUDA, and ~n here."""

    def __init__(self, fault: Callable[[str], None], device: Callable[[], int]) -> None:
        self._fault = fault
        self._device = device
        self._handles = itertools.count(16)
        self._clocks = collections.defaultdict[int, Clock](Clock)  # of streams and of events
        self._host = Clock()
        self._devices: dict[int, int] = {}
        self._blocking: set[int] = set()
        self._allocations: dict[int, _Allocation] = {}
        self._deliveries: list[tuple[int, int, Callable[[], None]]] = []
        self._capturing: dict[int, _Graph] = {}
        self._graphs: dict[int, _Graph] = {}

    def _named(self, handle: int) -> int:
        return handle if handle > 2 else ~self._device()

    def _device_of(self, stream: int) -> int:
        return self._devices[stream] if stream > 0 else ~stream

    def _known(self, stream: int) -> Clock:
        """All that has ended before the next work of this stream starts."""
        clock = self._clocks[stream] | self._host
        default = ~self._device_of(stream)
        if stream in self._blocking:
            clock |= self._clocks[default]
        for other in self._blocking if stream == default else ():
            clock |= self._clocks[other] if self._devices[other] == ~default else Clock()
        return clock

    # Streams and events

    def create(self, non_blocking: int = 0) -> int:
        self._devices[handle := next(self._handles)] = self._device()
        self._blocking |= set() if non_blocking else {handle}
        return handle

    def destroy(self, handle: int) -> None:
        self._blocking.discard(handle)

    def create_event(self, flags: int) -> int:
        return next(self._handles)

    def record(self, event: int, handle: int) -> None:
        self._clocks[event] = self._known(self._named(handle))

    def follow(self, handle: int, event: int) -> None:
        self._clocks[self._named(handle)] |= self._clocks[event]

    def wait(self, handle: int | None = None, event: int | None = None) -> None:
        """The host waits for a stream, for an event, or else for the whole device."""
        if event is not None:
            self._host |= self._clocks[event]
        elif handle is not None:
            self._wait_for([self._named(handle)])
        else:
            own = [stream for stream, device in self._devices.items() if device == self._device()]
            self._wait_for([~self._device(), *own])
        for delivery in [x for x in self._deliveries if x[1] <= self._host[x[0]]]:
            self._deliveries.remove(delivery)
            delivery[2]()

    def _wait_for(self, streams: list[int]) -> None:
        if any(map(self._capturing.__contains__, streams)):
            self._fault("a wait during capture")
        for stream in streams:
            self._host |= self._known(stream)

    # Work

    def submit(self, handle: int, name: str, work: Work, across: bool = False) -> None:
        """`across` says that the work may reach the memory of another device."""
        stream = self._named(handle)
        if self._device_of(stream) != self._device():
            self._fault(f"the stream of another device in {name}")
        if stream in self._capturing:
            return self._capturing[stream].steps.append((name, work))
        if self._capturing:
            self._fault(f"work outside the captured stream in {name}")
        clock = self._clocks[stream] = self._known(stream)
        clock[stream] += 1
        for address, access in work().items():
            if (memory := self._allocations.get(address)) is None:
                continue
            if memory.device != self._device() and not across:
                self._fault(f"the memory of another device in {name}")
            if not (memory.uses if access & WRITE else memory.writes) <= clock:
                self._fault(f"no order between streams in {name}")
            memory.uses[stream] = clock[stream]
            if access & WRITE:
                memory.writes[stream] = clock[stream]

    def deliver(self, handle: int, delivery: Callable[[], None]) -> None:
        """Calls `delivery` once the host has waited for the last work of this stream."""
        stream = self._named(handle)
        self._deliveries.append((stream, self._clocks[stream][stream], delivery))

    def check_deliveries(self) -> None:
        if self._deliveries:
            self._fault("no wait for a copy to the host")
        self._deliveries.clear()

    # Memory

    def take(self, address: int, handle: int) -> None:
        self._allocations[address] = _Allocation(self._device(), stream := self._named(handle))
        if stream in self._capturing:
            self._capturing[stream].taken.add(address)

    def give_back(self, address: int, release: Callable[[], None]) -> None:
        for graph in (*self._capturing.values(), *self._graphs.values()):
            if address in graph.taken:
                return graph.releases.append(release)
        memory = self._allocations.pop(address)
        if not memory.uses <= self._known(memory.owner):
            self._fault("memory freed while another stream uses it")
        release()

    # Graphs

    def is_capturing(self, handle: int) -> bool:
        return self._named(handle) in self._capturing

    def begin_capture(self, handle: int) -> None:
        self._capturing[self._named(handle)] = _Graph()

    def end_capture(self, handle: int) -> int:
        self._graphs[graph := next(self._handles)] = self._capturing.pop(self._named(handle))
        return graph

    def replay(self, graph: int, handle: int) -> None:
        for name, work in self._graphs[graph].steps:
            self.submit(handle, name, work)

    def destroy_graph(self, graph: int) -> None:
        for release in self._graphs.pop(graph).releases:
            release()
