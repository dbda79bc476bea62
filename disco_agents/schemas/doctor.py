"""What `disco doctor` reports."""

from pydantic import BaseModel, ConfigDict


class Finding(BaseModel):
    """The outcome of one check. A failure comes with its remedy."""

    model_config = ConfigDict(frozen=True)

    check: str
    ok: bool
    detail: str
    remedy: str | None = None
