"""Who reads a node's records: its parent, or without one, the other nodes that have none."""

from disco_agents.messenger.driver import topic_word
from disco_agents.schemas.config import Config

TOP = "top"


def upward(config: Config) -> str:
    return from_children(config.parent) if config.parent else TOP


def from_outside(config: Config) -> str:
    return to_child(config.area) if config.parent else TOP


def from_children(area: str) -> str:
    return f"up.{topic_word(area)}"


def to_child(area: str) -> str:
    return f"down.{topic_word(area)}"
