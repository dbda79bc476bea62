import asyncio
from types import SimpleNamespace

import pytest

from disco_agents.api.server import ApiServer
from disco_agents.network.model import Network
from disco_agents.schemas import api
from disco_agents.schemas.config import Config
from disco_agents.schemas.doctor import Finding
from disco_agents.schemas.engineering import Move
from disco_agents.schemas.trace import Trace

AWKWARD_TEXT = "[bold]x[/red] :smile: \x1b[2J"


class Report:
    """A node's reports, with values that are hard to print."""

    def __init__(self):
        self.tracing = asyncio.Event()

    def status(self):
        return api.StatusView(
            area="0.10",
            instance="a1",
            parent=None,
            role="area",
            state="running",
            uptime=12.3,
            broker_connected=False,
            switches=1,
            links=1,
            hosts=2,
            neighbours=1,
            problems=["The broker is down."],
            counters={"bad_probes": 3},
        )

    def areas(self):
        return [api.AreaView(area="b", relation="peer", stale=False, borders=["1:2"], hosts=4)]

    def neighbours(self):
        return [api.NeighbourView(area="b", state="up", links=1, broker=AWKWARD_TEXT, weak=False)]

    def switches(self):
        return []

    def links(self):
        local, remote = api.PortView(area="a", switch=1, port=2), api.PortView(area="b", switch=3, port=4)
        return [api.LinkView(kind="peering", local=local, remote=remote, cost=1, latency_ms=1.23456)]

    def hosts(self):
        return [
            api.HostView(
                mac=f"02:00:00:00:00:0{n}", ips=ips, vlans=[], area="a", switch=1, port=n, mobility=0
            )
            for n, ips in enumerate([["10.0.0.1"], [f"fd00::{n}" for n in range(20)]], 1)
        ]

    def drains(self):
        return [api.Drain(switch=1)]

    def agents(self):
        return [api.AgentView(name="x", state="running", handled=1, errors=0, dropped=0, last_error=None)]

    def ports(self):
        unknown = dict.fromkeys(("capacity", "rx_rate", "tx_rate", "load", "dropped", "errors"))
        return [api.PortStatisticsView(switch=1, port=2, weak=True, raised=[], **unknown)]

    def transit(self):
        return [api.TransitView(area="b", ingress="1:2", egress="3:4", bandwidth=10, latency_ms=1, age=0)]

    host_rows, link_rows, port_rows, transit_rows = hosts, links, ports, transit

    def moves(self):
        where = {"area": "a", "switch": 1, "port": None, "path": (1, 3, 2), "exit": None}
        return [Move(destination="02:00:00:00:00:02", rate=6_000_000, ordered=False, **where)]

    def events(self):
        port = api.PortView(area="a", switch=1, port=2)
        return [api.EventView(age=1, name="busy", state="raised", port=port, value=0.9)]

    async def trace(self, src, dst, down):
        if src == "10.0.0.2":
            self.tracing.set()
            await asyncio.Event().wait()
        if src != "10.0.0.1":
            raise ValueError(f"No host has the address {src}.")
        return Trace(src=src, dst=dst, delivered=True, hops=[])

    async def doctor(self):
        return [Finding(check="bus", ok=True, detail="connected")]


class StandIn(SimpleNamespace):
    """Unlike its base, it can be referred to weakly."""


def node_at(listen):
    config = Config.model_validate({"area": "a", "secret": "s", "api": {"listen": listen}})
    return StandIn(config=config, network=Network("a"), report=Report())


@pytest.fixture
def node():
    return node_at("127.0.0.1:0")


@pytest.fixture
async def server(node):
    server = ApiServer(node)
    await server.start()
    yield server
    await server.stop()
