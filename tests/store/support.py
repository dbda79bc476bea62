import asyncio

import httpx

from disco_agents.api.routes import create_app
from tests.instances.support import shaped, standby_of
from tests.reservations.support import rated
from tests.sim.support import network

LIMIT = {"metric": "load", "above": 0.9}


def doubled(state_dir, instances=2):
    """A - B = C, where area a has the instances a-1 and a-2."""
    return shaped(
        rated(network({"a": "AB", "b": "C"}, "AB BC"), state_dir=state_dir), a={"instances": instances}
    )


def roles(sim):
    return sim.leader("a"), standby_of(sim, "a")


async def ask(sim, name, method, path, body=None):
    """`name` is an instance's, or an area's for its leader."""
    node = sim.instances[name].node if name in sim.instances else sim.nodes[name]
    app = vars(node).get("test_app") or vars(node).setdefault("test_app", create_app(node))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as api:
        return await api.request(method, f"http://node/v1/{path}", json=body)


async def change(sim, method, path, body=None, at="a"):
    """Returns the warning, if there is one."""
    answer = await ask(sim, at, method, path, body)
    assert answer.is_success, answer.text
    return answer.headers.get("Disco-Warning")


async def thresholds(sim, name="a"):
    return {view["name"]: view["above"] for view in (await ask(sim, name, "GET", "thresholds")).json()}


async def complaints(sim, name):
    """What makes `disco doctor` fail, as one text."""
    findings = await sim.instances[name].node.report.doctor()
    return " ".join(f"{each.detail}. {each.remedy}" for each in findings if not each.ok)


async def start(sim, *names):
    """One after another, so that the first leads if none does."""
    for name in names:
        await sim.start_node(name)
        await asyncio.sleep(2)
