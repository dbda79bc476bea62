"""With keys, an area speaks only in its own name and only for what is its own."""

import asyncio
import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from disco_agents.cli.main import app
from disco_agents.messenger.driver import BusError
from disco_agents.schemas.config import ConfigError, load_config
from disco_agents.schemas.engineering import Order, Outcome
from disco_agents.schemas.paths import Anchor, Host, Mention, Outline, Summary
from disco_agents.schemas.signing import constituencies
from disco_agents.sim.simulation import Simulation
from tests.bus.rig import Note, Rig, both, envelope, until, virtual
from tests.core.support import TIERS, assert_one_network, counter, problems
from tests.sim.support import network, simulated


@pytest.fixture
def signing(tmp_path):
    """Gives each area's `signing` section."""

    def sections(parents, unsigned=()):
        areas = {name: {"parent": parent} for name, parent in parents.items()}
        files = {name: str(tmp_path / f"{name}.key") for name in areas if name not in unsigned}
        for name, file in files.items():
            areas[name]["key"] = CliRunner().invoke(app, ["bus", "keygen", file]).stdout.strip()
        return {name: {"key_file": files.get(name), "areas": areas} for name in areas}

    return sections


def ring(signing, tiers):
    topology = network({"a": "A", "b": "B", "c": "C"}, "AB BC CA", TIERS[tiers])
    sections = signing({area.name: area.parent for area in topology.areas})
    areas = (replace(area, config={"signing": sections[area.name]}) for area in topology.areas)
    return replace(topology, areas=tuple(areas))


@both
@virtual
async def test_only_the_keys_holder_speaks_in_an_areas_name(signing, federated):
    sections, rig = signing(dict.fromkeys("abc"), unsigned="b"), Rig(federated)
    a = await rig.add("a", signing=sections["a"], peers="b")
    b = await rig.add("b", signing=sections["b"], peers="c")
    c = await rig.add("c", signing=sections["c"])
    heard, sent, send = c.listen("news.*"), [], a.driver.send
    await asyncio.sleep(1)
    a.publish("news.long", Note(text="compressed " * 500))
    b.publish("news.unsigned", Note())
    await until(lambda: len(heard) == 2)

    a.driver.send = lambda _, raw: sent.append(raw)
    a.publish("news.held", Note(text="true"))
    a.driver.send, (genuine,) = send, sent
    bare = json.dumps({key: value for key, value in json.loads(genuine).items() if key != "sig"}).encode()
    extended = genuine[:-1] + b',"body":{"text":"false"}}'
    for raw in (genuine.replace(b"true", b"fake"), bare, extended, envelope(topic="news.stranger"), genuine):
        b.driver.send("link.c.b" if federated else "news.held", raw)
    await until(lambda: len(heard) == 3)
    assert heard[2].body == {"text": "true"} and c.counters["bus_bad_signatures"] == 4
    assert "signing.areas.a.key" in c.problems()[0] and "Messages from z" in c.problems()[1]


@pytest.mark.parametrize(("tiers", "scope", "reader"), [("flat", "top", "c"), ("rooter", "up.root", "root")])
@simulated
async def test_an_area_cannot_write_anothers_records_or_issue_routes(signing, tiers, scope, reader):
    async with Simulation(ring(signing, tiers)) as sim:
        await assert_one_network(sim)
        assert counter(sim, "bus_records_refused") == counter(sim, "bus_bad_signatures") == 0
        own, mac = sim.nodes["a"].messenger.records.own, sim.hosts["hB"].mac
        lies = [
            ("host", scope, mac, Host(mac=mac, area="b", switch=2, port=1, mobility=9)),
            ("anchor", scope, "b/2", Anchor(distances={})),
            ("outline", scope, "b", Outline()),
            ("summary", scope, "other", Summary(areas=("a", "b"))),
            ("summary", scope, "cable", Summary(areas=("a",), borders={"b/2:2=c/3:1": ("a", "b")})),
            ("denial", scope, mac, Mention()),
        ]
        for kind, where, key, value in lies:
            own(kind, where).put(key, value)
        await sim.converge()
        assert sim.nodes[reader].counters["bus_records_refused"] == len(lies)
        assert "a sends host records that are not its own" in problems(sim, reader)
        if tiers == "rooter":
            own("summary", "down.c").put("summary", Summary(areas=("b",)))
            await sim.converge()
            assert "as our parent, which it is not" in problems(sim, "c")
            assert [view.area for view in sim.nodes["c"].report.areas()] == ["c", "root"]
            order = "c", "engineering.order", Order(passages=()), Outcome
            assert await sim.nodes["root"].messenger.request(*order) == Outcome()
            with pytest.raises(BusError, match="only the area's rooter"):
                await sim.nodes["a"].messenger.request(*order)
        await assert_one_network(sim)


@pytest.mark.parametrize("dead", ["west", "root"])
@simulated
async def test_heirs_are_believed_when_a_rooter_dies(signing, dead):
    async with Simulation(ring(signing, "three tiers")) as sim:
        await sim.kill_node(dead)
        await sim.converge(quiet=7)
        sim.cut("A", "B")
        await sim.converge()
        await assert_one_network(sim)
        await sim.start_node(dead)
        await sim.converge(quiet=3)
        await assert_one_network(sim)
        assert counter(sim, "bus_records_refused") == 0


def test_for_whom_each_node_speaks():
    parents = {"a": "west", "c": "east", "west": "root", "east": "root", "d": "root", "root": None, "e": None}
    speaks = constituencies(parents)
    assert (speaks["a"], speaks["d"], speaks["e"]) == ({"a"}, {"d"}, {"e"})
    assert speaks["west"] == {"west", "a", "c"} and speaks["root"] == set(parents) - {"e"}


def test_mistakes_in_the_keys_are_found_before_the_start(signing, tmp_path):
    good, path = signing({"a": None, "b": None})["a"], tmp_path / "node.yaml"
    assert (tmp_path / "a.key").stat().st_mode & 0o077 == 0
    assert "File exists" in str(CliRunner().invoke(app, ["bus", "keygen", good["key_file"]]).exception)
    for change, text in [
        ({"key_file": "b.key"}, "signing.key_file: give the private key for `areas.a.key`"),
        ({"key_file": None}, "signing.key_file: give the private key"),
        ({"key_file": "node.yaml"}, "signing.key_file: not an unencrypted Ed25519 key"),
        ({"areas": {"b": None}}, "own area is missing"),
        ({"areas": {"a": {"key": "short"}}}, "signing.areas.a.key: not a public key"),
        ({"areas": {"a": {"parent": "b"}, "b": None}}, "differs from `parent`"),
        ({"areas": {"a": None, "b": {"parent": "c"}}}, "this rooter is not listed"),
    ]:
        path.write_text(json.dumps({"area": "a", "secret": "long-enough", "signing": good | change}))
        with pytest.raises(ConfigError, match=text):
            load_config(path)
