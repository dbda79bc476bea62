"""A model OpenFlow switch in secure fail mode, and its connection to a controller."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from disco_agents.openflow.datapath import (
    InstalledRule,
    PortCounters,
    PortInfo,
    Refusal,
    Source,
    SwitchError,
    SwitchFeatures,
    SwitchListener,
    TableFeatures,
)
from disco_agents.openflow.model import NO_COOKIE, TABLES, FlowTables, Outcome, objection
from disco_agents.openflow.roles import NO_GENERATION, Role, distance
from disco_agents.openflow.rules import CONTROLLER, COOKIE_MARK, COOKIE_MASK, Action, Meter, Rule, RuleKey
from disco_agents.sim.clock import Process
from disco_agents.sim.identifiers import MAX_METER
from disco_agents.sim.wire import Device, Port, Scheduler, Trail

T = TypeVar("T")

_MAX_BACKLOG = 10_000
"""Callbacks that may wait for a frozen controller before the switch drops frames for it."""


class Switch(Device):
    def __init__(self, name: str, scheduler: Scheduler, dpid: int, area: str) -> None:
        super().__init__(name, scheduler)
        self.dpid, self.area = dpid, area
        self.tables = FlowTables()
        self.capacity: int | None = None
        """The most rules that it takes."""
        self.has_meters = True
        """What it tells a controller."""
        self.takes_meters = True
        self.max_meter = MAX_METER
        """It takes the meter ids from 1 to this."""
        self.control_delay = 0.0005
        """Seconds each way between switch and controller, for connections made from now on."""
        self.connections: list[Connection] = []
        self.generation: int | None = None
        """The id of the last claim to a role."""
        self.role_delay = 0.0
        """Further seconds that the reply to a role request takes."""
        self.redials = True
        """Whether a simulation connects it again after it has lost its controller."""
        self.writes = 0
        """Rules added, replaced or deleted so far."""
        self.writer: Connection | None = None
        """The last one that wrote."""
        self.packet_ins = 0
        self.meter_drops: Counter[int] = Counter()
        self.sources: dict[str, Source] = {}
        """What another application has learned here, by MAC address."""
        self.changed: Callable[[Switch], None] = lambda _: None
        """Called after each write, and each change of a port's liveness."""
        self._counters: dict[RuleKey, tuple[int, int]] = {}
        self._meters: dict[int, tuple[float, float]] = {}
        """By id: the bits or frames that it has in hand, and since when."""

    @property
    def master(self) -> "Connection | None":
        return next((each for each in self.connections if each.role is Role.MASTER), None)

    def connect(
        self, listener: SwitchListener, process: Process | None = None, address: tuple[str, int] | None = None
    ) -> "Connection":
        connection = Connection(self, listener, process or Process(), address)
        self.connections.append(connection)
        for each in self.connections:
            each.keep_repeating()
        return connection

    def disconnect(self, process: Process | None = None) -> None:
        """From one controller, or from all. The rules stay and keep forwarding."""
        for connection in list(self.connections):
            if process in (None, connection.process):
                connection.close()

    def set_role(self, connection: "Connection", role: Role, generation: int) -> int | None:
        if role in (Role.MASTER, Role.SLAVE):
            if self.generation is not None and distance(generation, self.generation) < 0:
                return None
            self.generation = generation
        if role is Role.MASTER and (master := self.master):
            master.role = Role.SLAVE
        if role is not Role.UNCHANGED:
            connection.role = role
        return NO_GENERATION if self.generation is None else self.generation

    def set_power(self, on: bool) -> None:
        """Without power it forgets its rules, and its cables have no carrier."""
        self.powered = on
        if not on:
            self.disconnect()
            self.wipe()
        for port in self.ports.values():
            if port.cable:
                port.cable.review()

    def wipe(self) -> None:
        """Deletes every rule behind the controller's back."""
        self.write((), list(self.tables))
        for connection in self.connections:
            if connection.role is not Role.SLAVE:
                connection.tell(connection.listener.rules_removed)

    def write(self, add: Sequence[Rule], delete: Sequence[Rule]) -> list[Refusal]:
        self.writes += len(add) + len(delete)
        refusals = []
        for rule in add if self.powered else ():
            if reason := self._lack_of_room(rule) or objection(rule):
                refusals.append(Refusal(rule, reason))
            else:
                self.tables.add(replace(rule, wave=0) if rule.wave else rule)
        for rule in delete:
            self.tables.remove(rule.key)
            self._counters.pop(rule.key, None)
        self.changed(self)
        return refusals

    def _lack_of_room(self, rule: Rule) -> str | None:
        if self.capacity is not None and len(self.tables) >= self.capacity and rule.key not in self.tables:
            return "the table is full"
        if rule.meter and not (self.takes_meters and 1 <= rule.meter.id <= self.max_meter):
            return "a meter is refused"
        return None

    def read_rules(self) -> list[InstalledRule]:
        ours = (rule for rule in self.tables if rule.cookie & COOKIE_MASK == COOKIE_MARK)
        return [InstalledRule(rule, *self._counters.get(rule.key, ())) for rule in ours]

    def read_matched(self) -> tuple[int, int]:
        first = [entry for entry in self.read_rules() if entry.rule.table == 0]
        return sum(entry.packets for entry in first), sum(entry.bytes for entry in first)

    def read_counters(self) -> dict[int, PortCounters]:
        return {
            number: PortCounters(port.rx_packets, port.tx_packets, port.rx_bytes, port.tx_bytes, 0, 0, 0)
            for number, port in self.ports.items()
        }

    def packet_out(self, frame: bytes, actions: Sequence[Action], in_port: int) -> None:
        outcome = self.tables.packet_out(frame, actions, in_port, self._live, partial(self._admit, frame))
        self._emit(outcome, in_port, len(frame), ())

    def receive(self, port: Port, frame: bytes, trail: Trail) -> None:
        outcome = self.tables.run(frame, port.number, self._live, partial(self._admit, frame))
        self._emit(outcome, port.number, len(frame), trail)

    def preview(self, port: Port, frame: bytes) -> list[tuple[int, bytes]]:
        return [(out.port, out.frame) for out in self.tables.run(frame, port.number, self._live).outputs]

    def carrier_changed(self, port: Port) -> None:
        self.changed(self)
        for connection in self.connections:
            connection.tell(connection.port_changed, _describe(port))

    def _live(self, number: int) -> bool:
        return number in self.ports and self.ports[number].up

    def _admit(self, frame: bytes, meter: Meter) -> bool:
        """A token bucket. As in Open vSwitch it starts full, and by default holds a second's worth."""
        now, size = self.scheduler.loop.time(), meter.burst or meter.rate
        price = 1 if meter.packets else 8 * len(frame)
        tokens, since = self._meters.get(meter.id, (size, now))
        tokens = min(size, tokens + (now - since) * meter.rate)
        self._meters[meter.id] = (tokens - price if tokens >= price else tokens), now
        if tokens < price:
            self.meter_drops[meter.id] += 1
        return tokens >= price

    def _emit(self, outcome: Outcome, in_port: int, size: int, trail: Trail) -> None:
        for rule in outcome.hits:
            key = rule.key
            packets, octets = self._counters.get(key, (0, 0))
            self._counters[key] = packets + 1, octets + size
        for number, frame, cookie in outcome.outputs:
            if number in self.ports:
                self.ports[number].send(frame, trail)
            elif number == CONTROLLER and self.connections:
                self.packet_ins += 1
                self.send_to_controllers(in_port, cookie, frame)

    def send_to_controllers(self, in_port: int, cookie: int, frame: bytes) -> None:
        for link in self.connections:
            if link.process.backlog < _MAX_BACKLOG and (link.role is not Role.SLAVE or link.slave_events):
                link.tell(link.listener.frame_received, in_port, cookie, frame)


def _describe(port: Port) -> PortInfo:
    speed = port.cable.rate if port.cable else None
    return PortInfo(port.number, f"{port.device.name}-{port.number}", port.up, speed or 0)


class Connection:
    """The `Datapath` that a node sees. Both directions are delayed and keep their order."""

    def __init__(
        self, switch: Switch, listener: SwitchListener, process: Process, address: tuple[str, int] | None
    ) -> None:
        self.id = switch.dpid
        self.local_address = address
        self.role = Role.EQUAL
        self.slave_events = False
        """A slave gets frames only once it has asked to be one, as that also asks for them."""
        self.demoted: Callable[[], None] = lambda: None
        self._repeated: tuple[bytes | None, float] = None, 0.0
        self._repeats = 0
        self.address = f"simulated:{switch.name}"
        self.ports = {number: _describe(port) for number, port in switch.ports.items()}
        self.listener, self.process = listener, process
        self._switch = switch
        self._delay = switch.control_delay
        self._after = switch.scheduler.after
        self.tell(listener.connected)

    def tell(self, callback: Callable[..., None], *args: object) -> None:
        self._after(self._delay, self.process.call, callback, self, *args)

    def port_changed(self, _: "Connection", port: PortInfo) -> None:
        self.ports[port.number] = port
        self.listener.port_changed(self, port.number)

    def send_frame(self, frame: bytes, actions: Sequence[Action], in_port: int) -> None:
        if self._open:
            self._after(self._delay, self._packet_out, frame, tuple(actions), in_port)

    def repeat_frame(self, frame: bytes | None, period: float = 0.0) -> None:
        self._repeated = frame, period
        self.keep_repeating()

    def keep_repeating(self) -> None:
        self._repeats += 1
        self._after(self._delay, self._repeat, self._repeats)

    async def request_role(self, role: Role, generation: int) -> int | None:
        self.slave_events |= role is Role.SLAVE
        answer = await self._ask(
            lambda: self._switch.set_role(self, role, generation) if self._open else None
        )
        if self._switch.role_delay:
            await asyncio.sleep(self._switch.role_delay)
        return answer

    async def write(self, add: Sequence[Rule], delete: Sequence[Rule]) -> list[Refusal]:
        rules = tuple(add), tuple(delete)

        def write() -> list[Refusal]:
            if self._may_write():
                self._switch.writer = self
                return self._switch.write(*rules)
            return [Refusal(rule, "the controller is a slave") for rule in (*rules[0], *rules[1])]

        return await self._ask(write)

    async def read_rules(self) -> list[InstalledRule]:
        return await self._ask(self._switch.read_rules)

    async def read_sources(self) -> list[Source]:
        return await self._ask(lambda: list(self._switch.sources.values()))

    async def read_counters(self) -> dict[int, PortCounters]:
        return await self._ask(self._switch.read_counters)

    async def read_matched(self) -> tuple[int, int]:
        return await self._ask(self._switch.read_matched)

    async def read_meter_drops(self) -> dict[int, int]:
        return await self._ask(lambda: dict(self._switch.meter_drops))

    async def read_features(self) -> SwitchFeatures:
        meters, most = self._switch.has_meters, self._switch.max_meter
        return await self._ask(lambda: SwitchFeatures(TABLES, "model switch", meters=meters, max_meter=most))

    async def read_table_features(self, count: int) -> dict[int, TableFeatures]:
        return await self._ask(dict)

    async def round_trip(self) -> float:
        return await self._ask(lambda: 2 * self._delay)

    def close(self) -> None:
        if self._open:
            self._switch.connections.remove(self)
            self.tell(self.listener.disconnected)

    @property
    def _open(self) -> bool:
        return self in self._switch.connections

    def _may_write(self) -> bool:
        if self.role is Role.SLAVE:
            self.tell(lambda _: self.demoted())
        return self.role is not Role.SLAVE

    def _packet_out(self, frame: bytes, actions: Sequence[Action], in_port: int) -> None:
        if self._may_write():
            self._switch.packet_out(frame, actions, in_port)

    def _repeat(self, turn: int) -> None:
        """Rests while nobody else could hear it or demote us, which spares most simulations the cost."""
        frame, period = self._repeated
        alone = len(self._switch.connections) == 1 and self.role is not Role.SLAVE
        if frame and turn == self._repeats and self._open and not alone:
            if not self.process.frozen and self._may_write():
                self._switch.send_to_controllers(CONTROLLER, NO_COOKIE, frame)
            self._after(period, self._repeat, turn)

    async def _ask(self, question: Callable[[], T]) -> T:
        """As over TCP, a request may take effect although the connection drops before its answer."""
        future: asyncio.Future[Any] = self._switch.scheduler.loop.create_future()

        def answer(value: T) -> None:
            if not future.done():
                future.set_result(value)

        if self._open:
            self._after(self._delay, lambda: self._after(self._delay, answer, question()))
            result: T = await future
            if self._open:
                return result
        raise SwitchError(f"switch {self.id} is disconnected")
