"""Caches that serve a burst of similar rules.

Labels, hosts and detours keep changing, so caches that were only bounded would go on filling for hours.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_clearers: list[Callable[[], None]] = []


def burst_cache(size: int) -> Callable[[F], F]:
    """Like `lru_cache`, for a function that lives as long as the process."""

    def decorate(function: F) -> F:
        cached = lru_cache(size)(function)
        _clearers.append(cached.cache_clear)
        return cast(F, cached)

    return decorate


def empty() -> None:
    for clear in _clearers:
        clear()
