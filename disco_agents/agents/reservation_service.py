"""One service as its owner keeps it."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime

from pydantic import Field

from disco_agents.routing.admission_paths import UNMEASURED
from disco_agents.schemas.paths import Record
from disco_agents.schemas.reservations import HistoryEntry, ReservationView, State, Terms
from disco_agents.schemas.signalling import Standing

_HISTORY = 10


class Stored(Record):
    terms: Terms
    source: str
    destination: str
    attempt: str = ""
    legs: dict[str, str] = Field(default_factory=dict)
    """The area of each."""
    history: tuple[HistoryEntry, ...] = ()
    ended: bool = False
    """Its end time has passed. It is kept out of sight for a while, as the clock may have been wrong."""

    @property
    def state(self) -> State:
        return self.history[-1].state

    def noting(self, time: datetime, state: State, reason: str) -> "Stored":
        entry = HistoryEntry(time=time.replace(microsecond=0), state=state, reason=reason)
        return self.model_copy(update={"history": (*self.history, entry)[-_HISTORY:]})

    def path(self, direction: str) -> list[str]:
        return [area for leg, area in self.legs.items() if direction in leg]


@dataclass
class Service:
    id: str
    stored: Stored
    standings: dict[str, Standing] = field(default_factory=dict)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    late: bool = False
    """The last report had it over its bound. One such figure may be noise."""
    excuse: str | None = None
    """Why the last repair failed."""
    failures: int = 0

    def latency(self) -> float | None:
        sums = [sum(each.latency for leg, each in self.standings.items() if way in leg) for way in "><"]
        known = self.standings.keys() == self.stored.legs.keys() and self.standings and max(sums) < UNMEASURED
        return round(max(sums), 4) if known and not self.fault() else None

    def fault(self) -> Standing | None:
        faulty = [standing for standing in self.standings.values() if standing.fault]
        return max(faulty, key=lambda standing: standing.preempted, default=None)

    def view(self, warnings: list[str]) -> ReservationView:
        stored = self.stored
        gaps = list(dict.fromkeys(text for each in self.standings.values() for text in each.unenforced))
        return ReservationView(
            **dict(stored.terms),
            id=self.id,
            state=stored.state,
            path=stored.path(">"),
            return_path=stored.path("<"),
            latency=self.latency(),
            enforced=stored.state == "active" and not gaps and self.standings.keys() == stored.legs.keys(),
            warnings=[
                *gaps,
                *([f"It cannot be placed anew: {self.excuse}."] if self.excuse else []),
                *warnings,
            ],
            history=list(stored.history),
        )
