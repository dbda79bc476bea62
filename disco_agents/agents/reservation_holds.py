"""The legs that this area holds for any owner: booked in the ledger, laid as lanes, stored, and soft."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from zlib import crc32

from pydantic import Field

from disco_agents.agents.reservation_links import Links
from disco_agents.network.lanes import OutOfLabelsError
from disco_agents.network.model import Network
from disco_agents.network.store import StoreError
from disco_agents.network.store_versions import LEG_KIND
from disco_agents.routing.admission import Share
from disco_agents.routing.interior import End
from disco_agents.schemas.lanes import Lane, Selector
from disco_agents.schemas.paths import Record
from disco_agents.schemas.reservations import PRIORITIES
from disco_agents.schemas.signalling import Booked, Booking, Opening, Refresh, Standing

log = logging.getLogger(__name__)

KIND = LEG_KIND
GRACE = 12.0
"""Longer than a set-up and a refresh take together, so an owner that leaves out an older leg means it."""
_UNCLAIMED_LIFE = 30.0
_CLAIMED_LIFE = 900.0
_SILENCE = 6.0
MOST_LEGS = 8192
"""Legs for the same frames share a lane, so the labels do not bound them."""


class Hold(Record):
    booking: Booking
    hops: tuple[End, ...]
    shunned: tuple[End, ...]
    label: int = 0
    opened: int = 0
    """Its place in the order of openings; 0 while it is only booked."""
    way: str = ""
    displaces: dict[str, str] = Field(default_factory=dict)
    """The legs that give way to it once its owner claims it, each with the reason."""

    @property
    def selector(self) -> Selector:
        return self.booking.flow.selector.model_copy(update={"port": self.booking.entry[1]})

    @property
    def lane(self) -> str:
        booking = self.booking
        selected = booking.entry, *vars(booking.flow.selector).values()
        return f"reservation {selected if self.opened and not booking.label else booking.leg}"


class Holds:
    def __init__(self, network: Network, links: Links) -> None:
        self._network, self._links = network, links
        self._now = asyncio.get_running_loop().time
        self.holds: dict[str, Hold] = {}
        self.hosts: Counter[str | None] = Counter()
        self._attempts: dict[str, dict[str, None]] = {}
        self._lanes: dict[str, dict[str, Hold]] = {}
        """The legs that share each lane. One that is only booked waits in a lane of its own."""
        self._carriers: dict[str, Hold] = {}
        self._booked_at: dict[str, float] = {}
        self._claimed_at: dict[str, float] = {}
        self._preempted: dict[str, tuple[Booking, str]] = {}
        self._yielding: dict[str, tuple[str, str]] = {}
        """Legs that still carry frames, but have left the ledger: to which attempt, and why."""
        self._unsaved: dict[str, None] = {}
        self._unlaid: dict[str, None] = {}
        for leg, hold in network.store.read(KIND, Hold).items():
            self._set(leg, hold)
            self._claimed_at[leg] = self._now()
        for hold in self.holds.values():
            self._displace(hold.displaces, hold.booking.attempt)
        self._openings = max((hold.opened for hold in self.holds.values()), default=0)
        self._drop([])

    def owners(self) -> list[str]:
        return list(dict.fromkeys(hold.booking.owner for hold in self.holds.values()))

    def booked(self) -> list[Hold]:
        """Without those that are about to give way."""
        return [hold for leg, hold in self.holds.items() if leg not in self._yielding]

    def shortage(self) -> str | None:
        """What keeps this area from taking one more leg, whatever its bandwidth."""
        if self._network.lanes.full:
            lack = "has all its lane labels in use"
        elif len(self.holds) >= MOST_LEGS:
            lack = f"holds {MOST_LEGS} legs of reservations, and can hold no more"
        else:
            return None
        self._network.counters["reservations_over_limit"] += 1
        return lack

    def book(self, booking: Booking) -> tuple[Booked, list[str]]:
        """Also gives the owners of what it pre-empted."""
        flow, links, area = booking.flow, self._links, self._network.area
        if shortage := self.shortage():
            return Booked(standing=Standing(fault=f"area {area} {shortage}")), []
        ways = (
            way for port, way in links.ways(flow, booking.entry, booking.goal) if port.id.end == booking.exit
        )
        figures, hops = next(ways, (None, ()))
        if figures is None or figures.available < flow.bandwidth:
            return Booked(standing=Standing(fault=f"area {area} has no room left on that way")), []
        if booking.label in self._network.lanes.by_label:
            return Booked(standing=Standing(fault=f"area {area} has given the label away")), []
        own, displaced = (flow.service, flow.reverse), dict[str, str]()
        for end in hops:
            needed = links.ledger.booked(end, besides=own) + flow.bandwidth - links.limit(end)
            reason = f"{flow.service}, of priority {flow.priority}, took its place on {links.name(end)}"
            victims = dict.fromkeys(
                self._legs(end, links.ledger.victims(end, needed, flow.priority, own)), reason
            )
            self._displace(victims, booking.attempt)
            displaced |= victims
        label = booking.label or 0
        hold = Hold(booking=booking, hops=hops, shunned=links.shunned(hops), label=label, displaces=displaced)
        standing = self._put(self._opened(hold, "") if booking.position else hold)
        booked = Booked(standing=standing, way=crc32(repr(hops).encode()), displaces=bool(displaced))
        return booked, [] if booking.provisional or standing.fault else self._settle({booking.attempt})

    def open(self, opening: Opening) -> Standing:
        hold = self.holds.get(opening.leg)
        return (
            self._put(self._opened(hold, opening.way)) if hold else Standing(fault="its first leg has gone")
        )

    def release(self, attempt: str) -> list[Hold]:
        """Returns what it held."""
        holds = {leg: self.holds[leg] for leg in self._attempts.get(attempt, ())}
        self._drop(list(holds))
        return list(holds.values())

    def refresh(self, refresh: Refresh) -> list[str]:
        """Returns the owners of what has now been pre-empted."""
        wanted, now, unwanted = set(refresh.attempts), self._now(), []
        for leg, hold in self.holds.items():
            if hold.booking.attempt in wanted:
                self._claimed_at[leg] = now
            elif hold.booking.owner == refresh.owner and now - self._booked_at[leg] > GRACE:
                unwanted.append(leg)
        robbed = self._settle(wanted)
        self._drop(unwanted)
        return robbed

    def standing(self, leg: str) -> Standing:
        hold = self.holds.get(leg)
        return self._standing(hold, {}) if hold else Standing(fault=f"area {self._network.area} has lost it")

    def standings(self, owner: str) -> dict[str, Standing]:
        """A pre-emption is told once. If that is lost, the owner still finds the leg missing."""
        known: dict[object, Standing] = {}
        found = {
            leg: self._standing(hold, known)
            for leg, hold in self.holds.items()
            if hold.booking.owner == owner
        }
        for leg, (booking, reason) in list(self._preempted.items()):
            if booking.owner == owner:
                found[leg] = Standing(fault=reason, preempted=True)
                del self._preempted[leg]
        return found

    def expire(self) -> list[str]:
        """Returns the owners that have not claimed a leg lately, and should be asked."""
        now, expired = self._now(), []
        silent: dict[str, None] = {}
        for leg, hold in self.holds.items():
            age = now - self._claimed_at.get(leg, self._booked_at[leg])
            if age > (_CLAIMED_LIFE if leg in self._claimed_at else _UNCLAIMED_LIFE):
                expired.append(leg)
            elif age > _SILENCE:
                silent[hold.booking.owner] = None
        self._drop(expired)
        while len(self._preempted) > len(self.holds) + 4096:
            del self._preempted[next(iter(self._preempted))]
        return list(silent)

    def shed(self) -> None:
        """For links that have become slower than what is booked on them."""
        links = self._links
        for end in links.ledger.ends():
            if (limit := links.limit(end)) and (excess := links.ledger.booked(end) - limit) > 0:
                victims = links.ledger.victims(end, excess, PRIORITIES)
                for leg in self._legs(end, victims):
                    self._preempt(leg, f"{links.name(end)} has lost capacity")
        self._drop([])

    def _legs(self, end: End, flows: Iterable[tuple[str, bool]]) -> list[str]:
        return [leg for flow in flows for leg in self._links.ledger.legs(end, flow)]

    def _displace(self, reasons: dict[str, str], attempt: str) -> None:
        for leg in (leg for leg in reasons if leg in self.holds):
            self._yielding[leg] = attempt, reasons[leg]
            self._enter(self.holds[leg], booked=False)

    def _settle(self, attempts: set[str]) -> list[str]:
        """These have been stored, so what yields to them goes. Returns its owners."""
        going = {leg: reason for leg, (attempt, reason) in self._yielding.items() if attempt in attempts}
        owners = dict.fromkeys(self.holds[leg].booking.owner for leg in going)
        for leg, reason in going.items():
            self._preempt(leg, reason)
        if going:
            self._drop([])
        return list(owners)

    def _reinstate(self) -> None:
        """What yielded to an attempt that has failed, unless a third has taken the room meanwhile."""
        ledger = self._links.ledger
        for leg, (attempt, reason) in list(self._yielding.items()):
            if attempt not in self._attempts:
                del self._yielding[leg]
                self._enter(hold := self.holds[leg], booked=True)
                if any(0 < self._links.limit(end) < ledger.booked(end) for end in hold.hops):
                    self._preempt(leg, reason)

    def _preempt(self, leg: str, reason: str) -> None:
        self._preempted[leg] = self.holds[leg].booking, reason
        self._set(leg, None)

    def _opened(self, hold: Hold, way: str) -> Hold:
        self._openings += 1
        return hold.model_copy(update={"opened": self._openings, "way": way})

    def _put(self, hold: Hold) -> Standing:
        leg = hold.booking.leg
        if leg in self._yielding:
            return Standing(fault=self._yielding[leg][1])
        self._set(leg, None)
        self._set(leg, hold)
        try:
            # The owner books again what a power cut takes, so only its own record waits for the disk.
            self._commit(partial(self._network.store.write, soft=True))
        except (StoreError, OutOfLabelsError) as error:
            self._drop([leg])
            fault = f"area {self._network.area} cannot keep it: {error}"
            return Standing(fault=fault, unstored=isinstance(error, StoreError))
        return self.standing(leg)

    def _drop(self, legs: list[str]) -> None:
        for leg in legs:
            self._set(leg, None)
        self._reinstate()
        try:
            self._commit(self._network.store.note)
        except OutOfLabelsError as error:
            log.debug("%s", error)  # The next change tries again; after a restart, the owner disowns it.

    def _set(self, leg: str, hold: Hold | None) -> None:
        """Adds a leg that is not held, or takes one out. `_commit` must follow."""
        if not (changed := hold or self.holds.get(leg)):
            return
        booking, flow, lane = changed.booking, changed.booking.flow, changed.lane
        ends = Counter((flow.selector.source, flow.selector.destination))
        if hold:
            self.holds[leg], self._booked_at[leg] = hold, self._now()
            self._attempts.setdefault(booking.attempt, {})[leg] = None
            self.hosts.update(ends)
        else:
            del self.holds[leg], self._booked_at[leg], self._attempts[booking.attempt][leg]
            self._claimed_at.pop(leg, None)
            self._yielding.pop(leg, None)
            if not self._attempts[booking.attempt]:
                del self._attempts[booking.attempt]
            self.hosts.subtract(ends)
            for mac in ends:
                if not self.hosts[mac]:
                    del self.hosts[mac]
        self._enter(changed, booked=hold is not None)
        if changed.opened:
            self._unsaved[leg] = None
        self._unlaid[lane] = None
        if hold:
            self._lanes.setdefault(lane, {})[leg] = hold
        else:
            del self._lanes[lane][leg]

    def _enter(self, hold: Hold, booked: bool) -> None:
        flow = hold.booking.flow
        for end in hold.hops:
            share = Share(flow.bandwidth, flow.priority) if booked else None
            self._links.ledger.enter(end, (flow.service, flow.reverse), hold.booking.leg, share)
            self._network.lanes.set_aside(end, self._links.ledger.booked(end))

    def _commit(self, write: Callable[[dict[tuple[str, str], str | None]], None]) -> None:
        # Empty lanes go first: one that finds no label must not keep the others from freeing theirs.
        for name in sorted(self._unlaid, key=lambda name: bool(self._lanes[name])):
            self._lay(name)
            del self._unlaid[name]
        texts = {
            leg: hold.model_dump_json() if (hold := self.holds.get(leg)) else None for leg in self._unsaved
        }
        write({(KIND, leg): text for leg, text in texts.items()})
        self._unsaved = {}

    def _lay(self, name: str) -> None:
        if not self._lanes[name]:
            del self._lanes[name]
            self._carriers.pop(name, None)
            self._network.lanes.remove(name)
            return
        carrier, *_ = sharing = self._sharing(name)
        booking = carrier.booking
        self._carriers[name] = carrier
        rate = sum(hold.booking.flow.bandwidth for hold in sharing if hold.way == carrier.way)
        lane = Lane(
            hops=carrier.hops,
            selectors=(carrier.selector,),
            labelled=booking.label is not None,
            onward=booking.onward,
            rate=None if booking.position else rate,
            reserved=True,
            waiting=not carrier.opened,
            label=carrier.label,
        )
        if (label := self._network.lanes.put(name, lane).label) != carrier.label:
            self.holds[booking.leg] = self._lanes[name][booking.leg] = carrier.model_copy(
                update={"label": label}
            )
            if carrier.opened:
                self._unsaved[booking.leg] = None

    def _sharing(self, lane: str) -> list[Hold]:
        """The newest leg of each flow that selects these frames. The first carries them all."""
        latest = {
            (hold.booking.flow.service, hold.booking.flow.reverse): hold
            for hold in sorted(self._lanes[lane].values(), key=_opened)
        }
        return sorted(latest.values(), key=_rank, reverse=True)

    def _standing(self, hold: Hold, known: dict[object, Standing]) -> Standing:
        """`known` saves judging the same links again."""
        if fault := self._links.misplaced(hold.booking):
            return Standing(fault=fault)
        key = hold.hops, hold.shunned, hold.booking.entry if hold.booking.position == 0 else None
        standing = known[key] = known.get(key) or self._links.standing(*key)
        carrier = self._carriers.get(hold.lane, hold) if hold.way else hold
        if carrier.way != hold.way and carrier.booking.flow.service != hold.booking.flow.service:
            text = f"{carrier.booking.flow.service} selects the same frames, and takes them by another path."
            return standing.model_copy(update={"unenforced": (*standing.unenforced, text)})
        return standing


def _rank(hold: Hold) -> tuple[int, int, int]:
    return hold.booking.flow.priority, hold.booking.flow.bandwidth, hold.opened


def _opened(hold: Hold) -> int:
    return hold.opened
