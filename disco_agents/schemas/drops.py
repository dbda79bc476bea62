"""Frames that an agent wants stopped."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, model_validator


def parse_mac(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]{2}([:-][0-9a-fA-F]{2}){5}", text):
        raise ValueError("not a MAC address. Write one such as 02:00:00:00:00:01")
    return text.lower().replace("-", ":")


Mac = Annotated[str, AfterValidator(parse_mac)]


class Drop(BaseModel):
    """Frames from `source`, to `destination`, or, with both, from the one to the other."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    source: Mac | None = None
    destination: Mac | None = None

    @model_validator(mode="after")
    def _names_a_host(self) -> Self:
        if not (self.source or self.destination):
            raise ValueError("this would drop every frame. Give a source or a destination")
        return self
