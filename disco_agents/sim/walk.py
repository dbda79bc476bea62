"""Follows a frame through the rules as they are: no controller acts and no time passes."""

from dataclasses import dataclass

from disco_agents.openflow.rules import CONTROLLER
from disco_agents.sim.host import Host
from disco_agents.sim.packets import EXPERIMENT, Packet
from disco_agents.sim.switch import Switch
from disco_agents.sim.wire import Port, SimulationError, Trail, extend


class DeliveryError(SimulationError):
    """A unicast frame reached its host more than once, or not as it was sent."""


@dataclass(frozen=True, slots=True)
class Walk:
    arrivals: tuple[Port, ...] | None
    """Each port that the frame came in by, the host's last. None when it is lost."""
    to_controller: bool
    """Some switch would hand it to its controller."""

    @property
    def path(self) -> list[str] | None:
        if self.arrivals is None:
            return None
        return [port.device.name for port in self.arrivals if isinstance(port.device, Switch)]

    @property
    def cost(self) -> int | None:
        """Of the cables that it took, without the two hosts' own."""
        if self.arrivals is None:
            return None
        return sum(port.cable.cost for port in self.arrivals[1:-1] if port.cable)


def unicast(src: Host, dst: Host) -> bytes:
    """A frame that asks for no answer."""
    return src.frame(dst.mac_bytes, Packet(EXPERIMENT, bytes(46)))


def follow(src: Host, dst: Host) -> Walk:
    """Raises LoopError or DeliveryError where the rules would do that."""
    sent = unicast(src, dst)
    arrivals = None
    to_controller = False
    leaving: list[tuple[Port, bytes, Trail]] = [(src.nic, sent, ())]
    while leaving:
        out, frame, trail = leaving.pop()
        if (port := out.peer) is None:
            continue
        trail = extend(trail, port, frame)
        if port is dst.nic:
            if arrivals or frame != sent:
                how = "twice" if arrivals else f"altered, starting with {frame[:22].hex(' ', -2)}"
                raise DeliveryError(f"a frame from {src.name} reaches {dst.name} {how}")
            arrivals = tuple(seen for seen, _ in trail)
        for number, copy in port.device.preview(port, frame):
            to_controller |= number == CONTROLLER
            if number in port.device.ports:
                leaving.append((port.device.ports[number], copy, trail))
    return Walk(arrivals, to_controller)
