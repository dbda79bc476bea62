"""An operator who makes reservations while faults happen, and what must hold of them."""

from collections import Counter
from collections.abc import Awaitable, Collection
from contextlib import suppress
from datetime import timedelta
from itertools import groupby
from random import Random

from disco_agents.agents import reservation_holds, reservation_owner
from disco_agents.agents.reservation import Reservation
from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.agents.reservation_service import Stored
from disco_agents.network import wall_clock
from disco_agents.openflow.rules import Cause, cause_of
from disco_agents.schemas.reservations import ReservationChange, ReservationRequest
from disco_agents.sim.fault_stores import LIFETIME, Promises
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.wire import Port

LINK_RATE = 20_000_000
_BANDWIDTHS = (3_000_000, 8_000_000, 12_000_000, 18_000_000)


def agents(sim: Simulation) -> dict[str, Reservation]:
    found = {area: node.agents.get("reservation") for area, node in sim.nodes.items()}
    return {area: agent for area, agent in found.items() if isinstance(agent, Reservation)}


def operate(sim: Simulation, rng: Random, promises: Promises | None = None) -> str | None:
    """Sends one request to any node. It is not waited for, so the next fault can strike half-way."""
    running = {area: agent for area, agent in agents(sim).items() if not sim.frozen(area)}
    if not running:
        return None
    area, bandwidth, priority = rng.choice(list(running)), rng.choice(_BANDWIDTHS), rng.randrange(3)
    desk, terms = running[area].desk, f"{bandwidth} bit/s at priority {priority}"
    names = [name for agent in running.values() for name in agent.owner.services]
    name: str | None = None
    wanted: int | None = bandwidth
    if not names or (chance := rng.random()) < 0.7:
        (src, dst), two_way = rng.sample(list(sim.hosts.values()), 2), rng.random() < 0.3
        until = wall_clock.now() + timedelta(seconds=LIFETIME) if promises else None
        request = ReservationRequest(
            src=src.mac, dst=dst.mac, bandwidth=bandwidth, priority=priority, two_way=two_way, until=until
        )
        work, what = (
            desk.add(request),
            f"reserve {terms} from {src.name} to {dst.name}{' and back' * two_way}",
        )
    elif (name := rng.choice(names)) and chance < 0.85:
        change = ReservationChange(bandwidth=bandwidth, priority=priority)
        work, what = desk.update(name, change), f"change {name} to {terms}"
    else:
        work, what, wanted = desk.delete(name), f"delete {name}", None
    asking = promises.follow(sim, work, name, wanted) if promises else _whatever_the_answer(work)
    running[area].spawn(asking).add_done_callback(lambda _: work.close())
    return f"{area} is asked to {what}"


async def _whatever_the_answer(request: Awaitable[object]) -> None:
    with suppress(ReservationError):
        await request


def unkept(sim: Simulation) -> list[str]:
    """Walks the frames of each service that is shown as enforced, and adds up what they may load."""
    hosts, found = {host.mac: name for name, host in sim.hosts.items()}, []
    loads: Counter[Port] = Counter()
    for agent in agents(sim).values():
        for service in agent.owner.services.values():
            view, ends = (
                agent.owner.view(service),
                [hosts[service.stored.source], hosts[service.stored.destination]],
            )
            for promised, (src, dst) in ((view.path, ends), (view.return_path, ends[::-1])):
                # A node cannot tell a lone switch's death from the loss of its control channel.
                if not (view.enforced and promised and sim.hosts[src].nic.up and sim.hosts[dst].nic.up):
                    continue
                walk = sim.follow(src, dst)
                areas = [area for area, _ in groupby(sim.switches[name].area for name in walk.path or ())]
                if areas != promised:
                    found.append(f"{view.id} is shown by {promised}, and its frames go by {areas}")
                loads.update({port.peer: view.bandwidth for port in walk.arrivals or () if port.peer})
    return found + _excesses(sim, loads)


async def delete_all(sim: Simulation) -> bool:
    """Returns whether there was anything to delete."""
    owned = [(agent, name) for agent in agents(sim).values() for name in agent.owner.services]
    for agent, name in owned:
        await _whatever_the_answer(agent.desk.delete(name))
    return bool(owned)


def overbooked(sim: Simulation) -> list[str]:
    """Adds up the legs that areas hold, without their ledgers."""
    switches = {switch.dpid: switch for switch in sim.switches.values()}
    found = []
    for agent in agents(sim).values():
        booked: Counter[Port] = Counter()
        flows: dict[tuple[Port, str, bool], int] = {}
        for hold in agent.holds.booked():
            flow = hold.booking.flow
            for dpid, number in hold.hops:
                key = switches[dpid].ports[number], flow.service, flow.reverse
                flows[key] = max(flows.get(key, 0), flow.bandwidth)
        for (port, _, _), bandwidth in flows.items():
            booked[port] += bandwidth
        found += _excesses(sim, booked)
    return found


def _excesses(sim: Simulation, booked: Counter[Port]) -> list[str]:
    share = sim.config(sim.topology.areas[0].name).reservations.reservable if booked else 0
    return [
        f"{port} has {bandwidth} bit/s booked, of {port.cable.rate}"
        for port, bandwidth in booked.items()
        if port.cable and port.cable.rate and bandwidth > round(share * port.cable.rate)
    ]


def leftovers(sim: Simulation, excused: Collection[str] = ()) -> list[str]:
    """All that remains of any reservation, outside the `excused` areas."""
    found = []
    for area, agent in agents(sim).items():
        if area in excused:
            continue
        lanes, store = agent.network.lanes, agent.network.store
        services = [each for each in store.read(reservation_owner.KIND, Stored).values() if not each.ended]
        kinds = {
            "legs": agent.holds.holds,
            "ledger entries": agent.links.ledger.ends() or lanes.reserved,
            "labels": lanes.by_label,
            "stored records": services or store.read(reservation_holds.KIND, reservation_holds.Hold),
        }
        found += [f"{area} has {what}" for what, remains in kinds.items() if remains]
    for name, switch in sim.switches.items():
        if switch.area in excused:
            continue
        metered = any(rule.meter and not rule.meter.packets for rule in switch.tables)
        if metered or any(cause_of(rule.cookie) in (Cause.LANE, Cause.SELECT) for rule in switch.tables):
            found.append(f"{name} has meters or rules for lanes")
    return found
