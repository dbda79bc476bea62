"""Faults that make an instance miss changes, and the record of what the operator has been promised."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from http import HTTPStatus
from random import Random

from disco_agents.agents import reservation_owner
from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.agents.reservation_service import Stored
from disco_agents.network import thresholds
from disco_agents.network.store import Store, StoreError
from disco_agents.network.store_versions import UNVERSIONED
from disco_agents.schemas.instances import Presence, StoreCopy
from disco_agents.schemas.reservations import ReservationView
from disco_agents.schemas.thresholds import Threshold
from disco_agents.sim.fault_actions import Action, Fault
from disco_agents.sim.simulation import Simulation

_RESERVATION = reservation_owner.KIND
_DELETED = None
_CLOCK_ERROR = 3600.0
LIFETIME = 1800.0
"""Of a reservation: it outlasts any schedule, but not by a clock that is ahead."""


@dataclass
class _Fate:
    """The values that an entry may have in the end. Of two changes that met only later, either may win."""

    acknowledged: set[int | None] = field(default_factory=set)
    """Without those that a later change has replaced."""
    unanswered: list[int | None] = field(default_factory=list)

    def change(self, old: int | None, new: int | None) -> None:
        self.acknowledged = self.acknowledged - {old or 0} | {new}


class Promises:
    """One number stands for an entry's value: a threshold's port, or a reservation's bandwidth."""

    def __init__(self) -> None:
        self._fates: defaultdict[tuple[str, str, str], _Fate] = defaultdict(_Fate)
        """By area, kind and key."""
        self._changes = 0

    def change_threshold(self, sim: Simulation, rng: Random) -> str | None:
        """Each value is new, and no name is used again after its deletion."""
        area = sim.area_of(_any_instance(sim, rng))
        if not sim.leader(area) or sim.frozen(area):
            return None
        store, self._changes = sim.nodes[area].network.store, self._changes + 1
        known = _values(store, thresholds.KIND)
        name = rng.choice(sorted(known)) if known and rng.random() < 0.6 else f"t{self._changes}"
        value = _DELETED if name in known and rng.random() < 0.5 else self._changes
        what = f"{sim.leader(area)} {'sets' if value else 'deletes'} the threshold {name}"
        fate = self._fates[area, thresholds.KIND, name]
        threshold = Threshold(name=name, metric="load", above=0.9, switch=1, port=value) if value else None
        try:
            store.put(thresholds.KIND, name, threshold)
        except StoreError:
            fate.acknowledged = fate.acknowledged or {_DELETED}
            return f"{what}, and is refused"
        fate.change(known.get(name), value)
        return what

    async def follow(
        self, sim: Simulation, request: Awaitable[ReservationView], name: str | None, bandwidth: int | None
    ) -> None:
        """A request about the reservation `name`, or for a new one. No bandwidth deletes it."""
        before = None
        if name:
            self._reservation(name).unanswered.append(bandwidth)
            if owner := sim.nodes.get(name.rpartition("-")[0]):
                before = _values(owner.network.store, _RESERVATION).get(name)
        try:
            view = await request
        except ReservationError as error:
            # A deletion that is sent again after a takeover finds its work done.
            repeated = bandwidth is _DELETED and error.status == HTTPStatus.NOT_FOUND
            if name and error.status != HTTPStatus.SERVICE_UNAVAILABLE and not repeated:
                self._reservation(name).unanswered.remove(bandwidth)
            return
        fate = self._reservation(view.id)
        if name:
            fate.unanswered.remove(bandwidth)
        if name or not fate.acknowledged:  # The answer to a change may overtake that to the first request.
            fate.change(before, bandwidth)

    def broken(self, sim: Simulation) -> list[str]:
        found = []
        for name, instance in sim.instances.items():
            store, area = instance.node.network.store, instance.config.area
            kept = {kind: _values(store, kind) for kind in (thresholds.KIND, _RESERVATION)}
            for (owner, kind, key), fate in self._fates.items():
                value = kept[kind].get(key, _DELETED)
                if (
                    owner == area
                    and fate.acknowledged
                    and value not in (*fate.acknowledged, *fate.unanswered)
                ):
                    state = "an outdated" if any(fate.acknowledged) else "the deleted or refused"
                    found.append(f"{name} {f'has {state}' if value else 'lacks the'} {kind} {key}")
            found += [f"{name} says: {text}" for text in instance.store_problems()]
            if _versioned(store) != _versioned(sim.nodes[area].network.store):
                found.append(f"the store of {name} differs from its leader's")
        return found

    def _reservation(self, name: str) -> _Fate:
        return self._fates[name.rpartition("-")[0], _RESERVATION, name]


def _values(store: Store, kind: str) -> dict[str, int | None]:
    if kind == thresholds.KIND:
        return {name: each.port for name, each in store.read(kind, Threshold).items()}
    return {name: each.terms.bandwidth for name, each in store.read(kind, Stored).items() if not each.ended}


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
