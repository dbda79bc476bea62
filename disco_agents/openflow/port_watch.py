"""What probes have shown about one port that is up. No I/O: the caller gives the time."""

from collections import OrderedDict, deque
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from disco_agents.messenger.mlldp import MOST_ECHOES, Probe
from disco_agents.network.ports import PortId, PortKind
from disco_agents.openflow.probes import port_address

CLASSIFY_TIME = 0.3
_CLASSIFYING_ROUNDS = 3
_MOST_MISSES = 12
_MOST_SILENCES = 3
_MOST_STUB_SILENCES = 12  # Longer than the bus takes to miss a controller.
_KEPT_PROBES = 40
_FEWEST_ECHOES, _ECHO_MEMORY = 8, 20.0
_ANSWERS_A_SECOND = 30
_YOUTH = 30.0
_UNKNOWN = b""


class Verdict(Enum):
    REPLAYED = auto()
    CROWDED = auto()
    UNCONFIRMED = auto()
    NEW = auto()
    KNOWN = auto()


@dataclass(slots=True)
class Echo:
    sent: float
    round_trip: float | None = None


def _gist(probe: Probe) -> object:
    """The first half of a nonce stays for as long as its sender runs."""
    return probe.nonce[:4], probe.broker, probe.cost, probe.bridged, probe.seat


class PortWatch:
    def __init__(self, port: PortId, now: float, inherited: PortKind | None, seat: int | None = None) -> None:
        self.id, self.end = port, port.end
        self.seat = seat
        """Set on the ports of a stub."""
        self.address = port_address(port)
        self.peers: dict[PortId, Probe] = {}
        """The last accepted probe of each; `bridged` stays False once plain LLDP has come through."""
        self.direct = self.faces_other_area = False
        self.stub: Probe | None = None
        """The last probe of the stub that this port is cabled to. These three follow from `peers`."""
        self.echoes: OrderedDict[bytes, Echo] = OrderedDict()
        self.inherited = inherited
        """What the switch's rules took this port for. It holds while a switch answers and no probe does."""
        self.bridged_at = now
        """When a bridged probe last went into the stub."""
        self.speed = 0
        self.started, self.echoed_at, self.patience = now, -inf, 1.0
        self.host_learned_at = -inf
        self.doubted = False
        """A frame has come in that might be a host's."""
        self._edge_at, self._rounds_left = inf, 0
        self._speakers: dict[PortId, bool] = {}
        """The first two ports that were heard here, and whether by plain LLDP that names no stub."""
        self._nonces: deque[bytes] = deque(maxlen=_KEPT_PROBES)
        self._misses: dict[bytes, int] = {_UNKNOWN: 0} if inherited else {}
        self._answers = (now, 0)
        self._silences = 0.0
        self._unanswered: dict[PortId, bytes] = {}
        """Nonces of bridged probes that did not count. Many ports meet only if one answer serves all."""
        self._newest: dict[tuple[PortId, bool], bytes] = {}

    @property
    def linked(self) -> bool:
        return bool(self._misses)

    @property
    def echoless(self) -> bool:
        """A stub reflects nothing. It bridges on without its controller, so silence must not unlink it."""
        return self.seat is not None or self.stub is not None

    @property
    def unheard_by_stub(self) -> bool:
        """A stub bridges this port to one that it knows, but does not hear it: using it would loop."""
        return any(probe.bridged and probe.seat is not None for probe in self.peers.values())

    @property
    def missing(self) -> bool:
        """A link's last echo has not come back."""
        return any(self._misses.values()) and bool(self.peers or self.inherited)

    @property
    def unattended(self) -> bool:
        """The other area's controller has stopped probing, though its switch may still answer."""
        return self.faces_other_area and self._silences > (
            _MOST_STUB_SILENCES if self.echoless else _MOST_SILENCES
        )

    def start(self, now: float, patience: float) -> None:
        """Probing begins."""
        self.started, self.patience = now, patience
        if patience > 1 and self._edge_at == inf:
            self._rounds_left = _CLASSIFYING_ROUNDS
        else:
            self._edge_at = min(self._edge_at, now + CLASSIFY_TIME)

    def round_passed(self, now: float) -> None:
        """A patient port counts rounds that its switch has kept up with, so a stall makes no link an edge."""
        if self._rounds_left:
            self._rounds_left = 0 if self.peers else self._rounds_left - 1
            if not self._rounds_left:
                self._edge_at = now + CLASSIFY_TIME * self.patience / _CLASSIFYING_ROUNDS

    def seems_cabled(self, now: float) -> bool:
        """A new port that hears one other by LLDP can do without bridged probes: half of a cold start's."""
        return self.classifying(now) and list(self._speakers.values()) == [True]

    def period_passed(self, patience: float, excused: bool) -> None:
        """A stub whose controller is down is `excused`: its silence says nothing about this cable."""
        self._silences = 0 if excused and not self.unattended else self._silences + 1 / patience

    def kind(self, now: float) -> PortKind:
        if self.direct:
            if not self.faces_other_area:
                return PortKind.INTERIOR
            if not self.echoless:
                return PortKind.PEERING
        if self.peers:
            return PortKind.BLOCKED if self.unheard_by_stub else PortKind.SEGMENT
        if self.linked:
            return (
                self.inherited if self.inherited in (PortKind.PEERING, PortKind.SEGMENT) else PortKind.BLOCKED
            )
        return PortKind.EDGE if now >= self._edge_at else PortKind.NEW

    def classifying(self, now: float) -> bool:
        return self._rounds_left > 0 or now < self._edge_at < inf

    def is_young(self, now: float) -> bool:
        """Its node, and the one next door, may still be starting."""
        return now - self.started < _YOUTH

    def awaits_answer(self, now: float) -> bool:
        """A switch answers here, and its controller may yet."""
        return self.linked and not self.peers and self.is_young(now)

    def host_spoke(self, now: float) -> None:
        self.host_learned_at = now
        self._edge_at, self._rounds_left = min(self._edge_at, now + CLASSIFY_TIME), 0

    def probe_sent(self, nonce: bytes) -> None:
        self._nonces.append(nonce)

    def hear(self, probe: Probe) -> Verdict:
        """A probe counts only if it echoes one that left this very port, and is its sender's newest."""
        peer = PortId(probe.area, probe.switch, probe.port)
        last = self.peers.get(peer)
        if len(self._speakers) < 2:
            plain = self._speakers.get(peer) or not probe.bridged
            self._speakers[peer] = plain and probe.seat is None and self.seat is None
        if probe.bridged and self.echoless:  # No peer, but it may need to hear of the stub.
            return Verdict.UNCONFIRMED if self.seat is None and probe.seat is None else Verdict.KNOWN
        # A switch may hand over the two kinds of probe in another order than they came in.
        newest = self._newest.get((peer, probe.bridged), b"")
        if peer == self.id or (newest[:4] == probe.nonce[:4] and newest >= probe.nonce):
            return Verdict.REPLAYED
        if not last and len(self.peers) >= MOST_ECHOES:
            return Verdict.CROWDED
        self._unanswered.pop(peer, None)
        if not any(echo in self._nonces for echo in probe.echoes):
            if probe.bridged and len(self._unanswered) < MOST_ECHOES:
                self._unanswered[peer] = probe.nonce
            return Verdict.UNCONFIRMED
        self._newest[peer, probe.bridged] = probe.nonce
        probe = probe._replace(bridged=probe.bridged and (last is None or last.bridged), echoes=())
        if not last and not probe.bridged:
            self._drop([known for known, heard in self.peers.items() if not heard.bridged])
        if probe.seat is not None and not probe.bridged:
            self.peers, self._misses = {}, {}
        self.peers[peer], self.inherited = probe, None
        self._sum_up_peers()
        self._alive(port_address(peer))
        if peer.area != self.id.area:
            self._silences = 0
        return Verdict.KNOWN if last and _gist(last) == _gist(probe) else Verdict.NEW

    def nonces_to_echo(self, answering: Probe | None) -> dict[bytes, str]:
        """Each with the area that sent it."""
        heard = [answering, *self.peers.values()] if answering else self.peers.values()
        nonces = {probe.nonce: probe.area for probe in heard}
        nonces |= {nonce: peer.area for peer, nonce in self._unanswered.items()}
        if not answering:
            self._unanswered = {}
        return nonces

    def may_answer(self, now: float) -> bool:
        since, count = self._answers if now - self._answers[0] < 1 else (now, 0)
        self._answers = since, count + 1
        return count < _ANSWERS_A_SECOND

    def echo_sent(self, nonce: bytes, now: float) -> None:
        """Misses are counted, not timed, so that a stall of this controller cuts no link."""
        self.echoes[nonce], self.echoed_at = Echo(now), now
        stale = (
            len(self.echoes) > _FEWEST_ECHOES and now - next(iter(self.echoes.values())).sent > _ECHO_MEMORY
        )
        if stale or len(self.echoes) > _KEPT_PROBES:
            self.echoes.popitem(last=False)
        self._misses = {address: count + 1 for address, count in self._misses.items() if count < _MOST_MISSES}
        if lost := [peer for peer in self.peers if port_address(peer) not in self._misses]:
            # A cable that fell silent may come back with no sign, so it must not become a host's port.
            self._edge_at = inf if self.direct else now + CLASSIFY_TIME
            self._drop(lost)
        if not self.linked:
            self.inherited = None

    def reflected(self, address: bytes, nonce: bytes, now: float) -> None:
        if echo := self.echoes.get(nonce):
            if not self.linked:
                self.echoes = OrderedDict({nonce: echo})  # Those sent before there was a link were not lost.
            if echo.round_trip is None:
                echo.round_trip = now - echo.sent
            if address in self._misses or len(self._misses) <= MOST_ECHOES:
                self._alive(address)

    def _alive(self, address: bytes) -> None:
        self._misses.pop(_UNKNOWN, None)
        self._misses[address] = 0

    def _drop(self, peers: list[PortId]) -> None:
        for peer in peers:
            del self.peers[peer]
            self._newest = {key: nonce for key, nonce in self._newest.items() if key[0] != peer}
            self._misses.pop(port_address(peer), None)
            self._nonces.clear()  # What the lost peer echoed must not bring it back.
        self._sum_up_peers()

    def _sum_up_peers(self) -> None:
        self.direct, self.faces_other_area, self.stub = False, False, None
        for probe in self.peers.values():
            self.faces_other_area |= probe.area != self.id.area
            if not probe.bridged:
                self.direct = len(self.peers) == 1
                if probe.seat is not None:
                    self.stub = self.stub or probe
