"""Who reads a node's records: its parent, or without one, the other nodes that have none."""

from disco_agents.messenger.driver import topic_word

TOP = "top"


def upward(parent: str | None) -> str:
    return from_children(parent) if parent else TOP


def from_children(area: str) -> str:
    return f"up.{topic_word(area)}"


def to_child(area: str) -> str:
    return f"down.{topic_word(area)}"
