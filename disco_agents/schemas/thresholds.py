"""An operator's limits on what is measured at a port."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from disco_agents.schemas.fields import Name
from disco_agents.schemas.units import Dpid, Integer, parse_duration, parse_rate
from disco_agents.schemas.yaml_file import InvalidKey

Metric = Literal[
    "latency", "loss", "load", "rate", "dropped", "errors", "dropped_per_second", "errors_per_second"
]

WEAK_PREFIX = "weak-"
_DEFAULT_CLEAR = 0.8
_LONGEST_LATENCY = 2.0


def _parse_latency(text: str) -> float:
    if (seconds := parse_duration(text)) > _LONGEST_LATENCY:
        raise ValueError("no link is that slow, and a bare number means seconds. Write one such as 20ms")
    return seconds


def _parse_number(text: str, advice: str = "Write a number of packets, such as 100") -> float:
    try:
        if 0 <= (number := float(text)) < float("inf"):
            return number
    except ValueError:
        pass
    raise ValueError(f"not a level for this metric. {advice}")


def _parse_fraction(text: str) -> float:
    advice = "Write a share below 100%, such as 5% or 0.05"
    fraction = _parse_number(text.removesuffix("%"), advice) / (100 if text.endswith("%") else 1)
    if fraction >= 1:
        raise ValueError(f"this is 100% or more. {advice}")
    return fraction


_PARSERS: dict[str, Callable[[str], float]] = {
    "latency": _parse_latency,
    "loss": _parse_fraction,
    "load": _parse_fraction,
    "rate": parse_rate,
}


class Limit(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    metric: Metric
    above: float
    clear: float | None = None
    switch: Dpid | None = None
    port: Annotated[Integer, Field(ge=1)] | None = None
    avoid: bool | None = None

    @property
    def clear_level(self) -> float:
        return self.above * _DEFAULT_CLEAR if self.clear is None else self.clear

    @property
    def impairs(self) -> bool:
        """Avoiding a busy link empties it, and then the traffic would come back."""
        return self.metric not in ("load", "rate") if self.avoid is None else self.avoid

    def covers(self, switch: int, port: int) -> bool:
        return self.switch in (None, switch) and self.port in (None, port)

    @field_validator("above", "clear", mode="before")
    @classmethod
    def _in_the_unit_of_the_metric(cls, level: Any, info: ValidationInfo) -> float | None:
        if level is None:
            return None
        if "metric" not in info.data:
            return 0.0  # The metric's own error is the one to report.
        parse = _PARSERS.get(info.data["metric"], _parse_number)
        return parse(str(float(parse(str(level).strip()))))  # Twice, as it must be read back from the store.

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.clear_level > self.above:
            raise InvalidKey("this is higher than `above`. Lower it, or leave it out", "clear")
        if self.port is not None and self.switch is None:
            raise InvalidKey("a port needs its switch. Add `switch:`", "port")
        return self


class Threshold(Limit):
    name: Name


class ThresholdView(Threshold):
    source: Literal["file", "api"]


def _have_names_of_their_own(thresholds: tuple[Threshold, ...]) -> tuple[Threshold, ...]:
    names = [threshold.name for threshold in thresholds]
    for index, name in enumerate(names):
        if name.startswith(WEAK_PREFIX):
            raise InvalidKey(
                f"names that start with `{WEAK_PREFIX}` are built in. Choose another", index, "name"
            )
        if name in names[:index]:
            raise InvalidKey(f"`{name}` is listed twice. Choose another name", index, "name")
    return thresholds


Thresholds = Annotated[tuple[Threshold, ...], AfterValidator(_have_names_of_their_own)]
