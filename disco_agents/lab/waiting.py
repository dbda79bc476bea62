"""Waiting for a condition instead of for a time."""

import time
from collections.abc import Callable
from typing import TypeVar

from disco_agents.lab.errors import Unmet

T = TypeVar("T")


def wait_until(
    condition: Callable[[], T | None], timeout: float = 20, what: str | None = None, interval: float = 0.05
) -> T:
    """Returns the first true result. A failed assertion in `condition` means "not yet"."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if result := condition():
                return result
            last = f"last result: {result!r}"
        except AssertionError as error:
            last = str(error)
        if time.monotonic() >= deadline:
            raise Unmet(f"Waited {timeout:g} s in vain for {what or 'a condition'} ({last})")
        time.sleep(interval)
