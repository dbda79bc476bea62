"""A large node on a real clock, and a measure of the work that its loop does in one turn."""

import asyncio
import sys
from contextlib import asynccontextmanager, contextmanager
from ipaddress import IPv4Address

from disco_agents.api.server import ApiServer
from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.network.origin import Origin
from disco_agents.network.ports import Port, PortId, PortKind, Switch
from disco_agents.network.quality import HeardTransit
from disco_agents.node import Node
from disco_agents.openflow.host_rules import home_rules
from disco_agents.schemas.monitoring import Transit
from disco_agents.schemas.paths import Binding, Host
from tests.bus.rig import make_config

FAR = Origin("far", inside=False, peer=True)


def far_host(number):
    mac = "02:fa:" + (number * 2654435761 % 2**32).to_bytes(4).hex(":")
    address = Binding(vlan=number % 2, ip=str(IPv4Address("10.128.0.0") + number))
    return Host(mac=mac, area="far", switch=1, port=1 + number % 48, addresses=(address,))


def fill(network, hosts):
    """With a tenth as many ports, each the end of a link, and as many rows of transit figures."""
    for host in map(far_host, range(hosts)):
        network.hosts.set(FAR, host.mac, host)
    for port in range(hosts // 20):
        ends = PortId("a", 1, port), PortId("a", 2, port)
        for near, far in (ends, ends[::-1]):
            network.ports[near.end] = Port(near, PortKind.INTERIOR, (far,))
    borders = [f"border {number}" for number in range(int((hosts / 10) ** 0.5))]
    table = [[1] * len(borders)] * len(borders)
    network.quality.transit["far"] = HeardTransit(0, Transit(borders=borders, bandwidth=table, latency=table))


def add_large_switch(network, hosts):
    """With rules for so many hosts. Returns the addresses of two that are on it."""
    rules = [rule for number in range(hosts) for rule in home_rules(far_host(number))]
    network.switches[1], network.installed_rules = Switch(label=1), lambda _: rules
    own = [Host(mac=f"02:00:00:00:00:0{port}", area="a", switch=1, port=port) for port in (1, 2)]
    for host in own:
        network.hosts.set(network.own, host.mac, host)
    return [host.mac for host in own]


@asynccontextmanager
async def large_node(hosts, **agents):
    """It runs only the agents that answer readers, and those given, so that all its work is for them."""
    config = make_config("a", api={"listen": "127.0.0.1:0"}, agents=["reservation"])
    node = Node(config, MemoryDriver(config, MemoryBus()))
    fill(node.network, hosts)
    await node.start()
    for name, agent in agents.items():
        await node.agents.load(name, lambda agent=agent: asyncio.sleep(0, agent), {})
    server = ApiServer(node)
    await server.start()
    try:
        yield node, server
    finally:
        await server.stop()
        await node.stop()


@contextmanager
def calls_by_turn():
    """How many functions this thread calls in each turn of its loop."""
    turns = [0]

    def count(frame, event, _):
        if event == "call":
            turns[-1] += 1
            if frame.f_code is asyncio.BaseEventLoop._run_once.__code__:
                turns.append(0)

    sys.setprofile(count)
    try:
        yield turns
    finally:
        sys.setprofile(None)
