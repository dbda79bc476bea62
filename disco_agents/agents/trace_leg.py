"""Runs a frame through the rules that this area's switches have confirmed, and puts the result in words."""

import asyncio

from disco_agents.messenger.scheduling import sliced
from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.openflow.model import FlowTables, Outcome, objection
from disco_agents.openflow.pipeline import LABEL_MASK
from disco_agents.openflow.rules import CONTROLLER, Cause, Rule, cause_of
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import Host
from disco_agents.schemas.trace import Arrival, Hop, Leg, Loss

_LANE_BIT = 0x80
_RULES: dict[Cause | None, str] = {
    Cause.PROBE: "the rule for discovery probes",
    Cause.PORT: "the rule for this kind of port",
    Cause.SOURCE: "the rule for this sender",
    Cause.LEARN: "the rule for unknown senders",
    Cause.RESOLVE: "the rule for address resolution",
    Cause.OBSERVE: "the rule that watches addresses",
    Cause.ROUTE: "the route to the destination",
    Cause.LOOKUP: "the rule for hosts without a route",
    Cause.GUARD: "the loop guard",
    Cause.FORWARD: "the rule for the chosen port",
    Cause.LABEL: "the frame's label",
    Cause.FLOOD: "the rule for broadcast",
    Cause.GATE: "the rule that admits broadcast",
    Cause.BINDING: "the note of a host's address",
    Cause.DROP: "a rule against loops and duplicates",
    Cause.SELECT: "the rule that takes it into a lane",
    Cause.FILTER: "an agent's drop rule",
    Cause.LANE: "the label of its lane",
}


async def follow_in_area(network: Network, arrival: Arrival) -> Leg:
    """Ends where the frame is delivered or lost, or leaves by a peering link or a bridged segment."""
    at, frame = PortId(network.area, arrival.switch, arrival.port), bytes.fromhex(arrival.frame)
    entry = network.ports.get(at.end)
    leg = Leg(beside=list(entry.peers) if entry and entry.kind is PortKind.SEGMENT else [])
    seen = set()
    down = {
        end
        for end, port in network.ports.items()
        if port.id == arrival.down or (port.kind is not PortKind.SEGMENT and arrival.down in port.peers)
    }

    def hop(out_port: int | None, reason: str) -> None:
        if (switch := network.switches.get(at.switch)) and not switch.connected:
            reason += " (as last seen: the switch is disconnected)"
        leg.hops.append(
            Hop(area=at.area, switch=at.switch, in_port=at.port, out_port=out_port, reason=reason)
        )

    def lose(reason: str) -> Leg:
        hop(None, reason)
        leg.lost = Loss(area=at.area, switch=at.switch, reason=reason)
        return leg

    while (at, frame) not in seen:
        seen.add((at, frame))
        if at.switch not in network.switches:
            return lose("the controller does not know this switch")
        if at.end not in network.ports:
            return lose(f"port {at.port} is down")
        outcome = await _run(network, at, frame, down)
        sent = next((output for output in outcome.outputs if output.port != CONTROLLER), None)
        if sent is None:
            return lose(_why_it_ends(outcome))
        routed = [rule for rule in outcome.hits if cause_of(rule.cookie) in (Cause.ROUTE, Cause.SELECT)]
        why = _name((routed or outcome.hits)[-1])
        if outcome.avoided:
            why += f", on a detour around port {_listed(outcome.avoided)},"
        out = network.ports.get((at.switch, sent.port))
        if out is None or out.id.end in down:
            return lose(f"{why} leads to port {sent.port}, which is down")
        if _is_home(out, arrival.dst):
            hop(sent.port, f"{why} leads to the host" + (" on a bridged segment" if out.peers else ""))
            return leg
        if not out.peers:
            return lose(
                f"{why} leads to port {sent.port}, where there is neither the host nor a working link"
            )
        hop(sent.port, f"{why} leads {_whereto(network, out, sent.frame)}")
        if out.kind is not PortKind.INTERIOR:
            leg.onward, leg.frame = list(out.peers), sent.frame.hex()
            return leg
        at, frame = out.peers[0], sent.frame
        await asyncio.sleep(0)  # Each switch may take up to a slice of time.
    return lose(f"it loops: it has come to port {at.port} with the same tags before")


def cross_stub(network: Network, arrival: Arrival) -> Leg:
    """Another application's rules are not followed: the area is taken for a bridge that floods."""
    at = PortId(network.area, arrival.switch, arrival.port)
    onward = [peer for port in network.ports.values() if port.stub and port.id != at for peer in port.peers]
    reason = "another application's rules, which are not followed, take it across this area"
    hop = Hop(area=at.area, switch=at.switch, in_port=at.port, out_port=None, reason=reason)
    if not onward:
        return Leg(lost=Loss(area=at.area, switch=at.switch, reason="no link leads on to another area"))
    return Leg(hops=[hop], onward=onward, frame=arrival.frame)


async def _run(network: Network, at: PortId, frame: bytes, down: set[End]) -> Outcome:
    tables = FlowTables()
    addresses = {"eth_dst": int.from_bytes(frame[:6]), "eth_src": int.from_bytes(frame[6:12])}
    async for rule in sliced(list(network.installed_rules(at.switch))):
        # One that the model cannot run is someone else's under our cookie, and about to be removed.
        if not _is_for_another_host(rule, addresses) and not objection(rule):
            tables.add(rule)
    live = network.ports.keys() - down
    return tables.run(frame, at.port, lambda port: (at.switch, port) in live)


def _is_for_another_host(rule: Rule, addresses: dict[str, int]) -> bool:
    """Most rules of a large switch are, and none of ours changes a host's frame's addresses."""
    for name, wanted in rule.match:
        if name in addresses and isinstance(wanted, int) and wanted != addresses[name]:
            return True
    return False


def _listed(ports: list[int]) -> str:
    return " and ".join(map(str, dict.fromkeys(ports)))


def _is_home(port: Port, host: Host) -> bool:
    return port.border == host.segment if host.segment else port.id == (host.area, host.switch, host.port)


def _name(rule: Rule) -> str:
    return _RULES.get(cause_of(rule.cookie), f"the rule with the cookie {rule.cookie:#x}")


def _whereto(network: Network, port: Port, frame: bytes) -> str:
    if port.kind is PortKind.SEGMENT:
        return "across a bridged segment"
    if port.kind is not PortKind.INTERIOR:
        return f"over a peering link to area {port.peers[0].area}"
    if frame[14] & _LANE_BIT:
        return f"to switch {port.peers[0].switch}"
    label = int.from_bytes(frame[14:16]) & LABEL_MASK
    owner = next((dpid for dpid, switch in network.switches.items() if switch.label == label), None)
    return f"on under the unknown label {label}" if owner is None else f"towards switch {owner}"


def _why_it_ends(outcome: Outcome) -> str:
    if outcome.outputs:
        rule = next(rule for rule in reversed(outcome.hits) if rule.cookie == outcome.outputs[-1].cookie)
        if cause_of(rule.cookie) is Cause.LOOKUP:
            return "no route is installed, so it would go to the controller, which looks for one"
        return f"it would go to the controller, by {_name(rule)}"
    if outcome.avoided:
        return f"port {_listed(outcome.avoided)} is down, and there is no detour left"
    if outcome.missed is not None:
        return f"no rule in table {outcome.missed} matches, so it is dropped"
    rule = outcome.hits[-1]
    return f"dropped by {_name(rule)} (table {rule.table}, priority {rule.priority})"
