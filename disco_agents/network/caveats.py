"""What the answer to a request must say besides its success. It is gathered wherever the work is done."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_gathered: ContextVar[dict[str, None]] = ContextVar("caveats")


@contextmanager
def gathering() -> Iterator[dict[str, None]]:
    """Gives the caveats of this task, and of those that it starts."""
    token = _gathered.set({})
    try:
        yield _gathered.get()
    finally:
        _gathered.reset(token)


def add(text: str) -> None:
    _gathered.get({})[text] = None
