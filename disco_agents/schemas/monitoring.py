"""What an area tells others about carrying their traffic."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from disco_agents.schemas.bus import Count, Seconds
from disco_agents.schemas.paths import MAX_BORDERS, Record


class Transit(Record):
    """Row `i`, column `j` is the way from border `i` to border `j`. Null stands for unknown, or no way."""

    borders: Annotated[list[str], Field(max_length=MAX_BORDERS)]
    bandwidth: list[list[Count | None]]
    """The bit/s that are unused on the fullest link of the way, the two borders included."""
    latency: list[list[Seconds | None]]
    """From the middle of one border to the middle of the other, so that areas' figures add up."""

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        for table in (self.bandwidth, self.latency):
            if any(len(line) != len(self.borders) for line in (table, *table)):
                raise ValueError("there must be one row and one column for each border")
        return self
