"""Reading never blocks writing, and a list is whole or an error."""

import asyncio

from disco_agents.agents import reservation_desk
from disco_agents.messenger import requests
from disco_agents.sim.simulation import Simulation
from tests.reservations.support import add, desk, line
from tests.reservations.test_api import GOOD, URL, client
from tests.sim.support import simulated


@simulated
async def test_a_client_that_lists_and_traces_in_a_loop_refuses_no_change(monkeypatch):
    """The room for replies is cut down, so that 4 reservations fill it as 2,000 fill the real one."""
    monkeypatch.setattr(requests, "_MAX_BYTES", 2**14)
    async with Simulation(line()) as sim, client(sim, "a") as api:
        for port in range(1, 5):
            await add(sim, "hA", "hB", "1M", protocol="udp", dst_port=port)
        for _ in range(40):
            listing = await api.get(URL)
            assert (len(listing.json()), listing.headers.get("Disco-Warning")) == (4, None)
            trace = await api.get("http://node/v1/trace?src=10.0.0.1&dst=10.0.0.2")
            assert trace.json()["delivered"]
        assert (await api.post(URL, json=GOOD)).status_code == 201


@simulated
async def test_an_area_that_breaks_off_or_refuses_is_an_error(monkeypatch):
    monkeypatch.setattr(reservation_desk, "_PAGE", 1)
    async with Simulation(line()) as sim, client(sim, "c") as api:
        for port in (1, 2):
            await add(sim, "hA", "hB", "1M", protocol="udp", dst_port=port)
        with monkeypatch.context() as patch:
            patch.setattr(requests.Quota, "allows", lambda *_: False)
            refused = await api.get(URL)
        assert (refused.status_code, "too many requests" in refused.text) == (503, True)

        page = desk(sim).page
        monkeypatch.setattr(desk(sim), "page", lambda listing: 1 / 0 if listing.after else page(listing))
        broken = await api.get(URL)
        assert (broken.status_code, "area a cannot be listed" in broken.text) == (503, True)


@simulated
async def test_a_list_has_a_change_that_was_acknowledged_while_another_list_was_under_way():
    async with Simulation(line()) as sim, client(sim, "a") as api:
        await sim.kill_node("c")
        earlier = asyncio.create_task(api.get(URL))
        await asyncio.sleep(0.1)
        view = await add(sim, "hA", "hB", "1M")
        assert not earlier.done()
        assert [row["id"] for row in (await api.get(URL)).json()] == [view.id]
        await earlier
