"""Whatever the bus did, all copies are equal once the faults stop, and were never half of a change."""

import asyncio
import time
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.bus.rig import Note, Rig, both, cable, until, virtual

AREAS = "abcd"
CABLES = ["ab", "bc", "ca", "cd"]
area = st.sampled_from(AREAS)
action = st.one_of(
    st.tuples(st.just("write"), area, st.sets(st.sampled_from("wxyz"))),
    st.tuples(st.just("restart"), area, st.booleans(), st.integers(-3, 3)),
    st.tuples(st.just("partition"), st.sets(area)),
    st.tuples(st.just("broker"), area, st.booleans()),
    st.tuples(st.just("weaken"), st.sampled_from(CABLES), st.booleans()),
)
pause = st.sampled_from([0, 0.002, 0.05, 0.7, 3])


class World:
    def __init__(self, rig):
        self.rig = rig
        self.members, self.copies, self.truth = {}, {}, {}
        self.version = 0
        self.torn = []

    async def boot(self, name, hours=0):
        with mock.patch("time.time_ns", return_value=time.time_ns() + hours * 3600 * 10**9):
            member = self.members[name] = await self.rig.add(name, release=False)
        copy = self.copies[name] = member.mirror()
        member.records.follow("note", "top", Note, lambda _: self.check_whole(copy))
        await self.write(name, {"w"})
        member.records.release()
        for one, other in CABLES:
            if name in (one, other) and {one, other} <= self.members.keys():
                cable(self.members[one], self.members[other])

    def check_whole(self, copy):
        # Each write gives all of an owner's records one version.
        if len({(owner, text) for (owner, _), text in copy.items()}) > len({owner for owner, _ in copy}):
            self.torn.append(dict(copy))

    async def write(self, name, keys):
        self.version += 1
        self.truth[name] = dict.fromkeys(sorted(keys), str(self.version))
        notes = {key: Note(text=text) for key, text in self.truth[name].items()}
        self.members[name].records.own("note", "top").replace(notes)

    async def restart(self, name, graceful, hours):
        await self.members[name].stop(graceful)
        await self.boot(name, hours)

    async def partition(self, side):
        self.rig.bus.partition([side])

    async def broker(self, name, up):
        (self.rig.bus.broker_up if up else self.rig.bus.broker_down)(name if self.rig.federated else None)

    async def weaken(self, ends, weak):
        cable(self.members[ends[0]], self.members[ends[1]], weak=weak)

    def agrees(self):
        records = {(owner, key): text for owner, notes in self.truth.items() for key, text in notes.items()}
        return all(
            copy == {key: text for key, text in records.items() if key[0] != name}
            and self.members[name].records.owners("top") == dict.fromkeys(AREAS.replace(name, ""), False)
            and not self.members[name].problems()
            for name, copy in self.copies.items()
        )


@both
@settings(max_examples=40, deadline=None, print_blob=True)
@given(
    steps=st.lists(st.tuples(action, pause), min_size=5, max_size=25),
    seed=st.integers(0, 1000),
    loss=st.sampled_from([0, 0.1, 0.4]),
    duplication=st.sampled_from([0, 0.3]),
    jitter=st.sampled_from([0, 0.02, 0.4]),
)
@virtual
async def test_copies_converge(federated, steps, seed, loss, duplication, jitter):
    world = World(Rig(federated, seed=seed, loss=loss, duplication=duplication, jitter=jitter))
    for name in AREAS:
        await world.boot(name)
    for (verb, *arguments), seconds in steps:
        await getattr(world, verb)(*arguments)
        await asyncio.sleep(seconds)
    world.rig.bus.loss = 0
    world.rig.bus.heal()
    for name in AREAS:
        await world.broker(name, up=True)
    await until(world.agrees, 40)
    assert not world.torn
