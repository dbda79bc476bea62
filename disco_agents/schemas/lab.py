"""The lab file: a small network, and the steps to play on it."""

import re
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address, ip_interface
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails

from disco_agents.schemas.config import Config
from disco_agents.schemas.config_section import Section
from disco_agents.schemas.fields import AreaName, Name
from disco_agents.schemas.lab_steps import Delay, Entry, Events, Kind, OnLink, Pair, Ping, Step
from disco_agents.schemas.topology import AreaSpec, HostSpec, LinkSpec, SwitchSpec, Topology
from disco_agents.schemas.units import Dpid, Integer, Rate
from disco_agents.schemas.yaml_file import InvalidKey, did_you_mean, load_model

Location = tuple[str | int, ...]


def numbered_host(name: str, at: str, number: int) -> HostSpec:
    """Host 1 is 02:00:00:00:00:01, 10.0.0.1/8 and fd00::1/64."""
    mac = (0x02_00_00_00_00_00 + number).to_bytes(6).hex(":")
    addresses = (f"{IPv4Address('10.0.0.0') + number}/8", f"{IPv6Address('fd00::') + number}/64")
    return HostSpec(name, at, mac, addresses)


def _mac(text: str) -> str:
    mac = text.strip().lower().replace("-", ":")
    if not re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", mac) or not mac.strip("0:"):
        raise ValueError("not a unicast MAC address. Write one such as 02:00:00:00:00:01")
    return mac


def _address(text: str) -> str:
    try:
        if "/" in text:
            return str(ip_interface(text.strip()))
    except ValueError:
        pass
    raise ValueError("not an address with a prefix length. Write one such as 10.0.0.1/8 or fd00::1/64")


class Area(Entry):
    main_key = "switches"
    switches: tuple[Name, ...] = ()
    parent: Annotated[AreaName | None, Kind.AREA] = None
    config: dict[str, Any] = Field(default_factory=dict)
    instances: Annotated[Integer, Field(ge=1, le=9)] = 1
    adopters: Annotated[tuple[AreaName, ...], Kind.AREA] = ()

    @field_validator("config")
    @classmethod
    def _suits_a_node(cls, config: dict[str, Any]) -> dict[str, Any]:
        """Finds now what would stop the controller later. What is missing may yet come from the lab."""
        for key in ("area", "parent", "secret_file"):
            if key in config:
                raise InvalidKey("this does not belong here. The lab sets it, so remove it", key)
        try:
            Config.model_validate({"area": "any", "secret": "any", **config})
        except ValidationError as error:
            for details in error.errors():
                if details["type"] != "missing":
                    raise _config_problem(details) from None
        return config


def _config_problem(details: ErrorDetails) -> InvalidKey:
    location, cause = details["loc"], details.get("ctx", {}).get("error")
    if details["type"] == "extra_forbidden":
        remedy = "Check its spelling" if location[1:] else did_you_mean(str(location[0]), Config.model_fields)
        return InvalidKey(f"unknown key. {remedy}", *location)
    problem = str(cause or f"{details['msg']}. Change the value")
    return InvalidKey(problem, *location, *getattr(cause, "location", ()))


class Link(Entry):
    main_key = "between"
    between: Annotated[Pair, Kind.NODE]
    cost: Annotated[Integer, Field(ge=1, le=65535)] = 1
    rate: Annotated[Rate, Field(ge=8000)] | None = None
    delay: Delay = 0
    bfd: Annotated[Delay, Field(ge=0.001)] | None = None


class Host(Entry):
    main_key = "at"
    at: Annotated[str, Kind.NODE]
    mac: Annotated[str, AfterValidator(_mac)] | None = None
    addresses: tuple[Annotated[str, AfterValidator(_address)], ...] = ()


class LabFile(Section):
    areas: Annotated[
        dict[AreaName, Annotated[Area, BeforeValidator(lambda area: area or {})]], Field(min_length=1)
    ]
    datapath_ids: dict[Name, Dpid] = Field(default_factory=dict)
    bridges: tuple[Name, ...] = ()
    links: tuple[Link, ...] = ()
    hosts: dict[Name, Host] = Field(default_factory=dict)
    brokers: Literal["shared", "per-area"] = "shared"
    mtu: Annotated[Integer, Field(ge=1280, le=9000)] = 1500
    plot: Path | None = None
    steps: tuple[Step, ...] = ()

    def topology(self) -> Topology:
        """Default datapath ids and addresses count from 1, in the order of the file."""
        switches = [(switch, name) for name, area in self.areas.items() for switch in area.switches]
        hosts = []
        for number, (name, host) in enumerate(self.hosts.items(), 1):
            default = numbered_host(name, host.at, number)
            hosts.append(
                HostSpec(name, host.at, host.mac or default.mac, host.addresses or default.addresses)
            )
        return Topology(
            areas=tuple(
                AreaSpec(name, area.parent, area.config, area.instances, area.adopters)
                for name, area in self.areas.items()
            ),
            switches=tuple(
                SwitchSpec(name, area, self.datapath_ids.get(name, number))
                for number, (name, area) in enumerate(switches, 1)
            ),
            links=tuple(
                LinkSpec(*link.between, link.cost, link.rate, link.delay, link.bfd) for link in self.links
            ),
            hosts=tuple(hosts),
            bridges=self.bridges,
        )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        self._check_names()
        self._check_datapath_ids()
        self._check_parents()
        self._check_adopters()
        for index, link in enumerate(self.links):
            if link.bfd and set(link.between) & set(self.bridges):
                raise InvalidKey("BFD needs a switch at each end. Remove it", "links", index, "bfd")
        for location, entry in self._entries():
            self._check_step(entry, location)
        return self

    def _declared_nodes(self) -> Iterator[tuple[Location, str]]:
        for name, area in self.areas.items():
            for index, switch in enumerate(area.switches):
                yield ("areas", name, "switches", index), switch
        yield from ((("bridges", index), name) for index, name in enumerate(self.bridges))

    def _entries(self) -> Iterator[tuple[Location, Entry]]:
        yield from ((("areas", name), area) for name, area in self.areas.items())
        yield from ((("links", index), link) for index, link in enumerate(self.links))
        yield from ((("hosts", name), host) for name, host in self.hosts.items())
        for index, step in enumerate(self.steps):
            yield from step.entries("steps", index)

    def _check_names(self) -> None:
        nodes: list[str] = []
        for location, name in self._declared_nodes():
            if name in nodes:
                raise InvalidKey(f"`{name}` is declared twice. Give each its own name", *location)
            nodes.append(name)
        for name in self.hosts:
            if name in nodes or name in self.areas:
                raise InvalidKey("a switch, bridge or area has this name. Choose another", "hosts", name)
        known: dict[Kind, list[str]] = {
            Kind.HOST: list(self.hosts),
            Kind.AREA: list(self.areas),
            Kind.PLACE: [*self.hosts, *self.areas],
            Kind.NODE: nodes,
            Kind.CONTROLLER: [
                *self.areas,
                *(name for area in self.topology().areas for name in area.instance_names),
            ],
        }
        for location, entry in self._entries():
            for key, kind, name in entry.references():
                if name not in known[kind]:
                    remedy = did_you_mean(name, known[kind]) if known[kind] else "Declare it"
                    raise InvalidKey(f"there is no {kind.value} `{name}`. {remedy}", *location, key)

    def _check_datapath_ids(self) -> None:
        switches = {switch.name: switch for switch in self.topology().switches}
        for name, dpid in self.datapath_ids.items():
            if name not in switches:
                problem = f"there is no switch `{name}`. {did_you_mean(name, switches)}"
            elif dpid == 0:
                problem = "Open vSwitch takes no datapath id of 0. Choose another"
            elif twin := next((s for s in switches.values() if s.dpid == dpid and s.name != name), None):
                problem = f"`{twin.name}` has this id too. Give each switch its own"
            else:
                continue
            raise InvalidKey(problem, "datapath_ids", name)

    def _check_parents(self) -> None:
        for name, area in self.areas.items():
            above = area.parent
            for _ in self.areas:
                if above == name:
                    raise InvalidKey("the parents form a cycle. Remove one", "areas", name, "parent")
                above = above and self.areas[above].parent

    def _check_adopters(self) -> None:
        for name, area in self.areas.items():
            for adopter in area.adopters:
                if adopter == name or not self.areas[adopter].switches:
                    problem = f"`{adopter}` cannot adopt it. Name another area that has switches"
                    raise InvalidKey(problem, "areas", name, "adopters")

    def _check_step(self, action: Entry, location: Location) -> None:
        if isinstance(action, OnLink):
            parallel = sum(set(link.between) == set(action.between) for link in self.links)
            if action.index >= parallel:
                problem = f"{parallel} links join {' and '.join(action.between)}"
                raise InvalidKey(f"{problem}. Name one from `links`; `index` counts from 0", *location)
        if isinstance(action, Events):
            for key, _, area in action.references():
                if not self.areas[area].switches:
                    problem = f"`{area}` has no switches, so nothing of it can be seen there"
                    raise InvalidKey(f"{problem}. Use an `expect` step", *location, key)
        if isinstance(action, Ping) and len(set(action.hosts or self.hosts)) < 2:
            raise InvalidKey("a ping needs two hosts. Name more", *location)


def load_lab(path: Path | str) -> LabFile:
    """Raises ConfigError."""
    return load_model(path, LabFile)
