"""Where a piece of knowledge came from."""

from typing import NamedTuple


class Origin(NamedTuple):
    area: str
    inside: bool
    """This node's own switches or one of its children, as against its parent or a peer."""
    peer: bool = False
