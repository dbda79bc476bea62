"""The data plane of a lab: switches, bridges, hosts and the cables between them."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import TypeVar

from disco_agents.lab import holder
from disco_agents.lab.backoff import set_controllers
from disco_agents.lab.cables import PANEL, Cable, End, Panel
from disco_agents.lab.errors import LabError
from disco_agents.lab.ovs import OpenVSwitch
from disco_agents.lab.sandbox import Sandbox, require
from disco_agents.schemas.fields import Address
from disco_agents.schemas.topology import HostSpec, Topology

T = TypeVar("T")

HOST_INTERFACE = "eth0"
_NO_IPV6 = {"net/ipv6/conf/default/disable_ipv6": "1"}
_PLAIN_BRIDGES = {f"net/bridge/bridge-nf-call-{kind}tables": "0" for kind in ("ip", "ip6", "arp")}
_HOST_SETTINGS = {
    "net/ipv6/conf/default/accept_dad": "0",
    "net/ipv6/conf/default/router_solicitations": "0",
    "net/ipv4/ping_group_range": "0 0",
    "net/ipv4/icmp_echo_ignore_broadcasts": "0",
}


def look_up(kind: str, name: str, known: Mapping[str, T]) -> T:
    if name not in known:
        raise LabError(f"The lab has no {kind} {name!r}. Choose from: {', '.join(known) or 'none'}.")
    return known[name]


class Network:
    def __init__(self, sandbox: Sandbox, topology: Topology, mtu: int) -> None:
        require(ethtool=["ethtool"])
        self.hosts: dict[str, HostSpec] = {}
        self.ovs = OpenVSwitch(sandbox)
        self.panel = Panel(sandbox, mtu)
        self._sandbox = sandbox
        self._topology = topology
        self._mtu = mtu
        self._namespaces: dict[str, str] = {}
        nodes = [*(switch.name for switch in topology.switches), *topology.bridges]
        self._devices = {name: _device_name(name, index) for index, name in enumerate(nodes)}
        self._last_port = dict.fromkeys(nodes, 0)
        # The kernel reports a lost carrier at once only if the halves of a veth differ in index.
        self._indexes = count(1_000_000, 2)
        self.links = [
            Cable(self._next_end(link.a), self._next_end(link.b), link.rate, link.delay)
            for link in topology.links
        ]
        """The cables of the topology's links, in their order."""

    def build(self, controllers: Mapping[str, Sequence[Address]], hosts: Sequence[HostSpec]) -> None:
        """`controllers` gives the addresses that each area's switches connect to."""
        self._sandbox.call(holder.set_sysctls, None, _NO_IPV6 | _PLAIN_BRIDGES)
        self.ovs.start()
        bridges = [
            f"link add name {self.device(name)} up type bridge stp_state 0 mcast_snooping 0"
            for name in self._topology.bridges
        ]
        self._sandbox.batch("ip", [f"netns add {PANEL}", *bridges])
        self._sandbox.call(holder.set_sysctls, PANEL, _NO_IPV6)
        switches = {self.device(switch.name): switch for switch in self._topology.switches}
        commands = [
            word for name, spec in switches.items() for word in self.ovs.bridge_commands(name, spec.dpid)
        ]
        self._add(self.links, hosts, commands)
        for link, cable in zip(self._topology.links, self.links, strict=True):
            if link.bfd:
                self.set_bfd(cable, link.bfd)
        if switches:
            addresses = {name: controllers[spec.area] for name, spec in switches.items()}
            set_controllers(self._sandbox, self.ovs, addresses)

    def add_host(self, host: HostSpec) -> None:
        if host.name in self.hosts or host.name in self._devices:
            raise LabError(f"The name {host.name!r} is taken. Choose another.")
        self._add([], [host], [])

    def add_port(self, node: str) -> End:
        """A new port, with a carrier but no cable."""
        end = self._next_end(node)
        self._make_ports([end], [])
        self.panel.set_carrier([end], True)
        return end

    def set_bfd(self, cable: Cable, interval: float | None) -> None:
        """On the switches at both ends. None turns it off."""
        timers = ",".join(f"{name}={round((interval or 0) * 1000)}" for name in ("min_tx", "min_rx"))
        setting = f"bfd={{enable=true,{timers}}}" if interval else "bfd={}"
        ends = (self.locate(end)[1] for end in (cable.a, cable.b))
        self.ovs.apply([word for name in ends for word in ("--", "set", "interface", name, setting)])

    def replug(self, cable: Cable, old: End, new: End, keep_carrier: bool) -> Cable:
        a, b = (new if end == old else end for end in (cable.a, cable.b))
        moved = Cable(a, b, cable.rate, cable.delay)
        if not keep_carrier:
            self.panel.set_carrier([old], False)
        self.panel.unplug(cable)
        self.panel.plug(moved)
        if moved.a.node in self.hosts:
            self.hosts[moved.a.node] = replace(self.hosts[moved.a.node], at=moved.b.node)
        return moved

    def device(self, node: str) -> str:
        """What Open vSwitch or the kernel calls a switch or bridge."""
        return look_up("switch or bridge", node, self._devices)

    def namespace(self, host: str) -> str:
        return look_up("host", host, self._namespaces)

    def locate(self, end: End) -> tuple[str | None, str]:
        """The namespace and interface of a port."""
        if end.node in self._namespaces:
            return self._namespaces[end.node], HOST_INTERFACE
        return None, f"{self.device(end.node)}-{end.port}"

    def close(self) -> None:
        """Empties the sandbox for the next network. Deleting by group is quick, and done on return."""
        self.panel.close()
        self.ovs.stop()
        links = json.loads(self._sandbox.run(["ip", "-json", "link"]).stdout)
        made = [link["ifname"] for link in links if link["link_type"] == "ether"]
        if made:
            self._sandbox.batch(
                "ip", [*(f"link set dev {name} group 1" for name in made), "link del group 1"]
            )
        self._sandbox.run(["ip", "-all", "netns", "del"])

    def _next_end(self, node: str) -> End:
        self._last_port[node] = look_up("switch or bridge", node, self._last_port) + 1
        return End(node, self._last_port[node])

    def _add(self, links: Sequence[Cable], hosts: Sequence[HostSpec], ovs_commands: list[str]) -> None:
        cables = [*links, *(Cable(End(host.name), self._next_end(host.at)) for host in hosts)]
        for host in hosts:
            self.hosts[host.name] = host
            self._namespaces[host.name] = f"host{len(self.hosts)}"
        self._sandbox.batch("ip", [f"netns add {self.namespace(host.name)}" for host in hosts])
        for host in hosts:
            silent = not any(":" in address for address in host.addresses)
            settings = _HOST_SETTINGS | (_NO_IPV6 if silent else {})
            self._sandbox.call(holder.set_sysctls, self.namespace(host.name), settings)
        self._make_ports([end for cable in cables for end in (cable.a, cable.b)], ovs_commands)
        self.panel.plug(*cables)
        for host in hosts:
            self._configure(host)

    def _make_ports(self, ends: Iterable[End], ovs_commands: list[str]) -> None:
        veths, queues = [], []
        for end in ends:
            index = next(self._indexes)
            jack = self.panel.jacks[end] = f"jack{index}"
            namespace, interface = self.locate(end)
            if namespace:
                place = f"netns {namespace} address {self.hosts[end.node].mac}"
            elif end.node in self._topology.bridges:
                place = f"up master {self.device(end.node)}"
            else:
                place = "up"
                ovs_commands += self.ovs.port_commands(self.device(end.node), end.port, interface)
            veths.append(
                f"link add name {interface} index {index} mtu {self._mtu} {place} type veth "
                f"peer name {jack} index {index + 1} mtu {self._mtu + 8} netns {PANEL}"
            )
            queues.append(f"qdisc add dev {jack} ingress")
        self._sandbox.batch("ip", veths)
        self._sandbox.batch("tc", queues, PANEL)
        if ovs_commands:
            self.ovs.apply(ovs_commands)

    def _configure(self, host: HostSpec) -> None:
        namespace = self.namespace(host.name)
        # The userspace datapath would pass on frames whose checksum was left to the hardware.
        self._sandbox.run(["ethtool", "-K", HOST_INTERFACE, "tx", "off"], namespace)
        lines = ["link set lo up", f"link set {HOST_INTERFACE} up"]
        lines += [
            f"address add {address} dev {HOST_INTERFACE} {'nodad' if ':' in address else 'broadcast +'}"
            for address in host.addresses
        ]
        self._sandbox.batch("ip", [*lines, f"route add default dev {HOST_INTERFACE}"], namespace)


def _device_name(node: str, index: int) -> str:
    """Interface names have 15 characters, port number included."""
    return node if re.fullmatch(r"[A-Za-z]\w{0,9}", node, re.ASCII) and node != "lo" else f"node.{index}"
