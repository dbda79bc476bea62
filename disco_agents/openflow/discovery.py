"""Finds out what each port is cabled to, and keeps the network model's topology true."""

import asyncio
import random
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from urllib.parse import urlsplit
from zlib import crc32

from disco_agents.messenger import mlldp
from disco_agents.network.events import Event, NeighbourDown, NeighbourUp
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind, Switch
from disco_agents.openflow import probes, stubs
from disco_agents.openflow.datapath import Datapath
from disco_agents.openflow.flaps import Flaps
from disco_agents.openflow.port_watch import PortWatch, Verdict
from disco_agents.openflow.rules import CONTROLLER, Output
from disco_agents.routing.interior import End
from disco_agents.schemas.config import Config, PortConfig

_ECHO_PERIOD = 0.5
_RETRY_PERIOD = 0.1
_PROBE_PERIOD = 2.0
_BORDER_PERIOD = 0.2  # Other areas count on this one: it tells them that we are alive.
_PORTS_AT_FULL_RATE = 100  # Larger areas stretch the periods, so that the idle load stays flat.
_MISMATCH_MEMORY = 10.0
_UNATTENDED = "unattended"


class Discovery:
    def __init__(self, config: Config, network: Network, datapaths: Mapping[int, Datapath]) -> None:
        self._config, self._network, self._datapaths = config, network, datapaths
        self._loop = asyncio.get_running_loop()
        self._secret = config.secret.get_secret_value().encode()
        self._broker = _broker_of(config)
        self._settings = {(entry.switch, entry.port): entry for entry in config.ports}
        self._nonces = (number.to_bytes(mlldp.NONCE_SIZE) for number in count(random.getrandbits(31) << 32))
        self._switches: dict[int, Switch] = {}
        self._speeds: dict[End, int] = {}
        self.watches: dict[End, PortWatch] = {}
        self._timers: dict[End, asyncio.Handle] = {}
        self._publishing: asyncio.Handle | None = None
        self._mismatched_at: dict[End, float] = {}
        self._flaps = Flaps()
        self._absent: set[str] = set()
        network.listen(self._note)

    def _note(self, event: Event) -> None:
        if isinstance(event, NeighbourDown):
            self._absent.add(event.area)
        elif isinstance(event, NeighbourUp):
            self._absent.discard(event.area)

    def stop(self) -> None:
        for timer in (*self._timers.values(), self._publishing):
            if timer:
                timer.cancel()

    def set_costs(self, dpid: int, costs: Mapping[int, int]) -> None:
        """For an adopted switch, by port. Our own configuration wins."""
        for port, cost in costs.items():
            self._settings.setdefault((dpid, port), PortConfig(switch=dpid, port=port, cost=cost))

    def configure(self, config: Config) -> None:
        """A link's other end learns of a new cost from the next probe, which goes out at once."""
        before, self._settings = self._settings, {(entry.switch, entry.port): entry for entry in config.ports}
        for end, watch in self.watches.items():
            if before.get(end) != self._settings.get(end):
                self._send_probes(watch)
        self._changed()

    def labels(self) -> dict[int, int]:
        return {dpid: switch.label for dpid, switch in self._switches.items()}

    def switch_up(self, dpid: int, switch: Switch, inherited: Mapping[int, PortKind]) -> None:
        self._switches[dpid] = switch
        known = {port for owner, port in self.watches if owner == dpid}
        for number in sorted(known | self._datapaths[dpid].ports.keys()):
            self.port_changed(dpid, number, inherited.get(number))
        self.publish()

    def switch_away(self, dpid: int) -> None:
        """Its ports stay as they are: a switch forwards without its controller."""
        self._switches[dpid] = replace(self._switches[dpid], connected=False)
        self._changed()

    def switch_gone(self, dpid: int) -> None:
        del self._switches[dpid]
        for end in [end for end in self.watches if end[0] == dpid]:
            self._unwatch(end)
        self.publish()

    def port_changed(self, dpid: int, number: int, inherited: PortKind | None = None) -> None:
        end, info = (dpid, number), self._datapaths[dpid].ports.get(number)
        if info and info.up:
            self._speeds[end] = info.speed
            if end not in self.watches:
                port = PortId(self._config.area, *end)
                self.watches[end] = PortWatch(port, self._loop.time(), inherited, self._free_seat(port))
                self._timers[end] = self._loop.call_soon(self._tick, self.watches[end], 0.0)
        elif end in self.watches:
            if self.watches[end].peers:
                self._flaps.fell(end)
            self._unwatch(end)
        self._changed()

    def _free_seat(self, port: PortId) -> int | None:
        if self._config.forwarding != "host":
            return None
        taken = {watch.seat for watch in self.watches.values()}
        seats = ((crc32(str(port).encode()) + step) % mlldp.SEATS for step in range(mlldp.SEATS))
        return next((seat for seat in seats if seat not in taken), 0)

    def check(self, end: End) -> None:
        """Probes a port now, because a frame suggests that it may be a link after all."""
        if (watch := self.watches.get(end)) and watch.may_answer(self._loop.time()):
            self._send_probes(watch)
            self._send_echo(watch)

    def host_spoke(self, end: End) -> None:
        if watch := self.watches.get(end):
            watch.host_spoke(self._loop.time())

    def receive(self, end: End, frame: bytes) -> None:
        if not (watch := self.watches.get(end)):
            return
        if frame.startswith(probes.REFLECTED_ADDRESS):
            watch.reflected(frame[6:12], probes.echo_nonce(frame), self._loop.time())
        elif not frame.startswith(probes.ECHO_ADDRESS):
            self._hear(watch, frame)
        self._review(watch)

    @property
    def idle(self) -> bool:
        now = self._loop.time()
        unsettled = (
            watch.classifying(now) if not watch.peers else self._flaps.holds(end)
            for end, watch in self.watches.items()
        )
        return not (self._publishing or any(unsettled) or any(map(self._is_news, self.watches.values())))

    def problems(self) -> list[str]:
        return [*self._flaps.problems(), *stubs.problems(self.watches.values())] + [
            f"Switch {switch} port {port} hears probes with another signature. "
            "If a neighbour is cabled there, give both nodes the same `secret`."
            for (switch, port), heard in self._mismatched_at.items()
            if self._loop.time() - heard < _MISMATCH_MEMORY
        ]

    def _hear(self, watch: PortWatch, frame: bytes) -> None:
        try:
            probe = mlldp.decode(frame, self._secret)
        except mlldp.BadProbe as reason:
            self._network.counters[f"probes_{reason}"] += 1
            if str(reason) == "forged":
                self._mismatched_at[watch.id.end] = self._loop.time()
            return
        verdict = watch.hear(probe)
        if verdict in (Verdict.REPLAYED, Verdict.UNCONFIRMED):
            self._network.counters[f"probes_{verdict.name.lower()}"] += 1
        if verdict in (Verdict.UNCONFIRMED, Verdict.NEW) and watch.may_answer(self._loop.time()):
            self._send_probes(watch, probe)
        if verdict is Verdict.NEW:
            self._changed()

    def _unwatch(self, end: End) -> None:
        del self.watches[end], self._speeds[end]
        self._timers.pop(end).cancel()
        self._mismatched_at.pop(end, None)

    def _tick(self, watch: PortWatch, probed_at: float) -> None:
        now, stretch = self._loop.time(), max(1.0, len(self.watches) / _PORTS_AT_FULL_RATE)
        delay = _ECHO_PERIOD * stretch
        if watch.id.switch in self._datapaths:
            eager = watch.classifying(now) and not watch.peers
            period = _BORDER_PERIOD if watch.faces_other_area else _PROBE_PERIOD * stretch
            delay = min(delay, period)
            if eager or (watch.overdue and (watch.peers or watch.inherited)):
                delay = _RETRY_PERIOD
            unvouched = watch.linked and not watch.peers
            if eager or unvouched or now - probed_at >= period - _RETRY_PERIOD / 2:
                watch.period_passed(excused=bool(watch.stub and watch.stub.area in self._absent))
                probed_at = now
                self._send_probes(watch)
            if watch.kind(now) is not PortKind.EDGE:
                self._send_echo(watch)
        self._review(watch)
        self._timers[watch.id.end] = self._loop.call_later(delay, self._tick, watch, probed_at)

    def _send(self, watch: PortWatch, frame: bytes) -> None:
        if datapath := self._datapaths.get(watch.id.switch):
            datapath.send_frame(frame, (Output(watch.id.port),), CONTROLLER)

    def _send_echo(self, watch: PortWatch) -> None:
        if watch.echoless:
            return
        nonce, peers = next(self._nonces), len(watch.peers)
        watch.echo_sent(nonce, self._loop.time())
        self._send(watch, probes.echo(watch.address, nonce))
        if len(watch.peers) != peers:
            if not watch.peers:
                self._flaps.fell(watch.id.end)
            self._changed()

    def _send_probes(self, watch: PortWatch, answering: mlldp.Probe | None = None) -> None:
        """LLDP goes first, so that a cable is never taken for a bridge."""
        heard = [answering, *watch.peers.values()] if answering else watch.peers.values()
        echoes = tuple(dict.fromkeys(probe.nonce for probe in heard))
        settings = self._settings.get(watch.id.end)
        stub, plain_only = watch.stub, watch.direct and not answering
        if stub and self._loop.time() - watch.bridged_at >= _PROBE_PERIOD:
            watch.bridged_at, plain_only = self._loop.time(), False
        for bridged in (False,) if plain_only or watch.seat is not None else (False, True):
            nonce = next(self._nonces)
            watch.probe_sent(nonce)
            cost = settings.cost if settings else None
            seat = stub.seat if stub and bridged else watch.seat
            probe = mlldp.Probe(
                *watch.id, nonce, echoes if bridged else echoes[:1], self._broker, cost, bridged, seat
            )
            self._send(watch, mlldp.encode(probe, watch.address, self._config.instance, self._secret))

    def _is_news(self, watch: PortWatch) -> bool:
        known = self._network.ports.get(watch.id.end)
        avoided = watch.id.end in self._network.avoided.get(_UNATTENDED, ())
        return known is None or known.kind is not self._kind(watch) or avoided != watch.unattended

    def _review(self, watch: PortWatch) -> None:
        if self._is_news(watch):
            self._changed()

    def _kind(self, watch: PortWatch) -> PortKind:
        kind = watch.kind(self._loop.time())
        if watch.peers and self._flaps.holds(watch.id.end):
            return PortKind.BLOCKED
        if kind is PortKind.INTERIOR:
            other = self.watches.get(next(iter(watch.peers)).end)
            if not (other and other.direct and watch.id in other.peers) or self._flaps.holds(other.id.end):
                return PortKind.BLOCKED
        return kind

    def _describe(self, watch: PortWatch) -> Port:
        kind, settings = self._kind(watch), self._settings.get(watch.id.end)
        costs = [settings and settings.cost, *(probe.cost for probe in watch.peers.values() if watch.direct)]
        port = Port(
            watch.id,
            kind,
            () if kind is PortKind.BLOCKED else tuple(sorted(watch.peers)),
            cost=max((cost for cost in costs if cost), default=1),
            capacity=(settings and settings.capacity) or self._speeds[watch.id.end],
        )
        return stubs.mark(port, watch)

    def _changed(self) -> None:
        self._publishing = self._publishing or self._loop.call_soon(self.publish)

    def publish(self) -> None:
        """Brings the model up to date now, rather than on the loop's next turn."""
        if self._publishing:
            self._publishing.cancel()
        self._publishing, network = None, self._network
        ports = {end: self._describe(self.watches[end]) for end in sorted(self.watches)}
        if _interior(ports) != _interior(network.ports):
            for dpid, switch in self._switches.items():
                self._switches[dpid] = replace(switch, outdated=not switch.connected)
        brokers = {
            peer.area: probe.broker for watch in self.watches.values() for peer, probe in watch.peers.items()
        }
        if (self._switches, ports, brokers) != (network.switches, network.ports, network.brokers):
            network.brokers = brokers
            network.set_topology(dict(self._switches), ports)
        network.avoid(_UNATTENDED, {end for end, watch in self.watches.items() if watch.unattended})


def _interior(ports: Mapping[End, Port]) -> list[Port]:
    return [port for port in ports.values() if port.kind is PortKind.INTERIOR]


def _broker_of(config: Config) -> tuple[str, int] | None:
    """Host and port alone: a probe must never carry the rest of the URL."""
    if config.messenger.federation:
        return config.messenger.federation.advertise
    if config.messenger.url:
        url = urlsplit(config.messenger.url.get_secret_value())
        with suppress(ValueError):
            if url.hostname:
                return url.hostname, url.port or (5671 if url.scheme == "amqps" else 5672)
    return None
