"""Faucet's event socket, played by a server of the test's own, on the real clock."""

import asyncio
import json

import pytest

from disco_agents.network.model import Network
from disco_agents.openflow.datapath import PortInfo, Source
from disco_agents.openflow.hosted import HostedSwitches
from disco_agents.schemas.config import Config

FIRST, SECOND = "02:00:00:00:00:01", "02:00:00:00:00:02"


class Switch:
    """It sends no packet-in, so that all news comes from the socket or the rules."""

    id, address = 1, "test"

    def __init__(self):
        self.ports = {number: PortInfo(number, f"port{number}", True, 0) for number in (1, 2)}
        self.sources, self.readings = [], 0

    def send_frame(self, *_):
        pass

    async def read_sources(self):
        self.readings += 1
        return self.sources


class Rig:
    def __init__(self, path):
        self.path, self.clients = path, asyncio.Queue()
        settings = {
            "area": "f",
            "secret": "long enough",
            "forwarding": "host",
            "hosts": {"faucet_events": path},
        }
        self.network, self.switch = Network("f"), Switch()
        self.switches = HostedSwitches(Config.model_validate(settings), self.network, lambda: None)
        self.switches.connected(self.switch)

    async def listen(self):
        return await asyncio.start_unix_server(lambda _, writer: self.clients.put_nowait(writer), self.path)

    async def until(self, condition):
        async with asyncio.timeout(20):
            while not condition():
                await asyncio.sleep(0.02)

    def hosts(self):
        return {host.mac: (host.port, [bound.ip for bound in host.addresses]) for host in self.network.hosts}

    def problem(self):
        return " ".join(self.switches.problems())


@pytest.fixture
async def rig(tmp_path):
    rig = Rig(tmp_path / "events")
    yield rig
    await rig.switches.stop()


def event(number, kind, mac, port, **details):
    body = {"port_no": port, "vid": 100, "eth_src": mac} | details
    return json.dumps({"version": 1, "event_id": number, "dp_id": 1, kind: body}).encode() + b"\n"


async def test_events_are_a_source_of_hosts_and_bad_ones_are_passed_over(rig):
    async with await rig.listen():
        client = await rig.clients.get()
        client.write(b"not JSON\n[]\n" + event(0, "L2_LEARN", "no address", 1))
        client.write(event(1, "L2_LEARN", FIRST, 1, eth_type=0x0806, l3_src_ip="10.0.0.1"))
        client.write(event(2, "L2_LEARN", SECOND, 2, eth_type=0x0800, l3_src_ip="198.51.100.7"))
        client.write(event(3, "L2_LEARN", "ff:ff:ff:ff:ff:ff", 2, eth_type=0x0806, l3_src_ip="None"))
        await rig.until(lambda: rig.hosts() == {FIRST: (1, ["10.0.0.1"]), SECOND: (2, [])})
        client.write(event(4, "L2_EXPIRE", FIRST, 1) + event(5, "L3_LEARN", SECOND, 2, l3_src_ip="10.0.0.2"))
        await rig.until(lambda: rig.hosts() == {SECOND: (2, ["10.0.0.2"])})
        assert (rig.network.counters["faucet_events_invalid"], rig.network.counters["faucet_event_gaps"]) == (
            3,
            0,
        )
        client.close()


async def test_after_a_missing_socket_a_taken_one_and_a_gap_we_catch_up(rig):
    await rig.until(lambda: "FAUCET_EVENT_SOCK" in rig.problem())
    async with await rig.listen():
        (await rig.clients.get()).close()
        await rig.until(lambda: "serves one client" in rig.problem())
        rig.switch.sources = [Source(1, FIRST, 100, expires=True), Source(2, SECOND, 0, expires=False)]
        client = await rig.clients.get()
        await rig.until(lambda: rig.hosts() == {FIRST: (1, [])} and not rig.problem())

        await asyncio.sleep(1.1)  # A younger sighting would be spared: its rule might be on its way.
        rig.switch.sources = [Source(2, SECOND, 100, expires=True)]
        client.write(event(7, "PORT_CHANGE", FIRST, 1) + event(10, "PORT_CHANGE", FIRST, 1))
        await rig.until(lambda: rig.hosts() == {SECOND: (2, [])})
        assert rig.network.counters["faucet_event_gaps"] == 1
        client.close()
