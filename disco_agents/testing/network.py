"""Real nodes and model switches for plain, synchronous tests."""

import asyncio
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import httpx
from prometheus_client import CollectorRegistry

from disco_agents.api.routes import create_app
from disco_agents.messenger.agent import Agent
from disco_agents.schemas.topology import AreaSpec, HostSpec, LinkSpec, SwitchSpec, Topology
from disco_agents.sim.clock import VirtualLoop
from disco_agents.sim.simulation import Simulation

_SWITCHES = ("a1", "a2", "b1", "b2", "c1", "c2")
_RATE = 100_000_000


def _ring(rooter: bool) -> Topology:
    areas = [AreaSpec(name, "root" if rooter else None) for name in "abc"]
    return Topology(
        areas=(*areas, *([AreaSpec("root")] if rooter else [])),
        switches=tuple(SwitchSpec(name, name[0], dpid) for dpid, name in enumerate(_SWITCHES, 1)),
        links=tuple(LinkSpec(_SWITCHES[at - 1], name, rate=_RATE) for at, name in enumerate(_SWITCHES)),
        hosts=tuple(
            HostSpec(f"h{number}", name, f"02:00:00:00:00:{number:02x}", (f"10.0.0.{number}/8",))
            for number, name in enumerate(_SWITCHES, 1)
        ),
    )


class SimulatedNetwork:
    """The areas a, b and c on the ring a1-a2-b1-b2-c1-c2, with the hosts h1 to h6 in that order.

    Time is virtual, and passes only inside these methods. Each fails the test if an agent had an error.
    """

    def __init__(self, *, rooter: bool = False, federation: bool = False) -> None:
        self._runner = asyncio.Runner(loop_factory=VirtualLoop)
        try:
            self._sim = self._runner.run(self._build(rooter, federation))
        except BaseException:
            self._runner.close()
            raise
        self._errors: dict[tuple[str, str], int] = {}

    def close(self) -> None:
        with self._runner:
            self._runner.run(self._sim.stop())

    def load(
        self,
        name: str,
        agent: type[Agent],
        settings: Mapping[str, Any] | None = None,
        areas: Iterable[str] = ("a", "b", "c"),
    ) -> None:
        """As `disco agent load`, or `reload` where it runs."""

        async def fetch() -> type[Agent]:
            return agent

        for area in areas:
            agents = self._sim.nodes[area].agents
            self.call(agents.load, name, fetch, settings or {}, agents.get(name) is not None)

    def unload(self, name: str, areas: Iterable[str] = ("a", "b", "c")) -> None:
        for area in areas:
            self.call(self._sim.nodes[area].agents.unload, name)

    def agent(self, area: str, name: str) -> Any:
        """The running agent. Read its attributes freely, but use its methods through `call`."""
        if (agent := self._sim.nodes[area].agents.get(name)) is None:
            raise LookupError(f"the agent {name} does not run in area {area}")
        return agent

    def call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Runs a function or coroutine function on the nodes' loop, and lets the network come to rest."""

        async def run() -> Any:
            result = function(*arguments, **options)
            if inspect.isawaitable(result):
                result = await result
            await self._sim.converge(quiet=0.2)
            return result

        result = self._runner.run(run())
        self._check_agents()
        return result

    def http(self, area: str, method: str, path: str, json: Any = None) -> httpx.Response:
        """A request to an area's API."""

        async def ask() -> httpx.Response:
            transport = httpx.ASGITransport(create_app(self._sim.nodes[area]))
            async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
                return await client.request(method, path, json=json)

        response: httpx.Response = self.call(ask)
        return response

    def metric(self, area: str, name: str, **labels: str) -> float | None:
        """One sample, by its full name."""
        registry: CollectorRegistry = self._sim.nodes[area].metrics
        value: float | None = self.call(registry.get_sample_value, name, labels)
        return value

    def ping(self, src: str, dst: str) -> bool:
        return bool(self.call(self._sim.ping, src, dst))

    def cut(self, one: str, other: str) -> None:
        """The link between two switches."""
        self.call(self._sim.cut, one, other)

    def repair(self, one: str, other: str) -> None:
        self.call(self._sim.repair, one, other)

    def wait(self, seconds: float) -> None:
        self.call(asyncio.sleep, seconds)

    @staticmethod
    async def _build(rooter: bool, federation: bool) -> Simulation:
        return await Simulation(_ring(rooter), federation=federation).__aenter__()

    def _check_agents(self) -> None:
        views = {(area, v.name): v for area, node in self._sim.nodes.items() for v in node.agents.views()}
        known, self._errors = self._errors, {place: view.errors for place, view in views.items()}
        for (area, name), view in views.items():
            if view.errors > known.get((area, name), 0):
                raise AssertionError(f"the agent {name} had an error in area {area}: {view.last_error}")
