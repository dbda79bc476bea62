"""Links to a stub: an area whose tables another application owns, and which bridges as that sees fit."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from disco_agents.network.events import AddressSeen
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow.frames import Frame
from disco_agents.openflow.port_watch import PortWatch
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import address_key


def mark(port: Port, watch: PortWatch) -> Port:
    """All links to one stub are one segment, whether or not they hear each other."""
    if port.kind is not PortKind.SEGMENT:
        return port
    if probe := watch.stub:
        return replace(port, stub=probe.area, seat=probe.seat or 0)
    return port if watch.seat is None else replace(port, stub=port.id.area, seat=watch.seat)


def problems(watches: Iterable[PortWatch]) -> Iterator[str]:
    for watch in watches:
        place = f"Switch {watch.id.switch} port {watch.id.port}"
        if watch.unheard_by_stub:
            yield (
                f"{place} is blocked: it leads to an area with `forwarding: host` that does not hear it. "
                "Cable it straight to a port there that has `receive_lldp`."
            )
        elif watch.echoless and watch.unattended:
            yield (
                f"{place} no longer hears area {next(iter(watch.peers)).area}, and counts as linked to it "
                "while it has a carrier. Check the cable, and that area's controller."
            )


def report_address(network: Network, end: End, frame: Frame) -> None:
    """A stub sees only a host's first frame, so its neighbours tell it of further addresses."""
    port, host = network.ports.get(end), network.hosts.get(frame.source)
    if port and host and port.stub == host.area and frame.stated and frame.sender_ip:
        binding = host.binding(address_key(frame.vlan, frame.sender_ip))
        if binding is None or frame.router not in (None, binding.router):
            network.emit(AddressSeen(host.area, host.mac, frame.vlan, frame.sender_ip, frame.router))
