"""Bounds what other areas can make a node hold."""

_AREAS_AT_THE_LIMIT = 4


class Quota:
    """Items and bytes for each area. All areas together get a few times as much, so none can take all."""

    def __init__(self, items: int, size: int) -> None:
        self._most_items, self._most_size = items, size
        self._items = self._size = 0
        self._areas: dict[str, tuple[int, int]] = {}

    def allows(self, area: str, items: int, size: int) -> bool:
        """Whether the area may have this many more."""
        held_items, held_size = self._areas.get(area, (0, 0))
        return _fits(items, held_items, self._items, self._most_items) and _fits(
            size, held_size, self._size, self._most_size
        )

    def add(self, area: str, items: int, size: int) -> None:
        """Negative numbers give back."""
        held_items, held_size = self._areas.pop(area, (0, 0))
        if any(held := (held_items + items, held_size + size)):
            self._areas[area] = held
        self._items += items
        self._size += size


def _fits(more: int, of_area: int, of_all: int, most: int) -> bool:
    return of_area + more <= most and of_all + more <= _AREAS_AT_THE_LIMIT * most
