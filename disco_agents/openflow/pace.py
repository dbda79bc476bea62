"""Larger areas take more time, so that a node's idle load stays flat and bursts of news cost one compile."""

from typing import NamedTuple

_PORTS_AT_FULL_RATE = 100
_MOST_PATIENCE = 5.0


class Pace(NamedTuple):
    """Both factors are 1 in a small area."""

    stretch: float
    """For periods."""
    patience: float
    """For waits that a busy controller, here or next door, must not overrun."""

    @classmethod
    def of(cls, ports: int) -> "Pace":
        stretch = max(1.0, ports / _PORTS_AT_FULL_RATE)
        return cls(stretch, min(stretch, _MOST_PATIENCE))

    @property
    def large(self) -> bool:
        return self.stretch > 1
