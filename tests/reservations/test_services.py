import asyncio
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import pytest

from disco_agents.agents import reservation_holds
from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.schemas.api import Drain
from disco_agents.sim.fault_reservations import leftovers, overbooked, unkept
from disco_agents.sim.packets import BROADCAST, EXPERIMENT, IPV4, Packet
from disco_agents.sim.simulation import Simulation
from tests.core.support import TIERS, losing_nothing, move
from tests.reservations.support import M, add, desk, line, listed, now, rated, refusal, ring, update
from tests.sim.support import network, simulated


async def delete_all(sim):
    for name in await listed(sim):
        await desk(sim, "b").delete(name)
    await sim.converge()
    assert (await listed(sim), leftovers(sim)) == ({}, [])


def udp(port):
    header = bytes.fromhex("4500") + (1486).to_bytes(2) + bytes(4) + b"\x40\x11" + bytes(10)
    return Packet(IPV4, (header + (999).to_bytes(2) + port.to_bytes(2)).ljust(1486, b"\0"))


async def carried(sim, *streams):
    """Each stream is (src, dst, packet, Mbit/s). Gives the Mbit/s that arrive after the first burst."""
    frames = [
        sim.hosts[src].frame(sim.hosts[dst].mac_bytes if dst else BROADCAST, packet)
        for src, dst, packet, _ in streams
    ]
    for _ in range(2):
        for host in sim.hosts.values():
            host.received.clear()
        for _ in range(20):
            for frame, (src, _, _, rate) in zip(frames, streams, strict=True):
                for _ in range(rate):
                    sim.send(src, frame)
            await asyncio.sleep(0.012)
    return [
        sim.hosts[dst or "hF"].received.count(frame) / 20
        for frame, (_, dst, _, _) in zip(frames, streams, strict=True)
    ]


@pytest.mark.parametrize("tiers", TIERS)
@simulated
async def test_any_node_adds_changes_and_deletes_without_loss(tiers):
    async with Simulation(line(tiers)) as sim, losing_nothing(sim, ["hA", "hF"], interval=0.01):
        view = await add(sim, "hA", "hF", "10M", at=list(sim.nodes)[-1], two_way=True)
        assert (view.state, view.enforced, view.path, view.return_path) == (
            "active",
            True,
            [*"abc"],
            [*"cba"],
        )
        for area in sim.nodes:
            assert list(await listed(sim, area)) == [view.id]
        assert "link b/4:1 > b/3:2 with 8 Mbit/s available" in await refusal(add(sim, "hE", "hB", "9M"))
        assert (await update(sim, view, bandwidth="18M")).bandwidth == 18 * M
        assert "18 Mbit/s available" in await refusal(update(sim, view, bandwidth="19M"))
        assert (await now(sim, view)).bandwidth == 18 * M
        await delete_all(sim)


@simulated
async def test_a_service_is_policed_and_others_get_what_is_left():
    async with Simulation(line()) as sim:
        await add(sim, "hA", "hF", "12M", protocol="udp", dst_port=5000)
        flood = Packet(EXPERIMENT, bytes(1486))
        service, other, broadcast = await carried(
            sim, ("hA", "hF", udp(5000), 25), ("hA", "hF", udp(5001), 25), ("hB", None, flood, 5)
        )
        assert service == pytest.approx(12, rel=0.05)
        assert 6 < other < other + broadcast < 8


@simulated
async def test_services_for_the_same_frames_add_up():
    async with Simulation(line()) as sim:
        first, _ = await add(sim, "hA", "hF", "4M"), await add(sim, "hA", "hF", "6M")
        assert await carried(sim, ("hA", "hF", udp(1), 20)) == [pytest.approx(10, rel=0.05)]
        await desk(sim).delete(first.id)
        assert await carried(sim, ("hA", "hF", udp(1), 20)) == [pytest.approx(6, rel=0.05)]


@simulated
async def test_a_refusal_farther_on_cranks_back_and_paths_keep_off_what_is_avoided():
    areas = {"a": "A", "b": "BC", "c": "D", "d": "EFG"}
    async with Simulation(rated(network(areas, "AB BC CD AE EF FG GD"), {"CD": 10})) as sim:
        for bandwidth, terms, path in (
            ("5M", {}, "ABCD"),
            ("10M", {}, "AEFGD"),
            ("5M", {"avoid_areas": ["b"]}, "AEFGD"),
            ("5M", {"avoid_links": ["b/3:1"]}, "AEFGD"),
        ):
            view = await add(sim, "hA", "hD", bandwidth, **terms)
            assert sim.walk("hA", "hD") == list(path)
            await desk(sim).delete(view.id)
        assert "no path" in await refusal(add(sim, "hA", "hD", "1M", avoid_areas=["b", "d"]))


@simulated
async def test_a_latency_bound_is_kept_all_its_life():
    async with Simulation(ring(delays={"AE": 0.03, "CD": 0.005})) as sim:
        assert "takes 5" in await refusal(add(sim, "hA", "hF", "1M", max_latency="2ms"))
        view = await add(sim, "hA", "hF", "1M", max_latency="20ms")
        assert sim.walk("hA", "hF") == list("ABCDEF")
        sim.between("C", "D")[0].delay = 0.025
        await asyncio.sleep(10)
        assert (await now(sim, view)).state == "degraded"
        sim.between("A", "E")[0].delay = 0.001
        await asyncio.sleep(10)
        assert [entry.state for entry in (await now(sim, view)).history] == ["active", "degraded", "active"]
        assert sim.walk("hA", "hF") == list("AEF")


@simulated
async def test_the_least_harm_is_done_and_undone_when_room_returns():
    async with Simulation(line()) as sim:
        views = [
            await add(sim, src, "hF", bandwidth, priority=priority)
            for src, bandwidth, priority in (("hA", "7M", 0), ("hB", "5M", 0), ("hC", "6M", 1))
        ]
        assert "0 bit/s available" in await refusal(add(sim, "hA", "hE", "4M"))
        urgent = await add(sim, "hA", "hE", "4M", priority=5)
        assert [(await now(sim, view)).state for view in views] == ["active", "preempted", "active"]
        await sim.converge()
        assert urgent.id in (await now(sim, views[1])).history[1].reason
        await desk(sim).delete(urgent.id)
        await asyncio.sleep(7)
        assert {view.state for view in (await listed(sim)).values()} == {"active"}
        await delete_all(sim)


@simulated
async def test_a_victim_is_rerouted_where_it_can_be():
    async with Simulation(ring()) as sim:
        victim = await add(sim, "hA", "hF", "15M")
        async with losing_nothing(sim, ["hA", "hF"], interval=0.01):
            await add(sim, "hA", "hE", "15M", priority=1, avoid_areas=["b"])
            await sim.converge()
        assert ((await now(sim, victim)).state, sim.walk("hA", "hF")) == ("active", list("ABCDEF"))


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_a_service_follows_cuts_drains_and_hosts(tiers):
    async with Simulation(ring(tiers)) as sim:
        view = await add(sim, "hA", "hF", "5M")

        async def goes_by(path):
            await sim.converge()
            assert ((await now(sim, view)).enforced, sim.walk("hA", "hF")) == (True, list(path))

        sim.cut("A", "E")
        assert sim.walk("hA", "hF")
        await goes_by("ABCDEF")
        assert "is down" in (await now(sim, view)).history[1].reason
        sim.repair("A", "E")
        await sim.converge()
        async with losing_nothing(sim, ["hA", "hF"], interval=0.01):
            await sim.nodes["b"].drain(Drain(switch=3), True)
            await goes_by("AEF")
        move(sim, "hF", "B")
        await goes_by("AB")
        move(sim, "hA", "E")
        await goes_by("EAB")
        await delete_all(sim)


@simulated
async def test_a_service_crosses_a_bridged_segment_and_says_what_is_not_enforced():
    async with Simulation(
        rated(network({"a": "AB", "b": "CD", "c": "E"}, "AB BX XC CD DE", bridges="X", hosts="AEX"))
    ) as sim:
        await sim.warm_up()
        for src, dst in (("hA", "hE"), ("hX", "hE"), ("hA", "hX")):
            view = await add(sim, src, dst, "3M", two_way=True)
            assert not view.enforced and "bridged segment" in view.warnings[0]
            assert await carried(sim, (src, dst, udp(1), 6)) == [pytest.approx(3, rel=0.05)]
            assert await sim.ping(dst, src)
        await delete_all(sim)


@simulated
async def test_a_switch_without_meters_is_named():
    sim = Simulation(line())
    sim.switches["C"].has_meters = False
    async with sim:
        view = await add(sim, "hA", "hF", "1M")
        assert (view.enforced, view.warnings[0]) == (False, "Switch b/3 has no meters, and enforces nothing.")
        assert not any(rule.meter for rule in sim.switches["C"].tables)


@simulated
async def test_a_switch_that_refuses_to_hold_other_traffic_back_is_named():
    async with Simulation(rated(network({"a": "ABC"}, "AB BC"))) as sim:
        sim.switches["B"].takes_meters = False
        view = await add(sim, "hA", "hC", "1M")
        assert not view.enforced and "Switch a/2 refuses rules" in view.warnings[0]


@pytest.mark.parametrize("seed", range(2))
@simulated
async def test_ten_requests_race_for_six_slots(seed):
    topology = rated(
        network({"a": "AB", "b": "CD", "c": "EF"}, "AB BC CD DE EF"), {"CD": 20, "DE": 20, "EF": 20}
    )
    async with Simulation(topology, seed, jitter=0.003, duplication=0.1) as sim:
        requests = (add(sim, f"h{'ABC'[n % 3]}", "hF", "3M", at="abc"[n // 4]) for n in range(10))
        answers = await asyncio.gather(*requests, return_exceptions=True)
        assert Counter(isinstance(answer, ReservationError) for answer in answers) == {False: 6, True: 4}
        assert [view.enforced for view in (await listed(sim)).values()] == [True] * 6
        assert not overbooked(sim)
        await delete_all(sim)


@simulated
async def test_the_fault_simulation_s_checks_can_fail():
    async with Simulation(line()) as sim:
        await add(sim, "hA", "hF", "10M")
        assert leftovers(sim) and not overbooked(sim) and not unkept(sim)
        sim.between("C", "D")[0].rate = 5 * M
        assert overbooked(sim) and unkept(sim)


@simulated
async def test_a_standby_takes_services_over():
    topology = line()
    areas = tuple(replace(area, instances=2) for area in topology.areas)
    async with Simulation(replace(topology, areas=areas)) as sim:
        view = await add(sim, "hA", "hF", "10M")
        async with losing_nothing(sim, ["hA", "hF"], interval=0.05):
            for area in "abc":
                await sim.kill_node(area)
            await asyncio.sleep(7)
        assert ((await now(sim, view)).enforced, (await now(sim, view)).history) == (True, view.history)
        assert "8 Mbit/s available" in await refusal(add(sim, "hB", "hE", "9M"))


@simulated
async def test_a_repeated_key_acts_once():
    async with Simulation(line()) as sim:
        views = await asyncio.gather(*(add(sim, "hA", "hF", "10M", at=area, key="job") for area in "abc"))
        assert {view.id for view in views} == set(await listed(sim)) != set()
        assert "other terms" in await refusal(add(sim, "hA", "hF", "1M", key="job"))


@pytest.mark.parametrize("away", [0, 33])
@simulated
async def test_a_crash_half_way_leaks_nothing(away):
    async with Simulation(rated(network({"a": "A", "b": "B"}, "AB"))) as sim:
        request, transit = asyncio.create_task(add(sim, "hA", "hB", "10M")), sim.nodes["b"].network
        assert await transit.until(lambda: transit.lanes.by_label, 1)
        request.cancel()
        await sim.kill_node("a")
        await asyncio.sleep(away)
        assert not (away and transit.lanes.by_label)
        await sim.start_node("a")
        await asyncio.sleep(5 if away else 16)
        assert leftovers(sim) == []


@simulated
async def test_the_legs_of_an_owner_that_is_cut_off_stay_for_their_life_and_then_go(monkeypatch):
    monkeypatch.setattr(reservation_holds, "_CLAIMED_LIFE", 60.0)
    async with Simulation(rated(network({"a": "A", "b": "B"}, "AB")), federation=True) as sim:
        await add(sim, "hA", "hB", "10M")
        await asyncio.sleep(10)
        await sim.kill_node("a")
        await asyncio.sleep(45)
        assert "b has legs" in leftovers(sim)
        await asyncio.sleep(25)
        assert leftovers(sim, excused=["a"]) == []


@simulated
async def test_inherited_rules_lose_the_meters_of_a_reservation_that_is_forgotten():
    async with Simulation(rated(network({"a": "AB", "b": "C"}, "AB BC"))) as sim:
        await add(sim, "hA", "hC", "10M")
        await sim.converge()
        await sim.stop()
        await sim.start_node("a")
        await sim.converge()
        assert sim.walk("hA", "hC") == ["A", "B", "C"]
        assert leftovers(sim, excused=["b"]) == []


@pytest.mark.parametrize("tiers", ["flat", "rooter"])
@simulated
async def test_a_restart_of_every_node_keeps_services_and_their_rules(tiers, tmp_path):
    async with Simulation(ring(tiers, state_dir=tmp_path)) as sim:
        view = await add(sim, "hA", "hF", "50M", two_way=True)
        await add(sim, "hA", "hF", "1M")
        await sim.converge()
        writes = [switch.writes for switch in sim.switches.values()]
        async with losing_nothing(sim, ["hA", "hF"], interval=0.1):
            await sim.stop()
            await sim.start()
            await asyncio.sleep(16)
        assert writes == [switch.writes for switch in sim.switches.values()]
        assert ((await now(sim, view)).enforced, (await now(sim, view)).history) == (True, view.history)
        assert "40 Mbit/s available" in await refusal(add(sim, "hB", "hE", "41M"))


@simulated
async def test_a_leg_that_an_area_forgot_is_booked_again_and_an_end_time_ends_it():
    async with Simulation(line()) as sim:
        start = sim.nodes["a"].agents.get("reservation").owner.clock()
        view = await add(sim, "hA", "hF", "10M", until=start + timedelta(seconds=15))
        await sim.kill_node("b")
        await sim.start_node("b")
        await asyncio.sleep(12)
        assert (await now(sim, view)).enforced and sim.nodes["b"].network.lanes.reserved
        await asyncio.sleep(6)
        assert (await listed(sim), leftovers(sim)) == ({}, [])


@simulated
async def test_a_two_way_request_that_is_refused_pre_empts_nothing():
    async with Simulation(line()) as sim:
        victim = await add(sim, "hA", "hF", "15M")
        await add(sim, "hF", "hA", "15M", priority=7)
        assert "3 Mbit/s available" in await refusal(add(sim, "hB", "hE", "9M", priority=1, two_way=True))
        await sim.converge()
        assert (await now(sim, victim)).history == victim.history

        await add(sim, "hB", "hE", "9M", priority=1)
        end = victim.history[0].time + timedelta(days=1)
        extended = await update(sim, victim, until=end)
        assert (extended.state, extended.until) == ("preempted", end), "an end time needs no room"


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("agents.reservation_desk.MOST_SERVICES", "can own no more than 2"),
        ("agents.reservation_holds.MOST_LEGS", "area a holds 2 legs"),
        ("network.lanes.LANE_LABELS", "lane labels in use"),
    ],
)
@simulated
async def test_beyond_a_limit_the_refusal_is_clear_and_counted(limit, words, monkeypatch):
    monkeypatch.setattr(f"disco_agents.{limit}", 8 if "LABELS" in limit else 2)
    async with Simulation(rated(network({"a": "AB"}, "AB"))) as sim:
        for port in range(1, 9 if "LABELS" in limit else 3):
            await add(sim, "hA", "hB", "1M", protocol="udp", dst_port=port)
        assert words in await refusal(add(sim, "hA", "hB", "1M"))
        assert sim.nodes["a"].counters["reservations_over_limit"] == 1


@simulated
async def test_deleting_frees_labels_while_a_shared_lane_waits_for_one(monkeypatch):
    monkeypatch.setattr("disco_agents.network.lanes.LANE_LABELS", 4)
    async with Simulation(rated(network({"a": "ABC"}, "AB AC BC"), {"AB": 20})) as sim:
        await add(sim, "hA", "hB", "10M")
        carrier = await add(sim, "hA", "hB", "50M")
        await sim.converge()
        others = [await add(sim, "hA", "hB", "1M", protocol="udp", dst_port=port) for port in (1, 2, 3)]
        for view in (carrier, *others):  # The first sends its lane back to AB, which takes a new label.
            await desk(sim).delete(view.id)
        await asyncio.sleep(3)
        await add(sim, "hB", "hA", "1M")
        assert (unkept(sim), overbooked(sim)) == ([], [])
