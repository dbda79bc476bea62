"""What a misbehaving host sends."""

import asyncio
from contextlib import asynccontextmanager
from ipaddress import IPv4Address
from itertools import count

from disco_agents.messenger import mlldp
from disco_agents.sim.packets import ARP_REQUEST, BROADCAST, EXPERIMENT, Arp, Ethernet, Packet


def made_up(number):
    return b"\x06\x00" + number.to_bytes(4)


def spray(host, number):
    """A frame from a new address."""
    return bytes(Ethernet(BROADCAST, made_up(number), None, Packet(EXPERIMENT, bytes(46))))


def scan(host, number):
    target = IPv4Address("10.9.0.0") + number % 65536
    return host.frame(BROADCAST, Arp(ARP_REQUEST, host.mac_bytes, host.address(), bytes(6), target).pack())


def unknown_destinations(host, number):
    return host.frame(made_up(number), Packet(EXPERIMENT, bytes(46)))


def unicast_arp(host, number):
    return host.frame(
        made_up(0), Arp(ARP_REQUEST, host.mac_bytes, host.address(), bytes(6), host.address()).pack()
    )


def forged_probes(host, number):
    return mlldp.encode(mlldp.Probe("x", 1, 1, number.to_bytes(8)), host.mac_bytes, "x-1", b"a guess")


def burst(sim, name, kind, frames, first=0):
    for number in range(first, first + frames):
        sim.send(name, kind(sim.hosts[name], number))


@asynccontextmanager
async def flooding(sim, name, kind, rate):
    async def send():
        for turn in count():
            burst(sim, name, kind, rate // 100, first=turn * (rate // 100))
            await asyncio.sleep(0.01)

    task = asyncio.create_task(send())
    try:
        yield
    finally:
        task.cancel()
