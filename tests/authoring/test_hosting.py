"""Loading and unloading, settings, routes and topic rules."""

import asyncio
import json

import pytest
from prometheus_client import Counter, Gauge
from pydantic import BaseModel

from disco_agents import Agent, Drop, Refused, Replicated, every, on_change, on_message, on_request, route
from disco_agents.schemas.config import ConfigError, load_config
from tests.bus.rig import Note, until, virtual
from tests.bus.test_agents import hosts, view

H1 = "02:00:00:00:00:01"
TUNED = """
from pydantic import BaseModel, Field, SecretStr
from disco_agents import Agent
class Plugin(Agent):
    class Settings(BaseModel):
        token: SecretStr
        limit: int = Field(default=3, gt=0)
"""


class Busy(Agent):
    notes = Replicated(Note)

    async def start(self):
        self.changes = {}
        self.spawn(asyncio.sleep(1000))
        Counter("starts", "Starts.", registry=self.metrics).inc()

    @route("PUT", "/notes/{key}")
    def write(self, key: str, note: Note) -> None:
        self.notes.put(key, note)
        self.node.drop([Drop(source=H1)])

    @route("GET", "/share")
    def share(self, of: int) -> float:
        return 1 / of

    @on_change(notes)
    def note(self, changes):
        self.changes |= changes

    @on_message("chat.*")
    def hear(self, body: Note): ...

    @on_request("ask")
    def answer(self, body: Note) -> Note: ...

    @every(1)
    def tick(self): ...


def test_unloading_leaves_nothing_behind(start_network):
    network = start_network()
    nodes = network._sim.nodes

    def footprint():
        tasks = [task for task in asyncio.all_tasks() if task.get_name() == "agent busy"]
        patterns = [set(node.messenger.driver._patterns) for node in nodes.values()]
        return tasks, patterns, [len(switch.tables) for switch in network._sim.switches.values()]

    before = network.call(footprint)
    network.load("busy", Busy)
    for text in ("first", "second"):
        assert network.http("a", "PUT", "/v1/agents/busy/notes/x", {"text": text}).is_success
        assert network.agent("c", "busy").changes == {("a", "x"): Note(text=text)}
        assert network.metric("a", "disco_agent_busy_starts_total") == 1
        assert not network.ping("h1", "h2")
        assert all(now != then for now, then in zip(network.call(footprint), before, strict=True))

        network.unload("busy", "a")
        assert network.agent("c", "busy").changes == {("a", "x"): None}
        assert network.http("a", "PUT", "/v1/agents/busy/notes/x", {}).status_code == 404
        assert network.metric("a", "disco_agent_busy_starts_total") is None
        assert network.ping("h1", "h2")
        network.load("busy", Busy, areas="a")
    network.unload("busy")
    assert network.call(footprint) == before


def test_a_lost_withdrawal_is_mended_and_a_reload_keeps_records(start_network):
    network = start_network()
    network.load("busy", Busy)
    network.http("a", "PUT", "/v1/agents/busy/notes/x", {})
    network.load("busy", Busy)
    assert list(network.agent("b", "busy").notes.all()) == [("a", "x")]

    async def unload_unheard():
        network._sim.bus.loss = 1
        await network._sim.nodes["a"].agents.unload("busy")
        network._sim.bus.loss = 0

    network.call(unload_unheard)
    assert network.agent("b", "busy").notes.all()
    network.wait(30)
    assert not network.agent("b", "busy").notes.all()


def test_routes_check_their_input_and_a_failure_is_counted(start_network):
    network = start_network()
    network.load("busy", Busy, areas="a")
    assert network.http("a", "GET", "/v1/agents/busy/share?of=4").json() == 0.25
    malformed = network.http("a", "GET", "/v1/agents/busy/share?of=many")
    assert malformed.status_code == 400 and malformed.json()["error"].startswith("of:")
    assert network.http("a", "POST", "/v1/agents/busy/share").status_code == 405
    assert "/v1/agents/busy/share" in network.http("a", "GET", "/v1/agents/busy/openapi.json").json()["paths"]
    with pytest.raises(AssertionError, match="busy had an error in area a: ZeroDivisionError"):
        network.http("a", "GET", "/v1/agents/busy/share?of=0")
    assert network.http("a", "GET", "/v1/agents/busy/share?of=1").json() == 1


def test_an_agent_reads_the_network_and_reserves(start_network):
    network = start_network()
    network.load("idle", Agent, areas="a")
    node = network.agent("a", "idle").node
    assert (len(node.hosts()), len(node.switches()), len(node.links())) == (6, 2, 3)
    made = network.call(node.reserve, "10.0.0.2", "10.0.0.3", "60M", priority=1)
    assert (made.state, made.path) == ("active", ["a", "b"])
    for bandwidth, text in (("95M", "Refused"), ("much", "bandwidth: ")):
        with pytest.raises(Refused, match=text):
            network.call(node.reserve, "10.0.0.2", "10.0.0.3", bandwidth)
    with pytest.raises(Refused, match="No host"):
        network.call(node.find_host, "10.0.0.99")
    network.call(node.release, made.id)
    assert network.http("b", "GET", "/v1/reservations").json() == []


def test_a_broken_metric_spoils_no_other(start_network):
    class Broken(Agent):
        async def start(self):
            Gauge("bad", "Fails.", registry=self.metrics).set_function(lambda: 1 / 0)

    network = start_network()
    network.load("broken", Broken, areas="a")
    network.load("busy", Busy, areas="a")
    registry = network._sim.nodes["a"].metrics
    values = []
    with pytest.raises(AssertionError, match="ZeroDivisionError"):
        network.call(lambda: values.append(registry.get_sample_value("disco_agent_busy_starts_total")))
    assert values == [1]


def test_refused_changes_leave_a_running_agent_as_it_is(start_network):
    class Limited(Agent):
        class Settings(BaseModel):
            limit: int

    network = start_network()
    network.load("limited", Limited, {"limit": "3"}, areas="a")
    agent = network.agent("a", "limited")
    with pytest.raises(Refused, match=r"runs on as it was.*settings.limit: must be a valid integer"):
        network.load("limited", Limited, {"limit": "many"}, areas="a")
    assert network.agent("a", "limited") is agent and agent.settings.limit == 3
    assert "built in" in network.http("a", "DELETE", "/v1/agents/connectivity").json()["error"]
    assert "not loaded" in network.http("b", "DELETE", "/v1/agents/limited").json()["error"]


@pytest.mark.parametrize(
    ("settings", "line", "text"),
    [
        ("token: s3cr3t\n      limit: 0", 7, "plugins.tuned.settings.limit: must be greater than 0"),
        ("token: s3cr3t\n      limt: 1", 7, "plugins.tuned.settings.limt: unknown key. Did you mean `limit`"),
        ("limit: 1", 5, "plugins.tuned.settings.token: required"),
        ("token: s3cr3t\n    publish: [a..b]", 7, "plugins.tuned.publish[0]: not a topic pattern"),
        ("token: s3cr3t\n  tunde:", 7, "plugins.tunde: no agent `tunde` is installed. Did you mean `tuned`"),
    ],
)
def test_bad_settings_are_named_by_line_and_key(install, tmp_path, settings, line, text):
    install("tuned", TUNED)
    path = tmp_path / "node.yaml"
    path.write_text(f"area: a\nsecret: long-enough\nplugins:\n  tuned:\n    settings:\n      {settings}\n")
    with pytest.raises(ConfigError) as error:
        load_config(path)
    assert f"line {line}: {text}" in str(error.value) and "s3cr3t" not in str(error.value)


def test_the_effective_settings_show_no_secret_and_a_broken_plugin_is_a_warning(install, tmp_path, caplog):
    install("tuned", TUNED)
    install("broken", "raise SystemExit")
    path = tmp_path / "node.yaml"
    both = "".join(f"  {name}: {{settings: {{token: s3cr3t}}}}\n" for name in ("tuned", "broken"))
    path.write_text(f"area: a\nsecret: long-enough\nplugins:\n{both}")
    shown = load_config(path).model_dump(mode="json")
    assert shown["plugins"]["tuned"]["settings"]["limit"] == 3 and "s3cr3t" not in json.dumps(shown)
    assert "`broken` cannot be imported" in caplog.text


@virtual
async def test_topic_rules_bound_what_an_agent_says_and_hears():
    class Chatty(Agent):
        @on_message("chat.*")
        def hear(self, body: Note): ...

    class Nosy(Agent):
        @on_message("chat.#")
        def hear(self, body: Note): ...

    rules = {"publish": ["chat.*"], "subscribe": ["chat.*"]}
    host, _, b = await hosts(Chatty, Nosy, plugins={"chatty": rules, "nosy": rules})
    assert view(host, "nosy").state == "failed" and "plugins.nosy.subscribe" in view(host, "nosy").last_error
    chatty, heard = host.get("chatty"), b.listen("#")
    with pytest.raises(Refused, match=r"plugins.chatty.publish"):
        chatty.publish("general.news.today", Note())
    with pytest.raises(Refused, match=r"request.trace"):
        await chatty.request("b", "trace", Note(), Note)
    with pytest.raises(Refused, match=r"records.top"):
        chatty.own("summary", "top")
    chatty.publish("chat.a", Note())
    await until(lambda: heard)
    assert [message.topic for message in heard] == ["chat.a"]
