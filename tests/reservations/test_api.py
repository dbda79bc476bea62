import httpx

from disco_agents.api.routes import create_app
from disco_agents.cli.reserve import print_reservations
from disco_agents.sim.fault_reservations import leftovers
from disco_agents.sim.simulation import Simulation
from tests.reservations.support import line
from tests.sim.support import simulated

URL = "http://node/v1/reservations"
GOOD = {"src": "10.0.0.1", "dst": "02:00:00:00:00:06", "bandwidth": "10M"}
NONSENSE = [
    ({"bandwidth": 0}, 400, "at least 1 bit/s"),
    ({"bandwidth": "-5M"}, 400, "not a rate"),
    ({"bandwidth": "nan"}, 400, "not a rate"),
    ({"bandwidth": "1e30"}, 400, "from 1k to 4T"),
    ({"bandwidth": "1T"}, 409, "18 Mbit/s available"),
    ({"priority": 8}, 400, "priority"),
    ({"max_latency": "0ms"}, 400, "max_latency"),
    ({"dst": "10.9.9.9"}, 404, "No host 10.9.9.9"),
    ({"dst": "printer"}, 400, "no IP or MAC address"),
    ({"dst": "fd00::1"}, 400, "same host"),
    ({"dst_port": 80}, 400, "needs a protocol"),
    ({"until": "2001-01-01T00:00:00Z"}, 400, "has passed"),
    ({"avoid_areas": ["z"]}, 404, "No area z"),
    ({"avoid_links": ["B"]}, 400, "AREA/SWITCH:PORT"),
    ({"bandwith": "1M"}, 400, "bandwith"),
]


def client(sim, area):
    return httpx.AsyncClient(transport=httpx.ASGITransport(create_app(sim.nodes[area])))


@simulated
async def test_nonsense_is_refused_and_changes_nothing():
    async with Simulation(line()) as sim, client(sim, "b") as api:
        writes = [switch.writes for switch in sim.switches.values()]
        for fault, status, words in NONSENSE:
            answer = await api.post(URL, json=GOOD | fault)
            assert answer.status_code == status and words in answer.json()["error"], (fault, answer.text)
        for name in ("a-1", "z-1", "x"):
            assert (await api.delete(f"{URL}/{name}")).status_code == 404
        assert ((await api.get(URL)).json(), leftovers(sim)) == ([], [])
        assert writes == [switch.writes for switch in sim.switches.values()]


@simulated
async def test_a_reservation_s_life_over_http(capsys):
    async with Simulation(line()) as sim, client(sim, "b") as api:
        made = await api.post(URL, json=GOOD | {"max_latency": "1s", "priority": 2})
        one = f"{URL}/{made.json()['id']}"
        assert (made.status_code, (await api.patch(one, json={})).status_code) == (201, 400)
        changed = (await api.patch(one, json={"bandwidth": "2M", "max_latency": None})).json()
        assert (changed["bandwidth"], changed["max_latency"], changed["priority"]) == (2_000_000, None, 2)

        await sim.kill_node("c")
        listing = await api.get(URL)
        assert "area c" in listing.headers["Disco-Warning"]
        print_reservations(listing.json())
        assert "2 Mbit/s 2 active a b c" in " ".join(capsys.readouterr().out.split())
        assert [(await api.delete(one)).status_code for _ in range(2)] == [200, 404]
