"""Frames that the tables cannot serve yet. Each is held until they can, and then run through them again."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping

from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow import frames, probes, stubs
from disco_agents.openflow.askers import Answerer, Askers
from disco_agents.openflow.bridge_teaching import BridgeTeaching
from disco_agents.openflow.datapath import Datapath, SwitchError
from disco_agents.openflow.discovery import Discovery
from disco_agents.openflow.forwarding import Forwarding
from disco_agents.openflow.frames import Frame
from disco_agents.openflow.holding import Holding
from disco_agents.openflow.learning import Learning, port_of
from disco_agents.openflow.pipeline import Table, never_forwarded
from disco_agents.openflow.port_watch import CLASSIFY_TIME
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import CONTROLLER, TABLE, Action, Cause, Output
from disco_agents.openflow.sprays import Sprays
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import Host, address_key

_TO_TABLES = (Output(TABLE),)
_MOST_STRAYS = 256
_HOLD_TIME = 1.0
_LINK_CHECK_TIME = 0.004
_ANNOUNCEMENT_TIME = 0.1
_STUB_CLAIM_TIME = CLASSIFY_TIME + _HOLD_TIME  # A stub's node claims no host on a port that it still probes.
_QUIET_TIME = 10.0
_MOVE_PROOF_TIME = 0.3
_MOST_RETURNS = 200  # A second, for equal frames: a switch that lost a rule would bounce one for ever.


class SlowPath:
    def __init__(
        self,
        network: Network,
        datapaths: Mapping[int, Datapath],
        discovery: Discovery,
        learning: Learning,
        forwarding: Forwarding,
        reconciler: Reconciler,
        sprays: Sprays,
        writable: Callable[[int], bool],
    ) -> None:
        self._network, self._datapaths, self._discovery = network, datapaths, discovery
        self._learning, self._forwarding, self._reconciler = learning, forwarding, reconciler
        self._sprays, self._writable = sprays, writable
        self._loop = asyncio.get_running_loop()
        self._holding = Holding(network.counters)
        self.tasks = self._holding.tasks
        self._returns: Counter[int] = Counter()
        self._returns_since = 0.0
        self._strays: dict[End, dict[str, float]] = {}
        self._askers = Askers()
        BridgeTeaching(network, learning, self._send_out, writable, self._holding.spawn)

    def receive(self, end: End, cause: Cause, table: int, data: bytes) -> None:
        if data.startswith(probes.PORT_PREFIX, 6):
            return  # Another port's question to a host, which a bridge has flooded.
        if cause is Cause.LOOKUP and table != Table.SEGMENT_IN:
            frame = frames.parse(data[:12] + data[16:])  # These tables see frames under our tag.
        else:
            frame = frames.parse(data)
        if frame is None:
            self._network.counters["frames_invalid"] += 1
        elif cause is Cause.OBSERVE and not self._learning.refresh(end, frame):
            stubs.report_address(self._network, end, frame)
        elif cause is Cause.LEARN and not self._may_learn(end, frame, data):
            return
        elif self._holding.has_room(end):
            self._holding.spawn(end, self._serve(end, cause, table, frame, data))

    def _may_learn(self, end: End, frame: Frame, data: bytes) -> bool:
        """A sieve stands before the rules that drop frames, so they are applied here."""
        dropped = self._network.drops.stops(data) or never_forwarded(data)
        return not dropped and self._sprays.admits(end, frame.source)

    async def _serve(self, end: End, cause: Cause, table: int, frame: Frame, data: bytes) -> None:
        if cause is Cause.OBSERVE:
            await self._bind(end, frame)
        elif not (self._serves(end) or await self._network.until(lambda: self._serves(end), _HOLD_TIME)):
            return
        elif cause is Cause.RESOLVE:
            await self._resolve(end, frame, data)
        elif cause is Cause.LOOKUP:
            await self._look_up(end, table, frame, data)
        elif await self._admit(end, frame) and cause is Cause.LEARN:
            self._return(end, data)

    def _serves(self, end: End) -> bool:
        return self._writable(end[0]) and end in self._network.ports

    def _port(self, end: End, *kinds: PortKind) -> Port | None:
        port = self._network.ports.get(end)
        return port if port and port.kind in kinds else None

    async def _prepare(self, dpid: int, mac: str) -> bool:
        """Waits until this switch, and the area behind it, has rules for a host."""
        self._forwarding.demand(dpid, mac)
        if not await self._network.until(lambda: self._forwarding.reaches(dpid, mac), _HOLD_TIME):
            self._network.counters["frames_without_route"] += 1
            return False
        await self._reconciler.settled(_HOLD_TIME)
        return True

    async def _admit(self, end: End, frame: Frame) -> bool:
        """Finds out who sent a frame that came in unexpected."""
        mac = frame.source
        if self._port(end, PortKind.SEGMENT):
            if not await self._place_on_segment(end, frame):
                return False
        elif not self._learning.is_at(mac, end):
            return await self._learn(end, frame)
        await self._bind(end, frame)
        return await self._prepare(end[0], mac)

    async def _learn(self, end: End, frame: Frame) -> bool:
        mac, network = frame.source, self._network
        if not self._port(end, PortKind.NEW, PortKind.EDGE) or not self._learning.has_room(end, mac):
            return False
        if network.parent and frame.sender_ip:
            network.questions.ask(mac)  # Both questions then go in one message.
            await network.find(address_key(frame.vlan, frame.sender_ip))
        doubtful = await network.find(mac) or not self._learning.hosts_at(end)
        if doubtful and not await self._check_for_link(end):
            return False
        before = self._place(mac)
        await network.until(lambda: not self._seems_relayed(end, mac), CLASSIFY_TIME)
        async with self._holding.turn(end) as in_time:
            port = self._port(end, PortKind.NEW, PortKind.EDGE)
            # A frame that waited must not take its sender back from where it has spoken since.
            current = in_time and port and self._place(mac) in (before, None, port.id)
            if not (port and current) or self._sprays.doubts(end, mac):
                return False
            if not self._learning.learn(port, mac, frame):
                return False
            self._discovery.host_spoke(end)
            await self._learning.bind(end, frame)
            if callee := self._callee(frame):
                self._forwarding.demand(end[0], callee.mac)
                self._expect_answer(callee, mac)
            return await self._prepare(end[0], mac)

    async def _check_for_link(self, end: End) -> bool:
        """Gives an echo the time to show a cable, over any control channel. False if the switch has gone."""
        if not (datapath := self._datapaths.get(end[0])):
            return False
        self._discovery.check(end)
        try:
            await datapath.round_trip()
        except SwitchError:
            return False
        await asyncio.sleep(_LINK_CHECK_TIME)
        return True

    def _seems_relayed(self, end: End, sender: str) -> bool:
        """A quiet port brings a host that is still elsewhere, as a long cable does before its echo."""
        watch = self._discovery.watches.get(end)
        if not (watch and self._port(end, PortKind.EDGE)) or self._learning.hosts_at(end):
            return False
        return self._loop.time() - watch.host_learned_at > _QUIET_TIME and self._place(sender) is not None

    def _place(self, mac: str) -> PortId | None:
        host = self._network.hosts.get(mac)
        return port_of(host) if host else None

    def _callee(self, frame: Frame) -> Host | None:
        key = address_key(frame.vlan, frame.wanted_ip) if frame.wanted_ip else frame.destination
        return self._network.hosts.get(key)

    def _expect_answer(self, callee: Host, caller: str) -> None:
        """The way back goes in with the way there, so that the answer need not be held too."""
        if callee.area == self._network.area:
            self._forwarding.demand(callee.switch, caller)

    async def _bind(self, end: End, frame: Frame) -> None:
        if self._learning.refresh(end, frame):
            async with self._holding.turn(end) as in_time:
                if in_time:
                    await self._learning.bind(end, frame)
                    await self._reconciler.settled(_HOLD_TIME)

    async def _place_on_segment(self, end: End, frame: Frame) -> bool:
        """The sender lives on the segment, or else another port on it has passed the frame on."""
        mac = frame.source
        # No port passes our questions on, so a host that answers one is here.
        answers = frame.destination == probes.port_address(self._network.ports[end].id).hex(":")
        stub = self._network.ports[end].stub
        patience = _STUB_CLAIM_TIME if stub and stub not in self._discovery.absent else _ANNOUNCEMENT_TIME
        host = await self._network.find(mac, 0 if answers else patience)
        port = self._port(end, PortKind.SEGMENT)
        if port and port.peers and answers:
            return bool(host and host.segment == port.border) or self._learning.learn(port, mac)
        if not port or not self._network.paths.agreed(port):
            return False
        route = self._forwarding.route(mac)
        if host is None:
            # All ports hear a broadcast, so the first claims its sender. Unicast may have come here alone.
            later = not port.stub and port.peers[0] < port.id
            if frame.multicast and later and await self._network.find(mac, _HOLD_TIME / 2):
                return True
            return self._network.ports.get(end) == port and self._learning.learn(port, mac)
        if not route or end not in route.representatives:
            return True
        # Only we send this host's frames here. One stray may be a route in change, so we ask the host.
        # For one that does not answer, a run of strays is proof of a move.
        now, strays = self._loop.time(), self._strays.setdefault(end, {})
        if len(strays) > _MOST_STRAYS:
            strays.clear()
        if now - strays.get(mac, -_HOLD_TIME * 10) >= _HOLD_TIME * 10:
            strays[mac] = now
            self._learning.enquire(port.id, mac, host.addresses)
        return now - strays[mac] >= _MOVE_PROOF_TIME and self._learning.learn(port, mac)

    async def _resolve(self, end: End, frame: Frame, data: bytes) -> None:
        """Answers a request for a known address; floods every other broadcast."""
        if not self._learning.is_at(frame.source, end):
            return
        await self._bind(end, frame)
        if frame.wanted_ip:
            key = address_key(frame.vlan, frame.wanted_ip)
            host = await self._network.find(key)
            if host and host.mac != frame.source and self._forwarding.reaches(end[0], host.mac):
                if self._learning.is_at(host.mac, end):
                    return  # Behind the same port, it has heard the request itself.
                self._expect_answer(host, frame.source)
                if not await self._prepare(end[0], host.mac):
                    return
                binding, answerer = host.binding(key), Answerer.CONTROLLER
                if self._port(end, PortKind.NEW, PortKind.EDGE):  # On a segment, another port may lead there.
                    answerer = self._askers.answerer(frame.source, key, host.mac)
                complete = binding and (binding.router is not None or ":" not in binding.ip)
                if answerer is Answerer.ANYONE:
                    await self._flood(end, frame, data)
                elif answerer is Answerer.CONTROLLER and binding and complete:
                    self._network.counters["requests_answered"] += 1
                    reply = frames.answer(frame, host.mac, bool(binding.router))
                    self._send_out(end, reply)
                else:  # A wrong router flag would cost the asker its default route, so the host answers.
                    self._return(end, frames.mac_bytes(host.mac) + data[6:])
                return
        await self._flood(end, frame, data)

    async def _flood(self, end: End, frame: Frame, data: bytes) -> None:
        if self._port(end, PortKind.NEW):
            await self._network.until(lambda: not self._port(end, PortKind.NEW), _HOLD_TIME)
            await self._prepare(end[0], frame.source)
        route = self._forwarding.route(frame.source)
        if self._port(end, PortKind.EDGE) or (
            self._port(end, PortKind.SEGMENT) and route and end in route.entrances
        ):
            self._network.counters["frames_flooded"] += 1
            self._send(end[0], data, self._forwarding.flood_actions(end[0], frame.source), end[1])

    async def _look_up(self, end: End, table: int, frame: Frame, data: bytes) -> None:
        mac = frame.source if table == Table.REVERSE_PATH else frame.destination
        untagged_port = self._port(end, PortKind.NEW, PortKind.EDGE, PortKind.SEGMENT)
        if untagged_port and table != Table.SEGMENT_IN:
            data = data[:12] + data[16:]
        may_flood = untagged_port and table != Table.REVERSE_PATH
        # A first frame from another area can draw its answer before the news of its sender has come.
        answering = self._port(end, PortKind.EDGE) and self._network.brokers.keys() - {self._network.area}
        # A host that has just left is probably moving, and a flood reaches it sooner than its new rules.
        expected = answering and not self._network.hosts.last_known(mac)
        patience = _HOLD_TIME if not may_flood else _ANNOUNCEMENT_TIME if expected else 0
        if await self._network.find(mac, patience):
            if await self._prepare(end[0], mac):
                self._return(end, data)
        elif may_flood:
            await self._flood(end, frame, data)
        else:
            self._network.counters["frames_without_route"] += 1

    def _return(self, end: End, data: bytes) -> None:
        if self._loop.time() - self._returns_since > 1:
            self._returns, self._returns_since = Counter(), self._loop.time()
        key = hash((end, data))
        self._returns[key] = returns = self._returns.get(key, 0) + 1
        if returns > _MOST_RETURNS:
            self._network.counters["frames_bounced"] += 1
            self._reconciler.audit(end[0])
        else:
            self._send(end[0], data, _TO_TABLES, end[1])

    def _send_out(self, end: End, data: bytes) -> None:
        self._send(end[0], data, (Output(end[1]),), CONTROLLER)

    def _send(self, dpid: int, data: bytes, actions: tuple[Action, ...], in_port: int) -> None:
        if not self._network.drops.stops(data) and (datapath := self._datapaths.get(dpid)):
            datapath.send_frame(data, actions, in_port)
