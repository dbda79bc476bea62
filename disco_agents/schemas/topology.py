"""A test network, as the lab and the simulator build it, whatever file it came from."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class AreaSpec:
    """One controller. An area without switches is a rooter."""

    name: str
    parent: str | None = None
    config: dict[str, Any] = field(default_factory=dict)
    """Merged over the node configuration that the builder generates."""
    instances: int = 1
    adopters: tuple[str, ...] = ()
    """The areas that this one's switches are also connected to."""

    @property
    def instance_names(self) -> list[str]:
        return [f"{self.name[:60]}-{number}" for number in range(1, self.instances + 1)]


@dataclass(frozen=True)
class SwitchSpec:
    name: str
    area: str
    dpid: int


@dataclass(frozen=True)
class LinkSpec:
    """A cable between switches or bridges. Ports are numbered from 1: links in order, then hosts."""

    a: str
    b: str
    cost: int = 1
    rate: int | None = None
    """bit/s in each direction."""
    delay: float = 0.0
    """Seconds in each direction."""
    bfd: float | None = None
    """Seconds between the hellos of BFD, which the switches at its ends then run."""


@dataclass(frozen=True)
class HostSpec:
    name: str
    at: str
    """A switch or a bridge."""
    mac: str
    addresses: tuple[str, ...]
    """With prefix lengths."""


@dataclass(frozen=True)
class Topology:
    areas: tuple[AreaSpec, ...]
    switches: tuple[SwitchSpec, ...]
    links: tuple[LinkSpec, ...] = ()
    hosts: tuple[HostSpec, ...] = ()
    bridges: tuple[str, ...] = ()
    """Ordinary learning bridges without spanning tree, which drop LLDP."""
