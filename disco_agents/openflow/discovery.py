"""Finds out what each port is cabled to, and keeps the network model's topology true."""

import asyncio
import logging
import random
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from math import inf
from urllib.parse import urlsplit
from zlib import crc32

from disco_agents.messenger import mlldp
from disco_agents.network.events import Event, NeighbourDown, NeighbourUp
from disco_agents.network.model import Network
from disco_agents.network.ports import PortId, PortKind, Switch
from disco_agents.openflow import probes, stubs
from disco_agents.openflow.datapath import Datapath
from disco_agents.openflow.notices import Notices
from disco_agents.openflow.pace import Backlogs, Pace
from disco_agents.openflow.port_watch import PortWatch, Verdict
from disco_agents.openflow.rules import CONTROLLER, Output
from disco_agents.openflow.survey import Survey
from disco_agents.routing.interior import End
from disco_agents.schemas.config import Config, PortConfig

_ECHO_PERIOD = 0.5
_RETRY_PERIOD = 0.1
_PROBE_PERIOD = 2.0
_BORDER_PERIOD = 0.2  # Other areas count on this one: it tells them that we are alive.
_STARTING_PATIENCE = 3  # A large area's first rules hold up its node for longer than any later ones.
_MISMATCH_MEMORY = 10.0
_GOLDEN_RATIO = 0.618034


class Discovery:
    def __init__(self, config: Config, network: Network, datapaths: Mapping[int, Datapath]) -> None:
        self._config, self._network, self._datapaths = config, network, datapaths
        self._loop = asyncio.get_running_loop()
        self._secret = config.secret.get_secret_value().encode()
        self._broker = _broker_of(config)
        self._nonces = (number.to_bytes(mlldp.NONCE_SIZE) for number in count(random.getrandbits(31) << 32))
        self.watches: dict[End, PortWatch] = {}
        self._survey = Survey(network, self.watches, lambda end: not self.retire(end, PortKind.PEERING))
        self._survey.settings = {(entry.switch, entry.port): entry for entry in config.ports}
        self._timers: dict[End, asyncio.Handle] = {}
        """A watch has none until its probes start."""
        self._mismatched_at: dict[End, float] = {}
        self._notices = Notices(logging.getLogger(__name__))
        self.absent: set[str] = set()
        """The neighbours that the bus has lost."""
        self._backlogs = Backlogs()
        self.retire: Callable[[End, PortKind], bool] = lambda end, kind: True
        """`Forwarding.retire`. Frames circle if one end of a cable sends labels and the other marks."""
        self._withheld: dict[End, None] = {}
        """Ports that echo no other area's probe, because our rules still take them for interior."""
        network.listen(self._note)

    @property
    def pace(self) -> Pace:
        return Pace.of(len(self.watches))

    def _note(self, event: Event) -> None:
        if isinstance(event, NeighbourDown):
            self.absent.add(event.area)
        elif isinstance(event, NeighbourUp):
            self.absent.discard(event.area)

    def stop(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        self._survey.stop()
        self._backlogs.stop()

    def sign_off(self) -> None:
        """For other LLDP agents only. Nodes keep their links, as the switches go on forwarding."""
        for watch in self.watches.values():
            self._send(watch, mlldp.shutdown(*watch.id, watch.address))

    def set_costs(self, dpid: int, costs: Mapping[int, int]) -> None:
        """For an adopted switch, by port. Our own configuration wins."""
        for port, cost in costs.items():
            self._survey.settings.setdefault((dpid, port), PortConfig(switch=dpid, port=port, cost=cost))
        self._survey.changed(*((dpid, port) for port in costs))

    def configure(self, config: Config) -> None:
        """A link's other end learns of a new cost from the next probe, which goes out at once."""
        before, after = self._survey.settings, {(entry.switch, entry.port): entry for entry in config.ports}
        self._survey.settings = after
        for end, watch in self.watches.items():
            if before.get(end) != after.get(end):
                self._send_probes(watch)
                self._survey.changed(end)

    def labels(self) -> dict[int, int]:
        return {dpid: switch.label for dpid, switch in self._survey.switches.items()}

    def switch_up(self, dpid: int, switch: Switch, inherited: Mapping[int, PortKind]) -> None:
        """`publish` puts it into the model, and `start_probing` begins to classify its new ports."""
        known = dpid in self._survey.switches
        before = {port for owner, port in self.watches if owner == dpid} if known else set()
        self._survey.switches[dpid] = switch
        self._survey.expect_links()
        self._survey.changed()
        for number in sorted(before | self._datapaths[dpid].ports.keys()):
            self._take_port((dpid, number), inherited.get(number))

    def publish(self) -> None:
        self._survey.publish()

    def start_probing(self, switches: Collection[int]) -> None:
        self._survey.expect_links()
        for end, watch in self.watches.items():
            if end[0] in switches and end not in self._timers:
                self._start(watch, self.pace.patience)

    def switch_away(self, dpid: int) -> None:
        """Its ports stay as they are: a switch forwards without its controller."""
        self._survey.switches[dpid] = replace(self._survey.switches[dpid], connected=False)
        self._survey.changed()
        self.start_probing([dpid])

    def switches_released(self) -> None:
        """Those that came late can be written to now."""
        switches = self._survey.switches
        if late := {dpid: replace(switch, late=False) for dpid, switch in switches.items() if switch.late}:
            switches |= late
            self._survey.publish()

    def switch_gone(self, *switches: int) -> None:
        for dpid in switches:
            del self._survey.switches[dpid]
            self._backlogs.forget(dpid)
        for end in [end for end in self.watches if end[0] not in self._survey.switches]:
            self._unwatch(end)
        self._survey.publish()

    def port_changed(self, dpid: int, number: int) -> None:
        if watch := self._take_port((dpid, number), None):
            self._start(watch, 1)

    def _take_port(self, end: End, inherited: PortKind | None) -> PortWatch | None:
        """Returns its watch, if that is new."""
        info, known = self._datapaths[end[0]].ports.get(end[1]), self.watches.get(end)
        self._survey.changed(end)
        if info and info.up:
            port = PortId(self._config.area, *end)
            watch = self.watches[end] = known or PortWatch(
                port, self._loop.time(), inherited, self._free_seat(port)
            )
            watch.speed = info.speed
            return None if known else watch
        if known:
            if known.peers:
                self._survey.flaps.fell(end)
            self._unwatch(end)
        return None

    def _start(self, watch: PortWatch, patience: float) -> None:
        watch.start(self._loop.time(), patience)
        self._timers[watch.end] = self._loop.call_soon(self._tick, watch, -inf)

    def _free_seat(self, port: PortId) -> int | None:
        if self._config.forwarding != "host":
            return None
        taken = {watch.seat for watch in self.watches.values()}
        seats = ((crc32(str(port).encode()) + step) % mlldp.SEATS for step in range(mlldp.SEATS))
        return next((seat for seat in seats if seat not in taken), 0)

    def check(self, end: End) -> None:
        """Probes a port now, because a frame suggests that it may be a link after all."""
        if watch := self.watches.get(end):
            watch.doubted = self.pace.large
            self._warn_of_link(watch)
            if watch.may_answer(self._loop.time()):
                self._send_probes(watch)
                self._send_echo(watch)

    def rules_confirmed(self) -> None:
        self._survey.rules_confirmed()
        for end in [end for end in self._withheld if self.retire(end, PortKind.INTERIOR)]:
            del self._withheld[end]
            self._send_probes(self.watches[end])

    def host_spoke(self, end: End) -> None:
        if watch := self.watches.get(end):
            watch.host_spoke(self._loop.time())

    def receive(self, end: End, frame: bytes) -> None:
        if not (watch := self.watches.get(end)):
            return
        if frame.startswith(probes.REFLECTED_ADDRESS):
            watch.reflected(frame[6:12], probes.echo_nonce(frame), self._loop.time())
            if watch.peers:
                return
        elif not frame.startswith(probes.ECHO_ADDRESS):
            self._hear(watch, frame)
        self._review(watch)

    @property
    def idle(self) -> bool:
        now = self._loop.time()
        unsettled = (
            watch.classifying(now) if not watch.peers else self._survey.flaps.holds(end)
            for end, watch in self.watches.items()
        )
        return len(self._timers) == len(self.watches) and not any(unsettled) and self._survey.idle

    def problems(self) -> list[str]:
        return [
            *self._survey.flaps.problems(),
            *stubs.problems(self.watches.values()),
            *self._notices.problems(),
            *(
                f"Switch {switch} port {port} is blocked, as no controller answers for the switch there. "
                "Check that switch's control channel and its node, or unplug the cable."
                for switch, port in self._survey.unclaimed()
                if self._loop.time() - self._mismatched_at.get((switch, port), -inf) >= _MISMATCH_MEMORY
            ),
        ] + [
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
                self._mismatched_at[watch.end] = self._loop.time()
            return
        verdict = watch.hear(probe)
        if verdict in (Verdict.REPLAYED, Verdict.CROWDED, Verdict.UNCONFIRMED):
            self._network.counters[f"probes_{verdict.name.lower()}"] += 1
        if verdict is Verdict.CROWDED:
            self._notices.note(
                f"Switch {watch.id.switch} port {watch.id.port} is on a bridged segment with over "
                f"{mlldp.MOST_ECHOES + 1} switch ports, so not all of them are used. Unplug some."
            )
        now = self._loop.time()
        twin = probe.bridged and verdict is Verdict.UNCONFIRMED and watch.seems_cabled(now)
        if verdict in (Verdict.UNCONFIRMED, Verdict.NEW) and not twin and watch.may_answer(now):
            self._send_probes(watch, probe)
        if verdict is Verdict.NEW:
            self._survey.changed(watch.end)
            if watch.faces_other_area and self.pace.large and watch.end in self._timers:
                self._timers[watch.end].cancel()  # Its next tick may be further off than the border's period.
                self._timers[watch.end] = self._loop.call_later(_BORDER_PERIOD, self._tick, watch, now)

    def _unwatch(self, end: End) -> None:
        del self.watches[end]
        self._survey.changed(end)
        self._mismatched_at.pop(end, None)
        self._withheld.pop(end, None)
        if timer := self._timers.pop(end, None):
            timer.cancel()

    def _tick(self, watch: PortWatch, probed_at: float) -> None:
        now, pace = self._loop.time(), self.pace
        delay: float | None = None
        queued = False
        if datapath := self._datapaths.get(watch.id.switch):
            border, eager = watch.faces_other_area, watch.classifying(now) and not watch.peers
            hurried = eager or watch.missing
            if hurried:
                delay = _RETRY_PERIOD * (watch.patience if eager else 1)
            queued = hurried and pace.large and not self._backlogs.passed(datapath, watch.echoed_at)
            period = _PROBE_PERIOD * pace.stretch
            if border:
                delay, period = min(delay or inf, _BORDER_PERIOD), _BORDER_PERIOD
            elif not watch.peers:  # The far switch may have had no rules yet when the first probes went out.
                period = min(period, max(_PROBE_PERIOD, (now - watch.started) / 2))
            wanted = eager or (watch.linked and not watch.peers)
            if (wanted and not queued) or now - probed_at >= period - _RETRY_PERIOD / 2:
                excused = bool(watch.stub and watch.stub.area in self.absent)
                starting = pace.large and watch.is_young(now)
                watch.period_passed(pace.patience * (_STARTING_PATIENCE if starting else 1), excused)
                probed_at = now
                self._send_probes(watch)
            rested = not border or now - watch.echoed_at >= _BORDER_PERIOD * (pace.patience - 1)
            if (not queued if hurried else rested) and watch.kind(now) is not PortKind.EDGE:
                self._send_echo(watch)
                if hurried and pace.large:
                    self._backlogs.passed(datapath, now)
        if not queued:
            watch.round_passed(now)
        self._review(watch)
        then = self._verify if pace.large and not watch.faces_other_area else self._tick
        if pace.large and delay == _BORDER_PERIOD:
            delay = _until_beat(now, _BORDER_PERIOD)
        self._timers[watch.end] = self._loop.call_later(delay or _ECHO_PERIOD, then, watch, probed_at)

    def _verify(self, watch: PortWatch, probed_at: float) -> None:
        """A large area's next tick is far off. Switches take it in a few batches, which is much cheaper."""
        period, now = _ECHO_PERIOD * self.pace.stretch, self._loop.time()
        if watch.missing or (not watch.peers and watch.classifying(now)):
            self._tick(watch, probed_at)
            return
        if not watch.peers:
            self._review(watch)
        phase = watch.id.switch % 1024 * _GOLDEN_RATIO * period % period // 1
        wait = (phase - now) % period
        self._timers[watch.end] = self._loop.call_later(wait, self._tick, watch, probed_at)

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
                self._survey.flaps.fell(watch.end)
            self._survey.changed(watch.end)

    def _send_probes(self, watch: PortWatch, answering: mlldp.Probe | None = None) -> None:
        """LLDP goes first, so that a cable is never taken for a bridge."""
        heard = watch.nonces_to_echo(answering)
        if set(heard.values()) - {watch.id.area} and not self.retire(watch.end, PortKind.INTERIOR):
            self._withheld[watch.end] = None
            heard = {nonce: area for nonce, area in heard.items() if area == watch.id.area}
        echoes = tuple(heard)[: mlldp.MOST_ECHOES + 1]
        settings = self._survey.settings.get(watch.end)
        stub = watch.stub
        plain_only = watch.seems_cabled(self._loop.time()) if answering else watch.direct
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

    def _review(self, watch: PortWatch) -> None:
        if self._survey.is_news(watch):
            self._survey.changed(watch.end)
            self._warn_of_link(watch)

    def _warn_of_link(self, watch: PortWatch) -> None:
        """A frame waits to learn whether its port has hosts, and cannot wait for the next batch."""
        if watch.doubted and watch.linked:
            watch.doubted = False
            self._survey.changed(watch.end)
            self._survey.publish()


def _until_beat(now: float, period: float) -> float:
    """Ports that tick together wake the loop once, here and next door."""
    return (now / period + 1.5) // 1 * period - now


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
