"""The records from which routes are computed. Distances are in the units of `routing.metric`."""

import re
from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

MAX_BORDERS = 900
"""With the longest names and distances, a summary of so many just fits into a record."""
MAX_ADDRESSES = 64
_SEQUENCES = 1 << 32
_GIVEN: dict[frozenset[str], set[str]] = {}

Distance = Annotated[int, Field(ge=0, lt=1 << 53)]
Sequence = Annotated[int, Field(ge=0, lt=_SEQUENCES)]


_OCTET = "(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_NORMAL_IPV4 = re.compile(r"\.".join([_OCTET] * 4))


def _normal_ip(text: str) -> str:
    """The pattern spares a third of the time that reading a host takes."""
    return text if _NORMAL_IPV4.fullmatch(text) else str(ip_address(text))


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, cache_strings="keys")


class Summary(Record):
    """An area, or all that is under a rooter, as the distances between its borders.

    A border is a peering link or a bridged segment. All that touch it give it the same name, so a
    border that only one side knows connects nothing.
    """

    areas: tuple[str, ...] = ()
    borders: dict[str, tuple[str, ...]] = Field(default={}, max_length=MAX_BORDERS)
    """The areas on each border."""
    distances: tuple[Distance, ...] = ()
    """The upper triangle over the sorted border names, row by row; 0 where there is no path."""

    @model_validator(mode="after")
    def _is_a_triangle(self) -> Self:
        count = len(self.borders)
        if len(self.distances) != count * (count - 1) // 2:
            raise ValueError("there must be one distance for each pair of borders")
        return self


class Anchor(Record):
    """How far a place with hosts is from each border. Hosts share it, so a cut changes few records."""

    distances: dict[str, Distance] = Field(max_length=MAX_BORDERS)
    part: str | None = None
    """`AREA/SWITCH` of a border switch that the area's interior joins this place to."""


class Outline(Record):
    """An area's cables to other areas, from which all compute the same detours.

    Each connected part of the area lists its border switches with their borders, and nothing else.
    """

    parts: tuple[dict[int, tuple[str, ...]], ...] = Field(default=(), max_length=MAX_BORDERS)


class Will(Record):
    """What a child needs for the day that its parent is gone."""

    heirs: tuple[str, ...] = Field(default=(), max_length=64)
    """The rooters to turn to, in order."""
    rooters: dict[str, tuple[str, ...]] = {}
    """For a child that is a rooter, to write its own wills: the rooters beside it, with their areas."""


class Binding(Record):
    """An IP address of a host. Of two hosts that claim it, the higher sequence wins."""

    vlan: int = Field(ge=0, lt=4096)
    ip: Annotated[str, AfterValidator(_normal_ip)]
    sequence: Sequence = 0
    router: bool | None = None
    """The IPv6 router flag, once the host has been seen to state it."""

    @property
    def key(self) -> str:
        return address_key(self.vlan, self.ip)


class Host(Record):
    """Where a MAC address is attached. Of two claims, the higher mobility wins."""

    mac: str = Field(pattern=r"^[0-9a-f][02468ace](:[0-9a-f]{2}){5}$")
    area: str
    switch: int
    port: int
    segment: str | None = None
    """The border that the host lives on, if it is not behind one port alone."""
    mobility: Sequence = 0
    addresses: tuple[Binding, ...] = Field(default=(), max_length=MAX_ADDRESSES)

    @property
    def anchor(self) -> str:
        return self.segment or f"{self.area}/{self.switch}"

    @property
    def keys(self) -> tuple[str, ...]:
        """All that the host can be looked up by."""
        return self.mac, *(binding.key for binding in self.addresses)

    def compact(self) -> None:
        """A third of a kept host is pydantic's sets of the fields that were given. Equal ones are shared."""
        for record in (self, *self.addresses):
            given = record.model_fields_set
            object.__setattr__(record, "__pydantic_fields_set__", _GIVEN.setdefault(frozenset(given), given))

    def binding(self, key: str) -> Binding | None:
        return next((binding for binding in self.addresses if binding.key == key), None)


class Statement(Record):
    """To a stub, which sees few of its hosts' frames: one of them has stated this address."""

    mac: str = Field(max_length=17)
    address: Binding


class Mention(Record):
    """A record whose key says it all: a question to the parent, or its proof that no such host exists."""


def successor(sequence: int) -> int:
    """Stops at the highest, which another area's record can hold."""
    return min(sequence + 1, _SEQUENCES - 1)


def address_key(vlan: int, ip: str) -> str:
    return f"{vlan}/{ip}"
