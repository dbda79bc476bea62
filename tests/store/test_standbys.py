"""A standby that misses changes, for whatever reason."""

import asyncio
import shutil

import pytest

from disco_agents import Agent, Replicated, route
from disco_agents.schemas.api import Drain
from disco_agents.schemas.instances import Presence
from disco_agents.sim.fault_reservations import leftovers
from disco_agents.sim.simulation import Simulation
from tests.reservations.support import M, add, desk, listed
from tests.sim.support import simulated
from tests.store.support import LIMIT, ask, change, complaints, doubled, roles, start, thresholds

WISH = {"src": "10.0.0.1", "dst": "10.0.0.3", "bandwidth": "10M"}


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("full", "disk is full"), ("down", "not heard"), ("frozen", "not confirmed"), ("deaf", "not confirmed")],
)
@simulated
async def test_the_leader_says_what_a_standby_misses_and_they_merge_when_they_meet(
    fault, cause, full, tmp_path
):
    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        assert await change(sim, "PUT", "thresholds/doomed", LIMIT) is None
        doomed = await add(sim, "hB", "hC", "5M")
        messenger = sim.nodes["a"].messenger
        tell = messenger.tell_instances
        if fault == "full":
            full.add(new)
        elif fault == "down":
            await sim.kill_node(new)
            await asyncio.sleep(5)
            assert not await complaints(sim, old), "it lacks nothing yet"
        elif fault == "frozen":
            sim.freeze(new)
        else:
            messenger.tell_instances = lambda news: isinstance(news, Presence) and tell(news)
        warnings = [
            await change(sim, "PUT", "thresholds/kept", LIMIT),
            await change(sim, "DELETE", "thresholds/doomed"),
            await change(sim, "PUT", "drains/1/1"),
            await change(sim, "POST", "reservations", WISH, at="b"),
            await change(sim, "DELETE", f"reservations/{doomed.id}"),
        ]
        assert all(f"{new} has not stored" in (text or "") for text in warnings), warnings
        assert cause in warnings[0]
        await asyncio.sleep(2)
        assert f"Instance {new}" in await complaints(sim, old)
        (kept,) = await listed(sim)

        if new in sim.instances:
            await sim.kill_node(new)
        await sim.stop_node(old)
        full.clear()
        await start(sim, new)
        await asyncio.sleep(5)
        assert await thresholds(sim) == {"doomed": 0.9}
        assert old in await change(sim, "PUT", "thresholds/later", LIMIT)
        await start(sim, old)
        await asyncio.sleep(4)

        assert sim.leader("a") == new
        for name in (old, new):
            assert (await thresholds(sim, name)).keys() == {"kept", "later"}
            assert sim.instances[name].node.report.drains() == [Drain(switch=1, port=1)]
            assert not await complaints(sim, name)
        assert {name: view.enforced for name, view in (await listed(sim)).items()} == {kept: True}
        await desk(sim).delete(kept)
        await asyncio.sleep(15)
        assert not leftovers(sim)


@simulated
async def test_a_standby_with_a_full_disk_takes_over_with_all_changes_and_stores_them_later(full, tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        full.add(new)
        await change(sim, "PUT", "thresholds/kept", LIMIT)
        await sim.stop_node(old)
        await asyncio.sleep(2)
        assert await thresholds(sim) == {"kept": 0.9}
        assert "disk is full" in await complaints(sim, new)
        full.clear()
        await asyncio.sleep(2)
        await sim.kill_node(new)
        await start(sim, new)
        assert await thresholds(sim) == {"kept": 0.9}


@simulated
async def test_a_standby_that_takes_over_knows_that_it_lacks_changes(tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        messenger = sim.nodes["a"].messenger
        tell = messenger.tell_instances
        messenger.tell_instances = lambda news: isinstance(news, Presence) and tell(news)
        await change(sim, "PUT", "thresholds/kept", LIMIT)
        await sim.kill_node(old)
        await asyncio.sleep(3)
        assert f"{old} is not heard, and has acknowledged changes" in await complaints(sim, new)


@simulated
async def test_an_instance_is_expected_back_across_restarts_until_it_is_forgotten(tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        leader, gone = roles(sim)
        assert "is running" in (await ask(sim, leader, "DELETE", f"store/replicas/{gone}")).text
        await sim.kill_node(gone)
        await change(sim, "PUT", "thresholds/one", LIMIT)
        await sim.kill_node(leader)
        await start(sim, leader)
        assert f"disco store forget {gone}" in await complaints(sim, leader)
        assert f"knows of: {gone}" in (await ask(sim, leader, "DELETE", "store/replicas/typo")).text
        await change(sim, "DELETE", f"store/replicas/{gone}")
        assert await change(sim, "PUT", "thresholds/two", LIMIT) is None
        assert not await complaints(sim, leader)


@pytest.mark.parametrize("first_back", [0, 1])
@simulated
async def test_of_two_changes_to_one_thing_the_later_wins_whatever_the_clocks_say(first_back, tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        names = early, late = roles(sim)
        for name in ("changed", "deleted", "renewed"):
            await change(sim, "PUT", f"thresholds/{name}", LIMIT)
        await sim.kill_node(late)
        for level in (0.1, 0.2):  # More lives and more changes do not make it the later.
            await sim.kill_node(early)
            await start(sim, early)
            await change(sim, "PUT", "thresholds/changed", LIMIT | {"above": level})
            await change(sim, "PUT", "thresholds/deleted", LIMIT | {"above": level})
        await change(sim, "DELETE", "thresholds/renewed")
        await sim.kill_node(early)
        sim.set_clock(late, -86400)
        await start(sim, late)
        await change(sim, "PUT", "thresholds/changed", LIMIT | {"above": 0.5})
        await change(sim, "DELETE", "thresholds/deleted")
        await change(sim, "PUT", "thresholds/renewed", LIMIT)
        await sim.kill_node(late)
        await start(sim, names[first_back], names[1 - first_back])
        for name in names:
            assert await thresholds(sim, name) == {"changed": 0.5, "renewed": 0.9}


@simulated
async def test_a_stale_leaders_repair_of_a_reservation_does_not_undo_its_change(tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        view = await add(sim, "hA", "hC", "10M")
        await sim.kill_node(new)
        await change(sim, "PATCH", f"reservations/{view.id}", {"bandwidth": "20M"})
        await sim.kill_node(old)
        await start(sim, new)
        await asyncio.sleep(6)
        assert "moved" in (await listed(sim))[view.id].history[-1].reason
        await start(sim, old)
        await asyncio.sleep(4)
        assert [(each.bandwidth, each.enforced) for each in (await listed(sim)).values()] == [(20 * M, True)]


@simulated
async def test_a_deletion_holds_after_its_tombstone_has_been_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr("disco_agents.network.store_versions.MOST_TOMBSTONES", 2)
    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        for number in range(5):
            await change(sim, "PUT", f"thresholds/t{number}", LIMIT)
        await sim.kill_node(new)
        for number in range(5):
            await change(sim, "DELETE", f"thresholds/t{number}")
        await sim.stop_node(old)
        await start(sim, new)
        await change(sim, "PUT", "thresholds/later", LIMIT)
        await start(sim, old)
        for name in (old, new):
            assert await thresholds(sim, name) == {"later": 0.9}
            assert len(sim.instances[name].node.network.store.contents.entries) == 3


@simulated
async def test_an_instance_that_has_lost_its_store_and_starts_first_wipes_nothing(tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        one, other = roles(sim)
        await change(sim, "PUT", "thresholds/kept", LIMIT)
        for name in (other, one):
            await sim.stop_node(name)
        shutil.move(tmp_path / f"a@{one}.sqlite", tmp_path / "lost")
        await start(sim, one, other)
        assert await thresholds(sim, one) == await thresholds(sim, other) == {"kept": 0.9}
        assert not await complaints(sim, one)


class Marks(Agent):
    marks = Replicated(Drain, durable=True)

    @route("PUT", "/{key}")
    def mark(self, key: int) -> None:
        self.marks.put(str(key), Drain(switch=key))

    @route("DELETE", "/{key}")
    def unmark(self, key: int) -> None:
        self.marks.delete(str(key))


@simulated
async def test_a_plug_ins_durable_records_are_refused_on_a_full_disk_and_merge(full, tmp_path):
    async def load(area):
        async def fetch():
            return Marks

        await sim.nodes[area].agents.load("marks", fetch, {})
        return sim.nodes[area].agents.get("marks").marks

    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        own, far = await load("a"), await load("b")
        await change(sim, "PUT", "agents/marks/1")
        full.add(old)
        for method, key in (("PUT", 2), ("DELETE", 1)):
            assert (await ask(sim, "a", method, f"agents/marks/{key}")).status_code == 507
        assert list(own.mine()) == ["1"]
        full.clear()
        await sim.kill_node(new)
        assert new in await change(sim, "PUT", "agents/marks/3")
        await change(sim, "DELETE", "agents/marks/1")
        await sim.kill_node(old)
        await start(sim, new)
        own = await load("a")
        await start(sim, old)
        assert list(own.all()) == list(far.all()) == [("a", "3")]


@simulated
async def test_a_deletion_that_is_repeated_after_a_takeover_is_told_that_it_is_done(tmp_path):
    async with Simulation(doubled(tmp_path)) as sim:
        view = await add(sim, "hA", "hC", "10M")
        await change(sim, "DELETE", f"reservations/{view.id}", at="b")
        await sim.kill_node("a")
        await asyncio.sleep(2)
        answer = await ask(sim, "b", "DELETE", f"reservations/{view.id}")
        assert (answer.status_code, "it is deleted" in answer.text) == (404, True)


@pytest.mark.parametrize("left", [None, 2**63 - 2**34], ids=["forgotten", "wrapping"])
@simulated
async def test_the_later_leader_wins_also_after_generation_ids_have_begun_anew(left, tmp_path, monkeypatch):
    monkeypatch.setattr("disco_agents.sim.fabric.left_generation", lambda _: left)
    async with Simulation(doubled(tmp_path)) as sim:
        for _ in range(5):
            await sim.kill_node(leader := sim.leader("a"))
            await start(sim, leader)
            await change(sim, "PUT", "thresholds/t", LIMIT)
        early, late = roles(sim)
        await sim.kill_node(late)
        if left is None:
            for name in "AB":
                sim.switches[name].generation = None
        for level in (0.1, 0.2):
            await sim.kill_node(early)
            await start(sim, early)
            await change(sim, "PUT", "thresholds/t", LIMIT | {"above": level})
        await sim.kill_node(early)
        await start(sim, late)
        await change(sim, "DELETE", "thresholds/t")
        await start(sim, early)
        assert await thresholds(sim) == {}


@simulated
async def test_a_request_that_a_stale_leader_finds_met_already_still_counts(tmp_path):
    async def load():
        async def fetch():
            return Marks

        await sim.nodes["a"].agents.load("marks", fetch, {})
        return sim.nodes["a"].agents.get("marks").marks

    async with Simulation(doubled(tmp_path)) as sim:
        old, new = roles(sim)
        await load()
        await change(sim, "PUT", "agents/marks/1")
        keyed, changed = await add(sim, "hA", "hC", "10M", key="k"), await add(sim, "hB", "hC", "5M")
        await sim.kill_node(new)
        await change(sim, "DELETE", "agents/marks/1")
        await change(sim, "DELETE", f"reservations/{keyed.id}")
        await change(sim, "PATCH", f"reservations/{changed.id}", {"bandwidth": "20M"})
        await sim.kill_node(old)
        await start(sim, new)
        marks = await load()
        assert old in await change(sim, "PUT", "agents/marks/1")
        assert old in await change(sim, "POST", "reservations", WISH | {"key": "k"})
        assert old in await change(sim, "PATCH", f"reservations/{changed.id}", {"bandwidth": "5M"})
        await start(sim, old)
        bandwidths = {name: view.bandwidth for name, view in (await listed(sim)).items()}
        assert (bandwidths, list(marks.mine())) == ({keyed.id: 10 * M, changed.id: 5 * M}, ["1"])
