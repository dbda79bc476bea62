"""The steps of a lab file."""

import math
import re
from collections.abc import Iterator
from enum import Enum
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, PlainValidator, model_validator

from disco_agents.schemas import api, engineering
from disco_agents.schemas.config_section import Section
from disco_agents.schemas.counters import COUNTERS, LINK_BYTES
from disco_agents.schemas.reservations import ReservationView
from disco_agents.schemas.units import Duration, Integer, Rate
from disco_agents.schemas.yaml_file import InvalidKey, did_you_mean

VIEWS: dict[str, type[BaseModel]] = {
    "status": api.StatusView,
    "areas": api.AreaView,
    "neighbours": api.NeighbourView,
    "switches": api.SwitchView,
    "links": api.LinkView,
    "hosts": api.HostView,
    "reservations": ReservationView,
    "agents": api.AgentView,
    "ports": api.PortStatisticsView,
    "transit": api.TransitView,
    "events": api.EventView,
    "moves": engineering.Move,
}


class Kind(Enum):
    """Marks a field that names parts of the network."""

    HOST = "host"
    AREA = "area"
    NODE = "switch or bridge"
    PLACE = "host or area"
    CONTROLLER = "area or instance"


class Range(NamedTuple):
    least: int
    most: float

    def holds(self, number: int) -> bool:
        return self.least <= number <= self.most

    def __str__(self) -> str:
        if self.most == math.inf:
            return f"at least {self.least}"
        return str(self.least) if self.least == self.most else f"{self.least} to {self.most}"


def _range(value: object) -> Range:
    if match := re.fullmatch(r"(\d{1,9})\s*(\.\.\s*(\d{1,9})?)?", str(value).strip()):
        span = Range(int(match[1]), int(match[3] or match[1]) if match[3] or not match[2] else math.inf)
        if span.least <= span.most:
            return span
    raise ValueError("not a count. Write 2 for exactly two, 2..5 for a range, or 2.. for at least two")


def _share(value: object) -> float:
    match = re.fullmatch(r"(\d+\.?\d*)\s*%|0", str(value).strip())
    if not match or float(match[1] or 0) > 100:
        raise ValueError("not a percentage. Write one such as 0.5%")
    return float(match[1] or 0) / 100


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _pair(value: object) -> object:
    if not (isinstance(value, list | tuple) and len(value) == 2 and value[0] != value[1]):
        raise ValueError("expected two different names. Write [first, second]")
    return value


Count = Annotated[Range, PlainValidator(_range)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Pair = Annotated[tuple[str, str], BeforeValidator(_pair)]
Seconds = Annotated[Duration, Field(le=86400)]
Period = Annotated[Duration, Field(gt=0, le=86400)]
Delay = Annotated[Duration, Field(le=10)]


class Entry(Section):
    """A section that can be written as the bare value of its main key."""

    main_key: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _from_short_form(cls, data: Any) -> Any:
        return {cls.main_key: data} if cls.main_key and isinstance(data, str | list) else data

    def references(self) -> Iterator[tuple[str, Kind, str]]:
        """Key, kind and name."""
        for key, field in type(self).model_fields.items():
            for kind in (mark for mark in field.metadata if isinstance(mark, Kind)):
                yield from ((field.alias or key, kind, name) for name in _flattened(getattr(self, key)))


def _flattened(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else [name for part in value or () for name in _flattened(part)]


class Say(Entry):
    main_key = "text"
    text: str


class Wait(Entry):
    main_key = "duration"
    duration: Seconds


class Expect(Entry):
    show: str
    at: Annotated[Names, Kind.AREA] = ()
    where: dict[str, Any] = Field(default_factory=dict)
    count: Count = Range(1, math.inf)
    within: Seconds = 10

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.show not in VIEWS:
            raise InvalidKey(f"nothing of this name can be shown. {did_you_mean(self.show, VIEWS)}", "show")
        _check_fields(self.where, VIEWS[self.show], "where")
        return self


def _check_fields(where: dict[str, Any], view: type[BaseModel], *location: str) -> None:
    """A misspelt field matches nothing, and would make `count: 0` hold for ever."""
    for key, value in where.items():
        if key not in view.model_fields:
            raise InvalidKey(f"no such field. {did_you_mean(key, view.model_fields)}", *location, key)
        inner = view.model_fields[key].annotation
        if isinstance(value, dict) and isinstance(inner, type) and issubclass(inner, BaseModel):
            _check_fields(value, inner, *location, key)


def _counter_name(name: str) -> str:
    if name not in COUNTERS and not re.fullmatch(f"{LINK_BYTES}[^/]+/.+", name):
        known = [*COUNTERS, f"{LINK_BYTES}AREA/KIND"]
        raise ValueError(f"there is no counter `{name}`. {did_you_mean(name, known)}")
    return name


class Counter(Entry):
    at: Annotated[str, Kind.AREA]
    name: Annotated[str, AfterValidator(_counter_name)]
    over: Period
    rises: Count
    within: Seconds = 0


class Ping(Entry):
    main_key = "hosts"
    hosts: Annotated[Names, BeforeValidator(lambda value: () if value == "all" else value), Kind.HOST] = ()
    size: Annotated[
        Annotated[Integer, Field(ge=4, le=65000)] | None,
        BeforeValidator(lambda value: None if value == "full" else value),
    ] = 56
    """None fills the frame."""
    ipv6: bool = False
    reachable: bool = True
    min_time: Seconds = 0
    max_time: Period = 86400
    within: Seconds = 10


class Broadcast(Entry):
    main_key = "from"
    source: Annotated[str, Kind.HOST] = Field(alias="from")
    within: Seconds = 0


class Tcp(Entry):
    flows: Annotated[tuple[Pair, ...], Field(min_length=1), Kind.HOST]
    duration: Period = 2
    min_rate: Rate = 1


class Udp(Entry):
    source: Annotated[str, Kind.HOST] = Field(alias="from")
    to: Annotated[str, Kind.HOST]
    rate: Rate
    duration: Period
    max_loss: Annotated[float, BeforeValidator(_share)] = 0
    min_loss: Annotated[float, BeforeValidator(_share)] = 0
    wait: bool = False


class Run(Entry):
    at: Annotated[str, Kind.PLACE]
    command: str
    status: Integer = 0
    prints: str = ""
    timeout: Period = 60
    within: Seconds = 0


class OnLink(Entry):
    main_key = "between"
    between: Pair
    index: Annotated[Integer, Field(ge=0)] = 0


class Cut(OnLink):
    silently: bool = False


class SetDelay(OnLink):
    to: Delay


class Service(Entry):
    main_key = "controller"
    controller: Annotated[str | None, Kind.CONTROLLER] = None
    broker: Annotated[str | None, Kind.AREA] = None

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.controller is None) == (self.broker is None):
            raise ValueError("name one thing. Write {controller: AREA} or {broker: AREA}")
        return self


class Partition(Entry):
    main_key = "controllers"
    controllers: Annotated[Names, Field(min_length=1), Kind.CONTROLLER]


class Move(Entry):
    host: Annotated[str, Kind.HOST]
    to: Annotated[str, Kind.NODE]
    announce: bool = True


class Migrate(Entry):
    host: Annotated[str, Kind.HOST]
    to: Annotated[Names, Field(min_length=1), Kind.NODE]
    source: Annotated[str, Kind.HOST] = Field(alias="from")
    rate: Rate = 10_000_000
    times: Annotated[Integer, Field(ge=1, le=1000)] = 10
    pause: Seconds = 1
    max_median: Period | None = None


class Events(Entry):
    """Each names the areas whose controllers must do it."""

    takeover: Annotated[Names, Kind.AREA] = ()
    adoption: Annotated[Names, Kind.AREA] = ()
    join: Annotated[Names, Kind.AREA] = ()
    reroute: Annotated[Names, Kind.AREA] = ()


class Stage(Entry):
    name: str
    do: Annotated[tuple["Step", ...], Field(min_length=1)]
    events: Events = Events()
    within: Period = 20
    max_lost: Annotated[Integer, Field(ge=0)] | None = None


class Scenario(Entry):
    stages: Annotated[tuple[Stage, ...], Field(min_length=1)]
    repeat: Annotated[Integer, Field(ge=1, le=1000)] = 1
    ping: Annotated[Pair | None, Kind.HOST] = None

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        for index, stage in enumerate(self.stages):
            if any(stage.name == earlier.name for earlier in self.stages[:index]):
                raise InvalidKey("two stages have this name. Change one", "stages", index, "name")
            if stage.max_lost is not None and not self.ping:
                raise InvalidKey("no pings are sent. Give the scenario a `ping`", "stages", index, "max_lost")
        return self


class Step(Section):
    say: Say | None = None
    wait: Wait | None = None
    expect: Expect | None = None
    counter: Counter | None = None
    ping: Ping | None = None
    broadcast: Broadcast | None = None
    tcp: Tcp | None = None
    udp: Udp | None = None
    run: Run | None = None
    cut: Cut | None = None
    repair: OnLink | None = None
    delay: SetDelay | None = None
    start: Service | None = None
    stop: Service | None = None
    kill: Service | None = None
    freeze: Service | None = None
    thaw: Service | None = None
    partition: Partition | None = None
    heal: Partition | None = None
    scenario: Scenario | None = None
    move: Move | None = None
    migrate: Migrate | None = None

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        chosen = [verb for verb, action in self if action]
        if len(chosen) > 1:
            raise InvalidKey("a step does one thing. Start a new one with `- `", chosen[1])
        if not chosen:
            raise ValueError("the step is empty. Write a verb with its value, such as `ping: all`")
        return self

    @property
    def verb(self) -> str:
        return next(verb for verb, action in self if action)

    @property
    def action(self) -> Entry:
        action: Entry = getattr(self, self.verb)
        return action

    def entries(self, *location: str | int) -> Iterator[tuple[tuple[str | int, ...], Entry]]:
        """Its action and all that a scenario holds, each with its place in the file."""
        yield (*location, self.verb), self.action
        for index, stage in enumerate(self.scenario.stages if self.scenario else ()):
            place = *location, "scenario", "stages", index
            yield (*place, "events"), stage.events
            for number, step in enumerate(stage.do):
                yield from step.entries(*place, "do", number)


Stage.model_rebuild()
Scenario.model_rebuild()
