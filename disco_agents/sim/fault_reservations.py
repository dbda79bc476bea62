"""What must hold of reservations in a simulation, judged by the cables and the switches' own tables."""

from collections import Counter

from disco_agents.agents.reservation import Reservation
from disco_agents.openflow.rules import Cause, cause_of
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.wire import Port


def agents(sim: Simulation) -> dict[str, Reservation]:
    found = {area: node.agents.get("reservation") for area, node in sim.nodes.items()}
    return {area: agent for area, agent in found.items() if isinstance(agent, Reservation)}


def overbooked(sim: Simulation) -> list[str]:
    """Adds up the legs that areas hold, without their ledgers."""
    switches = {switch.dpid: switch for switch in sim.switches.values()}
    booked: Counter[Port] = Counter()
    for agent in agents(sim).values():
        flows: dict[tuple[Port, str, bool], int] = {}
        for hold in agent.holds.holds.values():
            flow = hold.booking.flow
            for dpid, number in hold.hops:
                key = switches[dpid].ports[number], flow.service, flow.reverse
                flows[key] = max(flows.get(key, 0), flow.bandwidth)
        for (port, _, _), bandwidth in flows.items():
            booked[port] += bandwidth
    return excesses(sim, booked)


def excesses(sim: Simulation, booked: Counter[Port]) -> list[str]:
    share = sim.config(sim.topology.areas[0].name).reservations.reservable
    return [
        f"{port} has {bandwidth} bit/s booked, of {port.cable.rate}"
        for port, bandwidth in booked.items()
        if port.cable and port.cable.rate and bandwidth > round(share * port.cable.rate)
    ]


def leftovers(sim: Simulation) -> list[str]:
    """All that remains of any reservation."""
    found = []
    for area, agent in agents(sim).items():
        lanes = agent.network.lanes
        kinds = {
            "legs": agent.holds.holds,
            "ledger entries": agent.links.ledger.ends() or lanes.reserved,
            "labels": lanes.by_label,
            "stored records": [kind for kind, _, _ in agent.network.store.items() if "reservation" in kind],
        }
        found += [f"{area} has {what}" for what, remains in kinds.items() if remains]
    for name, switch in sim.switches.items():
        if any(rule.meter or cause_of(rule.cookie) in (Cause.LANE, Cause.SELECT) for rule in switch.tables):
            found.append(f"{name} has meters or rules for lanes")
    return found
