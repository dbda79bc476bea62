"""Test support for authors. `pytest_plugins = ["disco_agents.testing"]` gives the fixture `start_network`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing

import pytest

from disco_agents.testing.network import SimulatedNetwork

__all__ = ["SimulatedNetwork", "start_network"]

pytest.register_assert_rewrite(f"{__name__}.drivers")


@pytest.fixture
def start_network() -> Iterator[Callable[..., SimulatedNetwork]]:
    """`start_network(rooter=False, federation=False)` gives three converged areas, in memory."""
    with ExitStack() as networks:

        def start(*, rooter: bool = False, federation: bool = False) -> SimulatedNetwork:
            return networks.enter_context(closing(SimulatedNetwork(rooter=rooter, federation=federation)))

        yield start
