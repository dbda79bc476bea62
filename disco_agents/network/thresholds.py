"""The thresholds in force: those of the configuration, and those that an operator has stored."""

from collections.abc import Sequence

from disco_agents.network.model import Network
from disco_agents.schemas.thresholds import Threshold, ThresholdView

KIND = "threshold"


def listed(configured: Sequence[Threshold], network: Network) -> list[ThresholdView]:
    """Of two with one name, the configured one counts."""
    stored = network.store.read(KIND, Threshold)
    views = {name: ThresholdView(**dict(stored[name]), source="api") for name in sorted(stored)}
    views |= {threshold.name: ThresholdView(**dict(threshold), source="file") for threshold in configured}
    return list(views.values())
