"""Gives meters ids that their switch takes.

Rules are compiled with ids from METER_IDS, each derived from what the meter is for. A switch with that
many meters gets them as they are. On a smaller one, each is mapped to a free id.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from itertools import islice

from disco_agents.openflow.datapath import SwitchFeatures
from disco_agents.openflow.rules import METER_IDS, Rule


def usable_ids(features: SwitchFeatures, ours: Iterable[Rule]) -> tuple[int, ...] | None:
    """None if all of METER_IDS are. The highest come first, as other applications count up from 1."""
    if not features.meters or features.max_meter >= METER_IDS[-1]:
        return None
    foreign = features.meters_in_use - {rule.meter.id for rule in ours if rule.meter}
    free = (number for number in range(features.max_meter, 0, -1) if number not in foreign)
    return tuple(islice(free, len(METER_IDS)))


class MeterIds:
    """One switch's mapping. It never holds more ids than are `usable`."""

    def __init__(self, usable: tuple[int, ...], installed: Callable[[], Collection[Rule]]) -> None:
        self.usable, self._installed = usable, installed
        self._given: dict[Hashable, dict[int, int]] = {}
        self._taken: set[int] = set()
        self.waiting: dict[Hashable, None] = {}
        """The owners that got fewer ids than they asked for."""

    @property
    def full(self) -> bool:
        return len(self._taken) >= len(self.usable)

    def assign(self, owner: Hashable, wanted: Mapping[int, int | None]) -> dict[int, int]:
        """Replaces the owner's ids. `wanted` gives for each meter the id that it has on the switch, if any.

        That one is kept, so that a successor rewrites nothing. It may be outside `usable`: a switch that
        limits only the number of its meters has taken such ids from an older version.
        """
        before = self._given.pop(owner, {})
        self._taken -= set(before.values())
        given: dict[int, int] = {}

        def give(meter: int, number: int | None) -> None:
            if number and meter not in given and number not in self._taken and not self.full:
                given[meter] = number
                self._taken.add(number)

        for known in (wanted, before):
            for meter in wanted:
                give(meter, known.get(meter))
        if missing := [meter for meter in wanted if meter not in given]:
            # An id that an installed rule still uses comes last: its meter would change under that rule.
            busy = {rule.meter.id for rule in self._installed() if rule.meter}
            free = sorted((each for each in self.usable if each not in self._taken), key=busy.__contains__)
            for meter, number in zip(missing, free, strict=False):
                give(meter, number)
        if given:
            self._given[owner] = given
        if len(given) < len(wanted):
            self.waiting[owner] = None
        else:
            self.waiting.pop(owner, None)
        return given
