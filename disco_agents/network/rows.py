"""A list that can be too long to make in one go."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

V = TypeVar("V")


@dataclass(frozen=True, slots=True)
class Rows(Generic[V]):
    """Each row is made from its item when it is read. Both must bear the model's changes meanwhile."""

    items: Iterable[Any]
    view: Callable[[Any], V]

    def __iter__(self) -> Iterator[V]:
        return map(self.view, self.items)
