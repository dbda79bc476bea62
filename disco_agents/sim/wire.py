"""Ports, the cables between them, and the frames in flight."""

import asyncio
import contextvars
import random
from collections.abc import Callable
from dataclasses import dataclass

TRANSIT_TIME = 50e-6
"""Seconds that a frame needs over any cable, on top of the cable's own delay."""
BFD_TIME = 0.03
_MOST_GROWTH = 64

Trail = tuple[tuple["Port", bytes], ...]
"""Each port at which a frame has arrived so far, with the bytes that it had there."""


class SimulationError(RuntimeError):
    """The simulated network did what it never should."""


class LoopError(SimulationError):
    """A frame came to the same port with the same bytes again, or keeps gaining tags."""


def extend(trail: Trail, port: "Port", frame: bytes) -> Trail:
    step = (port, frame)
    if step in trail:
        lap = " > ".join(str(seen) for seen, _ in (*trail[trail.index(step) :], step))
        raise LoopError(f"a frame loops through {lap}; it starts with {frame[:22].hex(' ', -2)}")
    if trail and len(frame) > len(trail[0][1]) + _MOST_GROWTH:
        way = " > ".join(str(seen) for seen, _ in trail[-16:])
        raise LoopError(f"a frame loops through {way}, and gains a tag on each lap")
    return (*trail, step)


class Scheduler:
    """Timers that keep their order when due at the same time, and that no frozen process holds up."""

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self._context = contextvars.Context()
        self._due: dict[float, list[tuple[Callable[..., object], tuple[object, ...]]]] = {}

    def after(self, delay: float, callback: Callable[..., object], *args: object) -> None:
        when = self.loop.time() + delay
        if when not in self._due:
            self._due[when] = []
            self.loop.call_at(when, self._fire, when, context=self._context)
        self._due[when].append((callback, args))

    def _fire(self, when: float) -> None:
        for callback, args in self._due.pop(when):
            callback(*args)


class Device:
    """Anything with ports."""

    def __init__(self, name: str, scheduler: Scheduler) -> None:
        self.name = name
        self.scheduler = scheduler
        self.ports: dict[int, Port] = {}
        self.powered = True

    def port(self, number: int | None = None) -> "Port":
        """That port, made if need be; without a number, a new one."""
        number = number or max(self.ports, default=0) + 1
        if number not in self.ports:
            self.ports[number] = Port(self, number)
        return self.ports[number]

    def receive(self, port: "Port", frame: bytes, trail: Trail) -> None:
        raise NotImplementedError

    def preview(self, port: "Port", frame: bytes) -> list[tuple[int, bytes]]:
        """The port numbers and frames that would leave, with nothing sent, learned or counted."""
        return []

    def carrier_changed(self, port: "Port") -> None:
        """Called after a port has gone up or down."""


@dataclass(eq=False, slots=True, repr=False)
class Port:
    device: Device
    number: int
    cable: "Cable | None" = None
    rx_packets: int = 0
    tx_packets: int = 0
    rx_bytes: int = 0
    tx_bytes: int = 0

    def __repr__(self) -> str:
        return f"{self.device.name}:{self.number}"

    @property
    def up(self) -> bool:
        return self.cable is not None and self.cable.live

    @property
    def peer(self) -> "Port | None":
        """Where a frame sent now would arrive."""
        cable = self.cable
        if cable is None or not cable.intact:
            return None
        return cable.b if cable.a is self else cable.a

    def send(self, frame: bytes, trail: Trail = ()) -> None:
        cable = self.cable
        if cable is None or not cable.carrier:
            return
        self.tx_packets += 1
        self.tx_bytes += len(frame)
        if (peer := self.peer) and not (cable.loss and random.random() < cable.loss):
            self.device.scheduler.after(TRANSIT_TIME + cable.delay, peer._arrive, self, frame, trail)

    def _arrive(self, sender: "Port", frame: bytes, trail: Trail) -> None:
        if self.peer is sender:
            self.rx_packets += 1
            self.rx_bytes += len(frame)
            self.device.receive(self, frame, extend(trail, self, frame))


class Cable:
    """`delay` (seconds), `loss` (0 to 1) and `bfd` can be changed at any time."""

    def __init__(
        self,
        a: Port,
        b: Port,
        *,
        cost: int = 1,
        delay: float = 0.0,
        rate: int | None = None,
        bfd: bool = False,
    ) -> None:
        self.a, self.b = a, b
        self.cost, self.delay, self.rate = cost, delay, rate
        self.loss = 0.0
        self.bfd = bfd
        """Its ends notice a silent cut, and its repair, after BFD_TIME."""
        self.carrier = self.intact = self.live = False
        self._severed = self._dark = True
        self._hellos_arrive = True
        self._changes = 0
        self.plug(a, b)

    def __repr__(self) -> str:
        return f"{self.a}-{self.b}"

    def cut(self, *, silent: bool = False) -> None:
        """After a silent cut both ends still see a carrier."""
        self._severed, self._dark = True, not silent
        self.review()

    def repair(self) -> None:
        self._severed = self._dark = False
        self.review()

    def unplug(self) -> None:
        self.cut()
        for port in (self.a, self.b):
            if port.cable is self:
                port.cable = None

    def plug(self, a: Port, b: Port) -> None:
        """Moves the cable to these ports."""
        for port in (a, b):
            if port.cable not in (None, self):
                raise ValueError(f"port {port} already has a cable; unplug that first")
        self.unplug()
        self.a, self.b = a, b
        a.cable = b.cable = self
        self.repair()

    def review(self) -> None:
        """To be called when the cable or the power at one of its ends has changed."""
        powered = self.a.device.powered and self.b.device.powered
        self.carrier, self.intact = powered and not self._dark, powered and not self._severed
        self._changes += 1
        if self.bfd:
            self.a.device.scheduler.after(BFD_TIME, self._detect, self._changes)
        self._report()

    def _detect(self, change: int) -> None:
        if change == self._changes:
            self._hellos_arrive = self.intact
            self._report()

    def _report(self) -> None:
        if (live := self.carrier and (self._hellos_arrive or not self.bfd)) != self.live:
            self.live = live
            for port in (self.a, self.b):
                port.device.carrier_changed(port)
