"""Links of this area that have gone, and whether the network has come apart there."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from disco_agents.network.events import Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.routing.interior import End

_CABLES = (PortKind.INTERIOR, PortKind.PEERING)


@dataclass
class _LostLink:
    far: PortId
    carrier: bool = True
    """Our port has been up ever since."""


class Partitions:
    """Switches that were never joined are no fault, so only a lost link counts. A port has one at most."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._ports: Mapping[End, Port] = {}
        self._lost: dict[End, _LostLink] = {}
        network.listen(self._note)

    def forget(self, end: End) -> None:
        """Raises ValueError."""
        if not (lost := self._lost.pop(end, None)):
            raise ValueError(f"Switch {end[0]} has lost no link at port {end[1]}. See `disco doctor`.")
        if self._is_mutual(end, lost.far):
            del self._lost[lost.far.end]

    def cuts(self) -> Iterator[tuple[End, PortId]]:
        """The lost links that no other path makes up for, each once."""
        network = self._network
        for end, lost in self._lost.items():
            far, port = lost.far, network.ports.get(end)
            if not network.switches[end[0]].connected or (port and port.kind is PortKind.BLOCKED):
                continue  # These have a report of their own.
            if far.area != network.area:
                cut = not network.paths.reaches_area(end[0], far.area)
            elif far.switch not in network.switches:
                cut = lost.carrier  # A switch that has gone together with its cable was taken away.
            else:
                twin = far.end < end and self._is_mutual(end, far)
                cut = not twin and not network.paths.reaches_switch(end[0], far.switch)
            if cut:
                yield end, far

    def problems(self) -> list[str]:
        return [self._explain(*end, far) for end, far in sorted(self.cuts())]

    def _explain(self, switch: int, port: int, far: PortId) -> str:
        if far.area == self._network.area and far.switch not in self._network.switches:
            cause = f"Switch {far.switch} is silent, though its cable to switch {switch} port {port} is up"
            remedy = "Check that it runs and has its controllers set"
        else:
            goal = f"switch {far.switch}" if far.area == self._network.area else f"area {far.area}"
            cause = f"Switch {switch} has no path to {goal}, as the link at its port {port} has failed"
            remedy = f"Check the cable and its other end, {far}"
        return f"{cause}. {remedy}, or run `disco forget link {switch} {port}` if it is gone for good."

    def _is_mutual(self, end: End, far: PortId) -> bool:
        other = self._lost.get(far.end) if far.area == self._network.area else None
        return other is not None and other.far == PortId(far.area, *end)

    def _note(self, event: Event) -> None:
        if not isinstance(event, TopologyChanged):
            return
        before, ports = self._ports, self._network.ports
        self._ports = ports
        for end, old in before.items():
            if old is not ports.get(end) and old.kind in _CABLES and old.peers:
                self._lost[end] = _LostLink(old.peers[0])
        for end, lost in list(self._lost.items()):
            port = ports.get(end)
            lost.carrier &= port is not None
            if end[0] not in self._network.switches or (port and port.peers):
                del self._lost[end]
