"""Faults that make an instance miss changes, and the record of what the operator has been promised."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from random import Random

from disco_agents.agents import reservation_owner
from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.agents.reservation_service import Stored
from disco_agents.network import thresholds
from disco_agents.network.store import Store, StoreError
from disco_agents.network.store_versions import UNVERSIONED
from disco_agents.schemas.instances import Place, Presence, StoreCopy
from disco_agents.schemas.reservations import ReservationView
from disco_agents.schemas.thresholds import Threshold
from disco_agents.sim.fault_actions import Action, Fault
from disco_agents.sim.simulation import Simulation

_DELETED = None
_CLOCK_ERROR = 3600.0
LIFETIME = 1800.0
"""Of a reservation: it outlasts any schedule, but not by a clock that is ahead."""


@dataclass
class _Fate:
    """The values that an entry may have in the end. Of two changes that met only later, either may win."""

    possible: set[object] = field(default_factory=set)
    acknowledged: bool = False


class Promises:
    def __init__(self) -> None:
        self._fates: dict[tuple[str, Place], _Fate] = {}
        self._changes = 0

    def change_threshold(self, sim: Simulation, rng: Random) -> str | None:
        """Each value is new, and no name is used again after its deletion."""
        areas = [area.name for area in sim.topology.areas if sim.leader(area.name)]
        areas = [area for area in areas if not sim.frozen(area)]
        if not areas:
            return None
        area = rng.choices(
            areas, [sum(area == each.config.area for each in sim.instances.values()) ** 2 for area in areas]
        )[0]
        store, self._changes = sim.nodes[area].network.store, self._changes + 1
        known = _values(store, thresholds.KIND)
        name = rng.choice(sorted(known)) if known and rng.random() < 0.6 else f"t{self._changes}"
        value = _DELETED if name in known and rng.random() < 0.5 else self._changes
        what = f"{sim.leader(area)} {'deletes' if value is _DELETED else 'sets'} the threshold {name}"
        fate = self._fates.setdefault((area, (thresholds.KIND, name)), _Fate())
        try:
            # It names a switch that does not exist, so that it is never raised.
            threshold = value and Threshold(name=name, metric="load", above=0.9, switch=0, port=value)
            store.put(thresholds.KIND, name, threshold or None)
        except StoreError:
            return f"{what}, and is refused"
        fate.possible = fate.possible - {known.get(name, "nothing")} | {value}
        fate.acknowledged = True
        return what

    async def follow(
        self, sim: Simulation, request: Awaitable[ReservationView], name: str | None, terms: object
    ) -> None:
        """A request about the reservation `name`, or for a new one. None for `terms` deletes it."""
        area = (name or "").rpartition("-")[0]
        fate = self._fates.setdefault((area, (reservation_owner.KIND, name or "")), _Fate())
        owner = sim.nodes.get(area)
        before = _values(owner.network.store, reservation_owner.KIND).get(name or "") if owner else None
        # Without an answer, it may or may not have been done.
        unanswered = _Unanswered(terms)
        fate.possible.add(unanswered)
        try:
            view = await request
        except ReservationError as error:
            if error.status != 503:
                fate.possible.discard(unanswered)
            return
        if name is None:
            fate = self._fates.setdefault(
                (view.id.rpartition("-")[0], (reservation_owner.KIND, view.id)), _Fate()
            )
        if name or not fate.acknowledged:
            fate.possible = fate.possible - {unanswered, before or "nothing"} | {terms}
        fate.acknowledged = True

    def broken(self, sim: Simulation) -> list[str]:
        found = []
        for name, instance in sim.instances.items():
            store, area = instance.node.network.store, instance.config.area
            kept = {kind: _values(store, kind) for kind in (thresholds.KIND, reservation_owner.KIND)}
            for (owner, (kind, key)), fate in self._fates.items():
                possible = {each.value if isinstance(each, _Unanswered) else each for each in fate.possible}
                value = kept[kind].get(key, _DELETED)
                if not fate.acknowledged:
                    if owner == area and kind == thresholds.KIND and value is not _DELETED:
                        found.append(f"{name} has the {kind} {key}, which was refused")
                elif owner == area and value not in possible:
                    what = (
                        "lacks"
                        if value is _DELETED
                        else "has the deleted"
                        if possible == {_DELETED}
                        else "has an outdated"
                    )
                    found.append(f"{name} {what} {kind} {key}")
            found += [f"{name} says: {text}" for text in instance.store_problems()]
            if _versioned(store) != _versioned(sim.nodes[area].network.store):
                found.append(f"the store of {name} differs from its leader's")
        return found


@dataclass(eq=False)
class _Unanswered:
    value: object


def _values(store: Store, kind: str) -> dict[str, object]:
    if kind == thresholds.KIND:
        return {name: each.port for name, each in store.read(kind, Threshold).items()}
    return {name: each.terms.bandwidth for name, each in store.read(kind, Stored).items()}


def _versioned(store: Store) -> set[tuple[str, str, str]]:
    return {item for item in store.items() if item[0] not in UNVERSIONED}


def _any_instance(sim: Simulation, rng: Random) -> str:
    """Mostly one of several."""
    names = [
        name for area in sim.topology.areas for name in area.instance_names for _ in range(area.instances)
    ]
    return rng.choice(names)


async def fill_disk(sim: Simulation, rng: Random) -> Fault | None:
    disk = sim.disks[name := _any_instance(sim, rng)]
    if disk.full:
        return None
    disk.full = True
    return Fault(f"the disk of {name} is full", lambda: setattr(disk, "full", False))


async def set_clock(sim: Simulation, rng: Random) -> Fault | None:
    name, error = _any_instance(sim, rng), rng.choice((-_CLOCK_ERROR, _CLOCK_ERROR))
    if sim.clock_errors.get(name):
        return None
    sim.set_clock(name, error)
    return Fault(f"the clock of {name} is off by {error:+g} s", lambda: sim.set_clock(name, 0))


async def lose_copies(sim: Simulation, rng: Random) -> Fault | None:
    instance = sim.instances.get(name := _any_instance(sim, rng))
    if not instance:
        return None
    messenger = instance.node.messenger
    tell: Callable[[Presence | StoreCopy], None] = messenger.tell_instances
    vars(messenger)["tell_instances"] = lambda news: tell(news) if isinstance(news, Presence) else None
    return Fault(
        f"no copy of the store of {name} arrives", lambda: vars(messenger).pop("tell_instances", None)
    )


async def hand_over(sim: Simulation, rng: Random) -> Fault | None:
    """So that an instance leads which may have missed changes."""
    areas = [area.name for area in sim.topology.areas if area.instances > 1]
    leader = sim.leader(area := rng.choice(areas)) if areas else None
    if not leader or sim.frozen(leader):
        return None
    await sim.kill_node(leader)
    await asyncio.sleep(1.5)

    async def start() -> None:
        if leader not in sim.instances:
            await sim.start_node(leader)

    return Fault(f"{leader} has lost the lead of {area}", start)


ACTIONS: list[Action] = [fill_disk, set_clock, lose_copies, hand_over]
