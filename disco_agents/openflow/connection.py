"""The Datapath interface on a real switch's connection."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Self

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow import codec, codec_features
from disco_agents.openflow.datapath import (
    InstalledRule,
    PortCounters,
    Refusal,
    Source,
    SwitchError,
    SwitchFeatures,
    SwitchListener,
    TableFeatures,
)
from disco_agents.openflow.inbox import Inbox
from disco_agents.openflow.outbox import Outbox
from disco_agents.openflow.port_table import PortReport, PortTable
from disco_agents.openflow.probes import PULSE_ADDRESS
from disco_agents.openflow.programmer import Programmer
from disco_agents.openflow.roles import Role
from disco_agents.openflow.rules import CONTROLLER, METER_IDS, Action, Output, Rule, RuleKey

log = logging.getLogger(__name__)

TICK = 1.0
"""Time is counted in ticks of the loop, so that a stall of our own is not blamed on the switch."""
ECHO_TICKS = 2
SILENCE_TICKS = 5
REPLY_TICKS = 120
REPLY_BYTES = 64 << 20
FRAME_BACKLOG = 1 << 20
EARLY_PORT_NEWS = 1 << 16
REPEAT_LEASE = 4.0
"""A repeated frame stops when the loop has been stuck for this long."""

_REPLIES = {
    ofp.OFPT_ERROR,
    ofp.OFPT_ECHO_REPLY,
    ofp.OFPT_FEATURES_REPLY,
    ofp.OFPT_MULTIPART_REPLY,
    ofp.OFPT_BARRIER_REPLY,
    ofp.OFPT_ROLE_REPLY,
}


@dataclass(slots=True)
class _Request:
    """A message that has an answer, with the xids of the changes sent before it if it is a barrier."""

    xid: int
    done: asyncio.Future[None]
    asked: int
    heard: int
    changes: range
    parts: list[bytes] = field(default_factory=list)
    size: int = 0
    refusals: dict[int, str] = field(default_factory=dict)
    error: str | None = None

    def result(self) -> Self:
        if self.error:
            raise SwitchError(f"the switch {self.error}")
        return self


class Connection:
    """`take` runs on os-ken's thread for the switch; everything else runs on the node's loop."""

    def __init__(self, dpid: int, address: str, inbox: Inbox, outbox: Outbox) -> None:
        self.id, self.address = dpid, address
        self.local_address: tuple[str, int] | None = None
        self.demoted: Callable[[], None] = lambda: None
        self.rejected: Callable[[str], None] = lambda fault: None
        self._port_table = PortTable()
        self.ports = self._port_table.ports
        self._programmer = Programmer(self)
        self.closed = False
        self.overrun = False
        """Set from any thread once a message had to be skipped, which may have been a port's news."""
        self._inbox, self._outbox = inbox, outbox
        self._counters: Counter[str] = Counter()
        self._listener: SwitchListener | None = None
        """Set from `connected` until `disconnected`."""
        self._greeting: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._ticks = self._answered = 0
        self._xid = random.getrandbits(32)
        self._requests: dict[int, _Request] = {}
        self._deleted: dict[RuleKey, int] = {}
        """When we deleted each rule whose removal the switch has yet to announce."""
        self._port_news: list[PortReport] = []
        self._tables: dict[int, TableFeatures] | None = None

    def start(self, listener: SwitchListener, counters: Counter[str]) -> None:
        if not self.closed:
            self._counters = counters
            self._greeting = asyncio.create_task(self._greet(listener))
            self._tick_later()

    def close(self, reason: str | None = None) -> None:
        if self.closed:
            return
        self.closed = True
        if reason:
            log.warning("Switch %#x at %s %s; dropping the connection", self.id, self.address, reason)
            self._counters["switches_dropped"] += 1
        if self._greeting and self._timer:
            self._greeting.cancel()
            self._timer.cancel()
        for request in list(self._requests.values()):
            request.error = reason or "is not connected"
            self._finish(request)
        if self._listener is not None:
            asyncio.get_running_loop().call_soon(self._listener.disconnected, self)
            self._listener = None

    def reject(self, fault: str) -> None:
        """Closes it because of what the switch has sent."""
        if not self.closed:
            self.rejected(fault)
            self.close(fault)

    def send_frame(self, frame: bytes, actions: Sequence[Action], in_port: int) -> None:
        if not self.closed and self._outbox.backlog < FRAME_BACKLOG:
            try:
                return self._outbox.put(codec.packet_out(frame, actions, in_port))
            except codec.MALFORMED:
                pass  # A frame can be too long for one message.
        self._counters["frames_unsent"] += 1

    def repeat_frame(self, frame: bytes | None, period: float = 0.0) -> None:
        message = codec.packet_out(frame, (Output(CONTROLLER),), CONTROLLER) if frame else b""
        self._outbox.repeat(message, period, REPEAT_LEASE)

    async def request_role(self, role: Role, generation: int) -> int | None:
        if role is Role.SLAVE:
            self._outbox.put(codec.SLAVE_EVENTS)
        parts = await self.ask(codec.role_request(role, generation), optional=True)
        with self._parsing():
            return codec.read_generation(parts[0]) if parts else None

    async def write(self, add: Sequence[Rule], delete: Sequence[Rule]) -> list[Refusal]:
        for rule in delete:
            self._deleted[rule.key] = self._ticks
        return await self._programmer.write(add, delete)

    async def read_rules(self) -> list[InstalledRule]:
        with self._parsing():
            return await self._programmer.read()

    async def read_sources(self) -> list[Source]:
        parts = await self.ask(codec.ALL_RULES_REQUEST)
        with self._parsing():
            return [source for part in parts for source in codec.read_sources(part)]

    async def read_counters(self) -> dict[int, PortCounters]:
        parts = await self.ask(codec.COUNTERS_REQUEST)
        with self._parsing():
            return dict(codec.read_counters(b"".join(parts)))

    async def read_matched(self) -> tuple[int, int]:
        parts = await self.ask(codec.MATCHED_REQUEST, optional=True)
        with self._parsing():
            return codec.read_aggregate(parts[0]) if parts else (0, 0)

    async def read_meter_drops(self) -> dict[int, int]:
        parts = await self.ask(codec.METER_STATISTICS_REQUEST, optional=True)
        with self._parsing():
            return dict(codec.read_meter_drops(b"".join(parts)))

    async def read_features(self) -> SwitchFeatures:
        features, description = (
            await self.ask(codec.FEATURES_REQUEST),
            await self.ask(codec.DESCRIPTION_REQUEST),
        )
        groups = await self.ask(codec.GROUP_FEATURES_REQUEST, optional=True)
        meters = await self.ask(codec.METER_FEATURES_REQUEST, optional=True)
        failover, groups_lack = codec_features.read_groups(b"".join(groups))
        max_meter, meters_lack = codec_features.read_meters(b"".join(meters))
        shares_ids = 0 < max_meter < METER_IDS[-1]
        usage = await self.ask(codec.METER_STATISTICS_REQUEST, optional=True) if shares_ids else []
        with self._parsing():
            return SwitchFeatures(
                codec.read_table_count(features[0]),
                codec.read_description(description[0]),
                failover,
                bool(max_meter and not meters_lack),
                max_meter,
                codec.read_meters_in_use(b"".join(usage)),
                groups_lack,
                meters_lack,
            )

    async def read_table_features(self, count: int) -> dict[int, TableFeatures]:
        # Once for each connection: Open vSwitch's answer has over a megabyte.
        if self._tables is None:
            parts = await self.ask(codec.TABLE_FEATURES_REQUEST, optional=True)
            try:
                self._tables = dict(codec_features.read_tables(b"".join(parts), count))
            except codec.MALFORMED:  # Forwarding does not depend on it, so it costs no connection.
                self._tables = {}
        return self._tables

    async def round_trip(self) -> float:
        loop = asyncio.get_running_loop()
        start = loop.time()
        await self.ask(codec.ECHO_REQUEST)
        return loop.time() - start

    async def ask(self, question: bytes, optional: bool = False) -> list[bytes]:
        """The parts of the answer; none if the switch refuses an optional question."""
        request = await self._exchange(question)
        if request.error and optional and not request.parts and not self.closed:
            return []
        return request.result().parts

    async def confirm(self, changes: Sequence[bytes]) -> dict[int, str]:
        """Sends one buffer that ends in a barrier. Returns the reasons for refusals, by position."""
        return (await self._exchange(codec.BARRIER_REQUEST, changes)).result().refusals

    def take(self, kind: int, xid: int, body: bytes) -> bool:
        """Sees every message from the switch. Returns whether it concerns no other application."""
        if refused := kind == ofp.OFPT_ERROR and body.startswith(codec.SLAVE_ERROR):
            self._inbox.post(lambda: self.demoted(), source=self)
        if kind in _REPLIES and self._request_of(kind, xid):
            self._inbox.post(partial(self._on_reply, kind, xid, body))
            return True
        try:
            if kind == ofp.OFPT_PACKET_IN:
                port, cookie, frame = codec.read_packet_in(body)
                self._inbox.post(partial(self._on_frame, port, cookie, frame), source=(self, port, cookie))
                return port == CONTROLLER and frame.startswith(PULSE_ADDRESS)
            elif kind == ofp.OFPT_PORT_STATUS:
                self._inbox.post(partial(self._on_port, codec.read_port_status(body)))
            elif kind == ofp.OFPT_FLOW_REMOVED and (key := codec.read_removed(body)):
                self._inbox.post(partial(self._on_removed, key))
                return True
        except codec.MALFORMED as error:
            self._inbox.post(partial(self.reject, f"sent a malformed message ({error})"))
        return refused

    async def _greet(self, listener: SwitchListener) -> None:
        """Announces the switch once its ports are known."""
        try:
            # os-ken's own port table is changed by another thread, out of step with our events.
            parts = await self.ask(codec.PORTS_REQUEST)
            with self._parsing():
                for report in (*codec.read_ports(b"".join(parts)), *self._port_news):
                    self._port_table.apply(report)
            self._port_news.clear()
            self._listener = listener
            listener.connected(self)
        except SwitchError as error:
            self.close(f"cannot be used ({error})")
        except Exception:
            log.exception("Switch %#x could not be taken on", self.id)
            self.close()

    def _tick_later(self) -> None:
        """All connections tick together: waking the loop costs more than a tick does."""
        loop = asyncio.get_running_loop()
        self._timer = loop.call_at((loop.time() / TICK + 1.5) // 1 * TICK, self._tick)

    def _tick(self) -> None:
        self._tick_later()
        self._ticks += 1
        self._outbox.renew(REPEAT_LEASE)
        recent = self._ticks - SILENCE_TICKS
        if self._deleted:
            self._deleted = {key: tick for key, tick in self._deleted.items() if tick >= recent}
        # Switches answer in order: a request may wait behind a long reply, as long as that goes on.
        oldest = next(iter(self._requests.values()), None)
        if self.overrun:
            self.close("sent more than the node could take")
        elif oldest and (oldest.heard < recent or oldest.asked < self._ticks - REPLY_TICKS):
            self.close("left a reply unfinished" if oldest.parts else "does not answer")
        elif not oldest and self._ticks - self._answered >= ECHO_TICKS:
            self._submit(codec.ECHO_REQUEST)

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except codec.MALFORMED as error:
            self.reject(f"sent a malformed reply ({error})")
            raise SwitchError("the switch sent a malformed reply") from error

    def _submit(self, question: bytes, changes: Sequence[bytes] = ()) -> _Request:
        first = self._xid + 1 if self._xid + len(changes) < ofp.MAX_XID else 1
        self._xid = first + len(changes)
        done = asyncio.get_running_loop().create_future()
        request = _Request(self._xid, done, self._ticks, self._ticks, range(first, self._xid))
        self._requests[request.xid] = request
        self._outbox.put(codec.numbered((*changes, question), first))
        return request

    async def _exchange(self, question: bytes, changes: Sequence[bytes] = ()) -> _Request:
        if self.closed:
            raise SwitchError("the switch is not connected")
        request = self._submit(question, changes)
        await request.done
        return request

    def _request_of(self, kind: int, xid: int) -> _Request | None:
        """On either thread. A change has no answer but an error."""
        request = self._requests.get(xid)
        if request is None and kind == ofp.OFPT_ERROR:
            return next((each for each in self._requests.copy().values() if xid in each.changes), None)
        return request

    def _finish(self, request: _Request) -> None:
        was_oldest = request.xid == next(iter(self._requests))
        del self._requests[request.xid]
        self._answered = self._ticks
        if was_oldest and self._requests:
            next(iter(self._requests.values())).heard = self._ticks
        if not request.done.done():
            request.done.set_result(None)

    def _on_reply(self, kind: int, xid: int, body: bytes) -> None:
        request = self._request_of(kind, xid)
        if request is None:
            return
        request.heard = self._ticks
        request.size += len(body)
        if request.size > REPLY_BYTES:
            self.reject("sent an endless reply")
        elif kind == ofp.OFPT_ERROR:
            with suppress(SwitchError), self._parsing():
                self._on_error(request, xid, codec.read_error(body))
        elif xid == request.xid:
            multipart = kind == ofp.OFPT_MULTIPART_REPLY
            request.parts.append(body[8:] if multipart else body)
            if not (multipart and int.from_bytes(body[2:4]) & ofp.OFPMPF_REPLY_MORE):
                self._finish(request)

    def _on_error(self, request: _Request, xid: int, reason: str) -> None:
        if xid in request.changes:
            request.refusals[xid - request.changes.start] = reason
        else:
            request.error = f"refused a request: {reason}"
            self._finish(request)

    def _on_frame(self, port: int, cookie: int, frame: bytes) -> None:
        if self._listener is not None:
            self._listener.frame_received(self, port, cookie, frame)

    def _on_port(self, report: PortReport) -> None:
        if (listener := self._listener) is not None:
            for number in self._port_table.apply(report):
                listener.port_changed(self, number)
        elif len(self._port_news) >= EARLY_PORT_NEWS:
            self.reject("reports ports without end, but does not list them")
        elif not self.closed:
            self._port_news.append(report)

    def _on_removed(self, key: RuleKey) -> None:
        if self._deleted.pop(key, None) is None and self._listener is not None:
            self._listener.rules_removed(self)
