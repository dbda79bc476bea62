"""A whole test network on real Open vSwitch and RabbitMQ, worked from an ordinary process."""

import secrets
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from subprocess import CompletedProcess
from typing import Any, Literal, Self

from disco_agents.lab.brokers import LabBroker
from disco_agents.lab.cables import Cable, End
from disco_agents.lab.controllers import DISCO, Controller, configure
from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.network import Network, look_up
from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.traffic import Traffic
from disco_agents.schemas.fields import parse_address
from disco_agents.schemas.lab import numbered_host
from disco_agents.schemas.topology import HostSpec, Topology


class Lab(Traffic):
    """Built on entering its `with` block, and gone after it.

    `silent` hosts have no IPv6, and so never speak first. A given `sandbox` is emptied but left open, with
    its brokers running for the next lab. With `brokers=None` each controller is alone on a memory bus.
    """

    def __init__(
        self,
        topology: Topology,
        brokers: Literal["shared", "per-area"] | None = "shared",
        start_controllers: bool = True,
        mtu: int = 1500,
        silent: Collection[str] = (),
        sandbox: Sandbox | None = None,
    ) -> None:
        super().__init__(mtu)
        self.topology = topology
        self.instances: dict[str, Controller] = {}
        self.controllers: dict[str, Controller] = {}
        """Each area's first instance."""
        self._brokers: dict[str, LabBroker] = {}
        self._broker_layout = brokers
        self._start_controllers = start_controllers
        self._silent = silent
        self._borrowed = sandbox

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def controller(self, name: str) -> Controller:
        """An instance, or an area's first."""
        if name in self.instances and name not in self.controllers:
            return self.instances[name]
        return look_up("area", name, self.controllers)

    def instances_of(self, area: str) -> list[Controller]:
        return [each for each in self.instances.values() if each.config["area"] == area]

    def leader(self, area: str) -> Controller:
        """Raises Unmet if no instance says that it leads."""
        for instance in self.instances_of(area):
            with suppress(Unmet):
                if instance.running and not instance.frozen and not instance.show("status")["standby"]:
                    return instance
        raise Unmet(f"no instance leads area {area}")

    def _spokesman(self, name: str) -> Controller:
        return self.leader(name) if len(self.instances_of(name)) > 1 else self.controller(name)

    def broker(self, area: str | None = None) -> LabBroker:
        """The broker that an area (by default the first) uses."""
        return look_up("broker for the area", area or self.topology.areas[0].name, self._brokers)

    def start_controllers(self, *areas: str) -> None:
        """Starts these (by default all) side by side, and returns when their APIs answer."""
        for wait in (False, True):
            for name in areas or self.controllers:
                for instance in self.instances_of(name) or [self.controller(name)]:
                    instance.start(wait)

    def show(self, area: str, what: str) -> Any:
        return self._spokesman(area).show(what)

    def disco(self, area: str, *arguments: object, check: bool = True) -> CompletedProcess[str]:
        """Runs the `disco` command against an area's controller."""
        return self.sandbox.run(
            [*DISCO, *arguments], env={"DISCO_API": self._spokesman(area).api}, check=check
        )

    def place(self, name: str) -> tuple[str | None, dict[str, str]]:
        """The namespace and environment for a command on a host, or beside an area's controller."""
        look_up("host or area", name, {**self.hosts, **self.controllers})
        if name in self.hosts:
            return self.network.namespace(name), {}
        return None, {"DISCO_API": self._spokesman(name).api}

    def ofctl(self, switch: str, command: str, *arguments: object, stdin: str = "") -> str:
        return self.network.ovs.ofctl(self.network.device(switch), command, *arguments, stdin=stdin)

    def logs(self) -> dict[str, str]:
        return {
            name if len(self.instances_of(each.config["area"])) > 1 else each.config["area"]: each.log
            for name, each in self.instances.items()
        }

    def cable(self, a: str, b: str | None = None, index: int = 0) -> Cable:
        """The cable between two nodes, or the one of a host. `index` chooses among parallel ones."""
        found = [cable for cable in self.network.panel.cables if {a, b or a} <= {cable.a.node, cable.b.node}]
        if index >= len(found):
            raise LabError(f"The lab has {len(found)} cables from {a} to {b or 'anywhere'}. Check the names.")
        return found[index]

    def port(self, node: str, towards: str, index: int = 0) -> End:
        """The port of `node` whose cable leads to `towards`."""
        return self.cable(node, towards, index).end_at(node)

    def cut(self, a: str, b: str | None = None, index: int = 0, silently: bool = False) -> None:
        """Both ends lose their carrier or, `silently`, only the frames."""
        cable = self.cable(a, b, index)
        if silently:
            self.network.panel.change(cable, passing=False, delay=cable.delay)
        else:
            self.network.panel.set_carrier([cable.a, cable.b], False)

    def repair(self, a: str, b: str | None = None, index: int = 0) -> None:
        cable = self.cable(a, b, index)
        self.network.panel.change(cable, passing=True, delay=cable.delay)
        self.network.panel.set_carrier([cable.a, cable.b], True)

    def set_delay(self, a: str, b: str, seconds: float, index: int = 0) -> None:
        """One way. Frames in flight can be lost when a delay starts or ends."""
        cable = self.cable(a, b, index)
        self.network.panel.change(cable, cable.passing, seconds)

    def add_port(self, node: str) -> End:
        """A new port of a switch or bridge, up but with no cable."""
        return self.network.add_port(node)

    def add_link(self, a: str | End, b: str | End) -> Cable:
        cable = Cable(self._free_port(a), self._free_port(b))
        self.network.panel.plug(cable)
        return cable

    def replug(self, a: str, b: str, to: str | End, index: int = 0, keep_carrier: bool = False) -> End:
        """Pulls the cable from `a` out of `b`, and plugs it into `to`, at a new port by default."""
        cable = self.cable(a, b, index)
        new = self._free_port(to)
        self.network.replug(cable, cable.end_at(b), new, keep_carrier)
        return new

    def move_host(self, host: str, to: str | End, announce: bool = True, keep_carrier: bool = False) -> End:
        """The host keeps its addresses and notices nothing. `announce` sends a gratuitous ARP."""
        new = self.replug(host, look_up("host", host, self.hosts).at, to, keep_carrier=keep_carrier)
        if announce:
            self.announce(host)
        return new

    def add_host(
        self, name: str, at: str, mac: str | None = None, addresses: Sequence[str] = (), silent: bool = False
    ) -> HostSpec:
        """By default with the lowest free addresses."""
        taken = {text for host in self.hosts.values() for text in (host.mac, *host.addresses)}
        candidates = (numbered_host(name, at, number) for number in count(len(self.hosts) + 1))
        free = next(host for host in candidates if taken.isdisjoint({host.mac, *host.addresses}))
        host = HostSpec(name, at, mac or free.mac, tuple(addresses) or free.addresses)
        self.network.add_host(_without_ipv6(host) if silent else host)
        return self.hosts[name]

    def _free_port(self, place: str | End) -> End:
        if not isinstance(place, End):
            return self.add_port(place)
        panel = self.network.panel
        if place not in panel.jacks or any(place in (cable.a, cable.b) for cable in panel.cables):
            raise LabError(f"Port {place.port} of {place.node} is missing or in use. Take one from add_port.")
        return place

    def _build(self) -> None:
        self.sandbox = self._borrowed or self._cleanup.enter_context(Sandbox())
        self.network = Network(self.sandbox, self.topology, self.mtu)
        if self._borrowed:
            self._cleanup.callback(self.network.close)
        self._boot_brokers()
        directory, secret = self.sandbox.new_path("controllers"), secrets.token_urlsafe(24)
        for area in self.topology.areas:
            for name in area.instance_names:
                config = configure(self.topology, area, name, self.network.links, self._brokers, secret)
                instance = Controller(self.sandbox, directory / str(len(self.instances)), config)
                self.instances[name] = instance
                self.controllers.setdefault(area.name, instance)
                self._cleanup.callback(instance.cut_off, False)
                self._cleanup.callback(instance.kill)
        targets = {
            area.name: [
                parse_address(instance.config["openflow"]["listen" if name == area.name else "adopt"])
                for name in (area.name, *area.adopters)
                for instance in self.instances_of(name)
                if "openflow" in instance.config
            ]
            for area in self.topology.areas
        }
        hosts = [_without_ipv6(host) if host.name in self._silent else host for host in self.topology.hosts]
        self.network.build(targets, hosts)
        for broker in self._brokers.values():
            broker.start()
            if broker.management_url:
                broker.forget_federation()
        if self._start_controllers:
            self.start_controllers()

    def _boot_brokers(self) -> None:
        if self._broker_layout is None:
            return
        federated = self._broker_layout == "per-area"
        for number, area in enumerate(self.topology.areas, 1):
            broker = LabBroker(self.sandbox, f"broker{number}" if federated else "broker", federated)
            broker.start(wait=False)
            self._brokers[area.name] = broker


def _without_ipv6(host: HostSpec) -> HostSpec:
    return replace(host, addresses=tuple(address for address in host.addresses if ":" not in address))
