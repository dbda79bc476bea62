"""The tour on the simulator: what examples/tour.yaml shows on real switches."""

import asyncio
import math
from collections.abc import Callable
from itertools import permutations

from disco_agents.agents.reservation import Reservation
from disco_agents.api.server import ApiServer
from disco_agents.schemas.lab import LabFile
from disco_agents.schemas.reservations import ReservationRequest
from disco_agents.sim.simulation import Simulation
from disco_agents.sim.wire import SimulationError

_INTERIOR = ("a1 a2", "a2 a3", "a3 a1", "b1 b2", "b2 b3", "b3 b1", "c1 c2", "c2 c3", "c3 c1")
_PEERINGS = ("a2 b1", "b2 c1", "c2 a1")
_SWITCHES = [f"{area}{number}" for area in "abc" for number in (1, 2, 3)]
NETWORK = LabFile.model_validate(
    {
        "areas": {
            area: {"switches": _SWITCHES[at : at + 3], "parent": "core", "instances": 1 + (area == "b")}
            for area, at in zip("abc", (0, 3, 6), strict=True)
        }
        | {"core": {}},
        "datapath_ids": {"c1": 2**53 + 1, "c2": 2**63, "c3": 2**64 - 1},
        "links": [{"between": pair.split(), "rate": "1G"} for pair in _INTERIOR]
        + [{"between": pair.split(), "rate": "100M", "delay": "2ms"} for pair in _PEERINGS],
        "hosts": {f"h{number}": switch for number, switch in enumerate(_SWITCHES, 1)},
    }
).topology()
_FLOWS = (("h3", "h6", 62e6), ("h9", "h3", 25e6), ("h1", "h2", 300e6), ("h5", "h7", 40e6))
_PAUSE = 2.0
_STEP = 0.001


async def play(sim: Simulation, servers: dict[str, ApiServer]) -> None:
    """Raises SimulationError if the network does not do what is shown."""
    print("\nThe controllers find their links and each other")
    ends = sum(1 + (pair in _PEERINGS) for pair in (*_INTERIOR, *_PEERINGS))
    took = await _time(lambda: sum(len(node.report.links()) for node in sim.nodes.values()) == ends, 0.02)
    _say(f"{len(NETWORK.links)} links in 3 areas found after {took:.2f} s")
    await sim.converge()

    print("\nEvery host pings every other")
    answers = await asyncio.gather(*(sim.ping(*pair) for pair in permutations(sim.hosts, 2)))
    _say(f"{sum(answers)} of {len(answers)} pairs answer", all(answers))
    traffic = asyncio.create_task(carry_traffic(sim))
    try:
        for scene in (_cut, _take_over, _reserve, _move):
            await asyncio.sleep(_PAUSE)
            await scene(sim, servers)
    finally:
        traffic.cancel()


async def _cut(sim: Simulation, _: object) -> None:
    print("\nA link between two areas is cut")
    before = _path(sim, "h3", "h6")
    losses = await _lost_during(sim, "h3", "h6", lambda: sim.cut("a2", "b1"))
    _say(f"h3 > h6 went {before}, and now goes {_path(sim, 'h3', 'h6')}; {losses}")
    await asyncio.sleep(_PAUSE)
    sim.repair("a2", "b1")


async def _take_over(sim: Simulation, servers: dict[str, ApiServer]) -> None:
    print("\nThe leader of area b is killed")
    leader = sim.leader("b") or ""
    await servers[leader].stop()
    pings = asyncio.create_task(_lost_during(sim, "h3", "h6", lambda: None))
    await sim.kill_node(leader)
    took = await _time(lambda: sim.leader("b") and sim.nodes["b"].report.status().state == "running")
    _say(f"{sim.leader('b')} runs the area after {took * 1000:.0f} ms; {await pings}")


async def _reserve(sim: Simulation, _: object) -> None:
    print("\n30 Mbit/s are reserved from h3 to h6")
    agent, clock = sim.nodes["a"].agents.get("reservation"), asyncio.get_running_loop().time
    assert isinstance(agent, Reservation)
    began, (src, dst) = clock(), (str(sim.hosts[name].address()) for name in ("h3", "h6"))
    view = await agent.desk.add(ReservationRequest(src=src, dst=dst, bandwidth=30_000_000))
    took = (clock() - began) * 1000
    _say(f"{view.id} is in the switches of areas {', '.join(view.path)} after {took:.0f} ms", view.enforced)


async def _move(sim: Simulation, _: object) -> None:
    print("\nHost h8 moves from area c to area b")
    sim.move_host("h8", "b2")
    sim.hosts["h8"].announce()
    took = await _time(lambda: sim.walk("h1", "h8"))
    _say(f"h1 reaches it again after {took * 1000:.0f} ms, by {_path(sim, 'h1', 'h8')}")


async def carry_traffic(sim: Simulation) -> None:
    """Gives the map some load. No frames are sent: bytes are counted along the paths that the rules give."""
    period, clock = 0.25, asyncio.get_running_loop().time
    while True:
        await asyncio.sleep(period)
        for index, (src, dst, rate) in enumerate(_FLOWS):
            size = round(rate * (1 + 0.15 * math.sin(clock() / 5 + index)) * period / 8)
            for port in sim.follow(src, dst).arrivals or ():
                port.rx_bytes += size
                if sender := port.peer:
                    sender.tx_bytes += size


async def _lost_during(sim: Simulation, src: str, dst: str, change: Callable[[], None]) -> str:
    pings = []
    for number in range(200):
        if number == 10:
            change()
        pings.append(asyncio.create_task(sim.ping(src, dst)))
        await asyncio.sleep(5 * _STEP)
    answers = await asyncio.gather(*pings)
    if not answers[-1]:
        raise SimulationError(f"{src} no longer reaches {dst}")
    return f"{answers.count(False)} of {len(answers)} pings lost, at one every 5 ms"


async def _time(done: Callable[[], object], step: float = _STEP) -> float:
    clock = asyncio.get_running_loop().time
    began = clock()
    while not done():
        if clock() - began > 20:
            raise SimulationError("nothing happened for 20 s")
        await asyncio.sleep(step)
    return clock() - began


def _path(sim: Simulation, src: str, dst: str) -> str:
    return " ".join(sim.walk(src, dst) or ["nowhere"])


def _say(text: str, holds: bool = True) -> None:
    if not holds:
        raise SimulationError(text)
    print(f"  {text}", flush=True)
