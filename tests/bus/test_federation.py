import asyncio
import itertools
import json

import networkx as nx
import pytest

from disco_agents.messenger.pairing import GRACE
from tests.bus.rig import Note, Rig, cable, cut, envelope, now, until, virtual


async def network(edges, **faults):
    rig = Rig(federated=True, **faults)
    members = {area: await rig.add(area) for area in sorted({area for edge in edges for area in edge})}
    for one, other in edges:
        cable(members[one], members[other])
    await asyncio.sleep(0.2)
    return rig, members


def crossed(members, kind):
    """The links, with direction, that this kind of traffic has used."""
    return sorted(a + b for a, member in members.items() for b, label in member.traffic() if label == kind)


async def monitor(member):
    for number in itertools.count():
        member.publish(f"monitoring.{member.config.area}.bandwidth.2s", Note(text=str(number)), periodic=True)
        await asyncio.sleep(2)


GRID = [(f"n{a}{b}", f"n{c}{d}") for (a, b), (c, d) in nx.grid_2d_graph(4, 4, periodic=True).edges]


@pytest.mark.parametrize(
    "edges", [["ab", "bc"], ["ab", "bc", "ac"], GRID], ids=["chain", "triangle", "torus"]
)
@virtual
async def test_every_area_gets_a_message_once_with_no_redundant_copy(edges):
    rig, members = await network(edges)
    heard = {area: member.listen("news.#") for area, member in members.items()}
    rig.bus.message_counts.clear()
    for member in members.values():
        member.counters.clear()
        member.publish("news.today", Note())
    await asyncio.sleep(0.1)
    for area, messages in heard.items():
        assert sorted(message.sender for message in messages) == [other for other in members if other != area]
        assert not members[area].counters["bus_duplicates"]
    assert rig.bus.message_counts.total() == len(members) * (len(members) - 1)


@virtual
async def test_direct_messages_take_one_path_and_keepalives_one_link():
    _, members = await network(["ab", "bc", "cd", "de", "ea", "bf"])
    heard = members["e"].listen("e.*.*")
    members["c"].publish("e.news.today", Note())
    await asyncio.sleep(3)
    assert len(heard) == 1 and crossed(members, "news") == ["cd", "de"]
    assert [link for link in crossed(members, "keepalive") if link[0] == "a"] == ["ab", "ae"]
    assert members["c"].counters["bus_bytes/d/news"] == members["c"].traffic()["d", "news"] > 0


@virtual
async def test_monitoring_avoids_a_weak_link_and_slows_down_when_it_must_cross():
    _, members = await network(["ab", "bc", "ac", "cd"])
    a, b, c, d = members.values()
    cable(a, c, weak=True)
    await asyncio.sleep(0.1)
    arrivals = {"b": [], "d": []}
    for area, times in arrivals.items():
        members[area].subscribe(
            "monitoring.a.#", lambda m, times=times: times.append((now(), int(m.body["text"])))
        )
    from_c, news = d.listen("monitoring.c.#"), d.listen("news.*")
    tasks = [asyncio.create_task(monitor(member)) for member in (a, c)]

    async def periods(seconds):
        for times in (*arrivals.values(), from_c):
            times.clear()
        await asyncio.sleep(seconds)
        return [{round(two[0] - one[0]) for one, two in itertools.pairwise(t)} for t in arrivals.values()]

    assert await periods(9) == [{2}, {2}]
    assert not {"ac", "ca"} & set(crossed(members, "monitoring"))

    cut(b, c)
    await asyncio.sleep(2)
    assert await periods(40) == [{2}, {10}]
    assert len(from_c) == 20
    for when, number in arrivals["d"]:
        assert number == max(n for t, n in arrivals["b"] if t <= when), "not the newest"
    for _ in range(3):
        a.publish("news.today", Note())
    await until(lambda: len(news) == 3, 0.1)

    cable(b, c)
    await asyncio.sleep(0.1)
    weak_bytes = a.traffic()["c", "monitoring"]
    assert await periods(20) == [{2}, {2}]
    assert a.traffic()["c", "monitoring"] == weak_bytes
    for task in tasks:
        task.cancel()


@virtual
async def test_a_long_way_round_beats_a_link_that_one_end_calls_weak():
    _, members = await network(["ab", "bc", "cd", "de", "ea"])
    a, e = members["a"], members["e"]
    for one, other in "ab", "bc", "cd", "de":
        cable(members[one], members[other], latency=0.04)
    strong = dict(a.peering)
    cable(a, e, weak=True)
    a.set_neighbours(strong)
    await asyncio.sleep(0.1)
    a.publish("e.chat.today", Note())
    a.publish("news.today", Note())
    await asyncio.sleep(0.1)
    assert crossed(members, "chat") == crossed(members, "news") == ["ab", "bc", "cd", "de"]
    assert [view.area for view in a.neighbours() if view.weak] == ["e"]


@virtual
async def test_the_tree_prefers_fast_links_and_ignores_noise():
    _, members = await network(["ab", "bc", "ac"])
    a, b, _ = members.values()
    cable(a, b, latency=0.030)
    await asyncio.sleep(0.1)
    adverts = a.traffic()["b", "topology"]
    for latency in 0.032, 0.027, 0.031:
        cable(a, b, latency=latency)
        await asyncio.sleep(2)
    a.publish("news.today", Note())
    await asyncio.sleep(0.1)
    assert crossed(members, "news") == ["ac", "cb"]
    assert a.traffic()["b", "topology"] == adverts


@virtual
async def test_a_lost_advert_is_repaired():
    rig, members = await network(["ab", "bc", "ac"])
    a, b, _ = members.values()
    rig.bus.loss = 1
    cable(a, b, weak=True)
    await asyncio.sleep(0.1)
    rig.bus.loss = 0
    await asyncio.sleep(2)
    members["c"].publish("news.today", Note())
    await asyncio.sleep(0.1)
    assert crossed(members, "news") == ["ca", "cb"]


@virtual
async def test_messages_go_round_a_dead_broker_which_then_catches_up():
    rig, members = await network(["ab", "bc", "cd", "da"])
    a, b, c, _ = members.values()
    notes, far, cut_off = a.records.own("note", "top"), c.mirror(), b.mirror()
    await asyncio.sleep(0.1)
    rig.bus.broker_down("b")
    notes.put("x", Note())
    await until(lambda: far and not a.alive("b"), 3)
    assert not cut_off
    rig.bus.broker_up("b")
    await until(lambda: cut_off and a.alive("b"), 0.2)


@virtual
async def test_the_last_link_stays_paired_for_a_grace_period():
    _, members = await network(["ab"])
    a, b = members.values()
    heard = b.listen("news.*")
    cut(a, b)
    await asyncio.sleep(GRACE - 2)
    a.publish("news.early", Note())
    await asyncio.sleep(6)
    a.driver.send("link.b.a", envelope(topic="news.late"))
    await asyncio.sleep(1)
    assert [message.topic for message in heard] == ["news.early"] and not a.alive("b")


@virtual
async def test_a_rooter_finds_unlisted_children_again_after_a_restart():
    rig = Rig(federated=True)
    core, a = await rig.add("core"), await rig.add("a", parent="core")
    a.records.own("note", "up.core").put("x", Note())
    await until(core.mirror("up.core").keys, 0.1)
    await asyncio.sleep(3 * GRACE)
    assert len(a.events) == 1 and core.alive("a")
    await core.stop(graceful=False)
    core = await rig.add("core")
    await until(core.mirror("up.core").keys)
    assert core.children() == ["a"]


@virtual
async def test_a_rooter_does_not_pair_with_a_child_that_has_another_secret():
    rig = Rig(federated=True)
    core, a = await rig.add("core"), await rig.add("a", parent="core", secret="another-secret")
    await until(a.problems, 10)
    assert core.counters["bus_bad_signatures"] and not core.children()
    assert "same secret" in a.problems()[0]


@virtual
async def test_large_bodies_are_compressed():
    _, members = await network(["ab", "bc"])
    heard, note = members["c"].listen("news.*"), Note(text=json.dumps([{"mac": n} for n in range(10_000)]))
    members["a"].publish("news.today", note)
    await until(lambda: heard)
    assert heard[0].body == note.model_dump()
    assert members["b"].traffic()["c", "news"] < len(note.text) / 4


@virtual
async def test_twins_at_two_sites_stop_fighting_and_one_says_so():
    rig, members = await network(["bc"])
    twins = [await rig.add("a"), await rig.add("a")]
    copy = members["b"].mirror()
    for number, (twin, (area, neighbour)) in enumerate(zip(twins, members.items(), strict=True)):
        # The memory bus has one broker for an area, so each twin is kept to its own neighbour's link.
        twin.driver.unsubscribe("link.a.*")
        twin.driver.subscribe(f"link.a.{area}")
        twin.records.own("note", "top").put("who", Note(text=str(number)))
        cable(twin, neighbour)
    await asyncio.sleep(30)
    jumps = [twin.counters["bus_epoch_jumps"] for twin in twins]
    await asyncio.sleep(120)
    assert [twin.counters["bus_epoch_jumps"] for twin in twins] == jumps
    (winner,) = copy.values()
    assert "claims area a" in twins[1 - int(winner)].problems()[0]
    await twins[int(winner)].stop(graceful=False)
    await until(lambda: copy == {("a", "who"): str(1 - int(winner))}, 40)
