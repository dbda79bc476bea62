"""The whole API of real nodes. Area a has tokens, and area b has none."""

import inspect
import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from fastapi import FastAPI
from prometheus_client.parser import text_string_to_metric_families

from disco_agents.api.guard import MAX_BODY
from disco_agents.api.streams import MAX_STREAMS
from disco_agents.cli.show import Report
from disco_agents.lab.waiting import wait_until
from tests.api.support import READ_TOKEN, TOKEN, TOKENS, bearer, running, two_areas
from tests.cli.command import disco
from tests.conftest import require

MONITORING = Path(__file__).parents[2] / "monitoring"


@pytest.fixture(scope="module")
def world():
    with running(
        two_areas(a={**TOKENS, "thresholds": [{"name": "filed", "metric": "load", "above": 0.9}]})
    ) as world:
        yield world


@pytest.fixture
def api(world):
    with world.client("a", TOKEN) as client:
        yield client


@pytest.fixture
def open_api(world):
    with world.client("b") as client:
        yield client


def assert_refused(response, status):
    assert (response.status_code, list(response.json())) == (status, ["error"]), response.request


def test_every_route_needs_a_token_and_every_change_the_right_one(world, api):
    paths = api.get("/v1/openapi.json").json()["paths"]
    routes = [(method.upper(), re.sub(r"{\w+}", "1", path)) for path in paths for method in paths[path]]
    assert {("PUT", "/v1/drains/1"), ("POST", "/v1/reservations"), ("POST", "/v1/reload")} <= set(routes)
    unlisted = [
        ("GET", "/metrics"),
        ("GET", "/ui/feed"),
        ("GET", "/ui/history/1/1"),
        ("POST", "/v1/agents/x/y"),
    ]
    with world.client("a") as stranger:
        for method, path in routes + unlisted:
            if path in ("/v1/health", "/v1/ready"):
                assert stranger.get(path).json() == {"ok": True}
                continue
            for headers in ({}, bearer(TOKEN[:-1]), {"Authorization": "Bearer"}):
                assert_refused(stranger.request(method, path, headers=headers), 401)
            if method != "GET":
                assert_refused(stranger.request(method, path, headers=bearer(READ_TOKEN)), 403)
    assert api.get("/v1/drains", headers=bearer(READ_TOKEN)).json() == []


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example"},
        {"Host": "127.0.0.1.rebound.example:8080"},
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_sites_page_gets_nothing(open_api, headers):
    assert_refused(open_api.get("/v1/hosts", headers=headers), 403)
    assert_refused(open_api.put("/v1/drains/4", headers=headers), 403)
    assert open_api.get("/v1/drains").json() == []


@pytest.mark.parametrize("host", ["localhost:9000", "[::1]:8080", "127.0.0.1"])
def test_the_nodes_own_page_may_come_through_a_tunnel(open_api, host):
    assert open_api.get("/v1/hosts", headers={"Host": host, "Origin": f"http://{host}"}).is_success


def test_bodies_are_limited_whether_or_not_they_state_their_length(api):
    body = b" " * (MAX_BODY + 1)
    for content in (body, iter([body[:100], body[100:]])):
        assert_refused(api.post("/v1/reservations", content=content), 413)


def test_streams_are_limited_and_their_places_come_free(open_api):
    def status():
        with open_api.stream("GET", "/v1/stream") as response:
            return response.status_code

    with ExitStack() as streams:
        for _ in range(MAX_STREAMS):
            assert streams.enter_context(open_api.stream("GET", "/v1/stream")).status_code == 200
        assert status() == 429
        assert open_api.get("/v1/status").is_success
    wait_until(lambda: status() == 200)


def test_every_route_that_reads_answers_head_with_its_headers_alone(world, api):
    paths = [
        path for path, methods in api.get("/v1/openapi.json").json()["paths"].items() if "get" in methods
    ]
    for path in [*paths, "/", "/metrics", "/ui/feed", "/v1/openapi.json"]:
        head = api.head(path)  # A stream that went on would hold up the connection's next request.
        with api.stream("GET", path) as whole:
            assert (head.status_code, head.content) == (whole.status_code, b""), path
            assert head.headers.keys() == whole.headers.keys(), path
    with world.client("a") as stranger:
        assert [stranger.head(f"/v1/{name}").status_code for name in ("health", "hosts")] == [200, 401]


@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_a_body_that_is_not_declared_as_json_is_told_the_header(api, headers):
    if not headers and "strict_content_type" not in inspect.signature(FastAPI).parameters:
        pytest.skip("This FastAPI takes a body without a type for JSON.")
    for method, path in (("POST", "/v1/reservations"), ("PUT", "/v1/thresholds/x"), ("PUT", "/v1/agents/x")):
        answer = api.request(method, path, content=b'{"bandwidth": "1M"}', headers=headers)
        assert_refused(answer, 400)
        assert "`Content-Type: application/json`" in answer.json()["error"]


def test_each_report_has_a_route_and_each_list_pages(api):
    for report in set(Report) - {Report.STATUS}:
        page = api.get(f"/v1/{report}?limit=1")
        assert len(page.json()) == min(1, int(page.headers["X-Total-Count"])), report
    first = api.get("/v1/hosts?limit=3")
    second = api.get(first.links["next"]["url"])
    assert first.json() + second.json() == api.get("/v1/hosts").json()
    assert (len(second.json()), second.links) == (1, {})


def test_a_trace_shows_the_detour_that_the_switches_then_take(world, api):
    def switches(**more):
        trace = api.get("/v1/trace", params={"src": "10.0.0.1", "dst": "10.0.0.4", **more}).json()
        return ["ABCD"[hop["switch"] - 1] for hop in trace["hops"]] if trace["delivered"] else None

    def walk_without(*link):
        world.sim.cut(*link)
        path = world.sim.walk("hA", "hD")
        world.sim.repair(*link)
        return path

    wait_until(lambda: all(link["protected"] for link in api.get("/v1/links").json()))
    assert switches() == ["A", "B", "D"]
    detour = switches(without="b/4:1")
    assert detour == switches(without="a/2:3") == world.do(walk_without, "B", "D")
    assert detour[-2:] == ["C", "D"]
    world.do(world.sim.converge)


def test_the_stream_tells_of_a_cut_and_resumes_after_a_gap(world, api):
    def next_entry(lines, kind):
        entries = (json.loads(line[6:]) for line in lines if line.startswith("data: "))
        return next(entry for entry in entries if entry["kind"] == kind)

    with api.stream("GET", "/v1/stream", timeout=20) as stream:
        world.do(world.sim.cut, "A", "C")
        down = next_entry(stream.iter_lines(), "link_down")
    assert down["subject"] == "a/1:2 - a/3:2"
    assert "disco_links_failed 1.0" in api.get("/metrics").text
    world.do(world.sim.repair, "A", "C")
    wait_until(lambda: "disco_links_failed 0.0" in api.get("/metrics").text)
    with api.stream("GET", "/v1/stream", headers={"Last-Event-ID": str(down["number"])}) as stream:
        assert next_entry(stream.iter_lines(), "link_up")["subject"] == down["subject"]


def test_a_threshold_from_the_api_is_stored_and_raised_and_goes_again(world, api):
    def raised():
        return {name for port in api.get("/v1/ports").json() for name in port["raised"]}

    listed = api.put("/v1/thresholds/any", json={"metric": "rate", "above": "1 bit/s", "switch": 1}).json()
    assert {(view["name"], view["source"]) for view in listed} == {("any", "api"), ("filed", "file")}
    assert ("threshold", "any") in [item[:2] for item in world.sim.nodes["a"].network.store.items()]
    wait_until(lambda: raised() == {"any"}, 20)
    assert 'disco_threshold_raised_ports{threshold="any"}' in api.get("/metrics").text
    assert_refused(api.delete("/v1/thresholds/filed"), 409)
    assert_refused(api.put("/v1/thresholds/huge", json={"metric": "rate", "above": "99e99"}), 400)
    assert len(api.delete("/v1/thresholds/any").json()) == 1
    wait_until(lambda: not raised(), 20)


def test_promtool_accepts_metrics_rules_and_queries_and_every_named_metric_exists(api, tmp_path):
    require(shutil.which("promtool"), "promtool is missing. Run: scripts/install-packages test")
    wait_until(lambda: "disco_link_load_ratio{" in api.get("/metrics").text, 20)
    metrics = api.get("/metrics").text
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)

    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    queries = [target["expr"].replace("$__rate_interval", "1m") for p in panels for target in p["targets"]]
    rules = [{"record": f"panel{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "panels.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    subprocess.run(
        ["promtool", "check", "rules", MONITORING / "alerts.yaml", tmp_path / "panels.yaml"], check=True
    )

    texts = "".join(path.read_text() for path in MONITORING.iterdir())
    named = set(re.findall(r"\b(?:disco|process)_\w+", texts))
    assert len(named) > 15
    assert named <= set(re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE))
    labels = [
        sample.labels for family in text_string_to_metric_families(metrics) for sample in family.samples
    ]
    assert not re.search(r"10\.0\.0\.|02:00:", str(labels))


def test_the_command_line_takes_its_token_from_the_environment(world):
    refused = disco("drain", "switch", 1, DISCO_API=world.url("a"), DISCO_TOKEN=READ_TOKEN)
    assert (refused.returncode, refused.stderr) == (1, "This token is read-only. Use the one in api.token.\n")
    assert "filed" in disco("show", "thresholds", DISCO_API=world.url("a"), DISCO_TOKEN=READ_TOKEN).stdout


def test_schemathesis_finds_no_server_error(world, tmp_path):
    """Last, as it drains and reserves at random."""
    options = {
        "--header": f"Authorization: Bearer {TOKEN}",
        "--checks": "not_a_server_error,response_schema_conformance,content_type_conformance",
        "--exclude-path": "/v1/stream",
        "--phases": "fuzzing",
        "--max-examples": "6",
        "--seed": "1",
    }
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{world.url('a')}/v1/openapi.json"]
    result = subprocess.run(
        [*command, *(f"{name}={value}" for name, value in options.items())],
        cwd=tmp_path,
        env={"NO_PROXY": "*"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
