"""Readers of a large node. Its loop also sends the keep-alives, so what counts is the work in one turn."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from itertools import pairwise

import httpx
from fastapi import Response
from pydantic import BaseModel, Field

from disco_agents import Agent, route
from disco_agents.api.server import MAX_CONNECTIONS
from tests.api.crowd import FAR, add_large_switch, calls_by_turn, far_host, large_node
from tests.cli.command import disco

HOSTS = 9000
ENDS_OF_STREAMS = {"/v1/stream": b":\n", "/ui/feed": b"event: events\n"}


class Line(BaseModel):
    number: int = Field(serialization_alias="n")


class Lists(Agent):
    async def start(self):
        self.rows = [{"number": number, "private": 1} for number in range(HOSTS)]
        self.spans = []

    @route("GET", "/typed")
    def typed(self, response: Response, count: int = HOSTS) -> list[Line]:
        response.headers["X-Mine"], response.status_code = "yes", 203
        return self.rows[:count]

    @route("GET", "/plain")
    def plain(self):
        return self.rows[: HOSTS // 4]

    @route("GET", "/slow")
    async def slow(self) -> None:
        await asyncio.sleep(0.01)
        began = time.monotonic()
        time.sleep(0.02)
        self.spans.append((began, time.monotonic()))

    @route("GET", "/block")
    def block(self) -> None:
        time.sleep(1)

    @route("PUT", "/change")
    def change(self) -> int:
        return len(self.spans)


def read(server, path):
    with closing(HTTPConnection(*server.address, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        if path in ENDS_OF_STREAMS:
            assert ENDS_OF_STREAMS[path] in response
            return response.status, b""
        return response.status, response.read()


async def read_at_once(server, paths):
    with ThreadPoolExecutor(len(paths)) as pool:
        return await asyncio.gather(*(asyncio.wrap_future(pool.submit(read, server, path)) for path in paths))


def client_of(server):
    return httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=60)


async def test_no_route_does_work_for_every_host_in_one_turn():
    """It takes the routes from the API's own description, so that a new one is tried too."""
    async with large_node(HOSTS, lists=Lists) as (node, server):
        trace = "/v1/trace?src={}&dst={}".format(*add_large_switch(node.network, HOSTS))
        with calls_by_turn() as turns:
            [(_, description)] = await read_at_once(server, ["/v1/openapi.json"])
        most = {"/v1/openapi.json": max(turns)}
        paths = [path for path, methods in json.loads(description)["paths"].items() if "get" in methods]
        paths += ["/metrics", "/ui/feed", "/v1/hosts?filter=port=7&limit=1"]
        paths += ["/v1/trace?src=10.9.9.9&dst=10.9.9.8", "/v1/agents/lists/typed", "/v1/agents/lists/plain"]
        paths += [trace]
        await read_at_once(server, ["/v1/agents/lists/typed?count=1"])  # Its routes are set up once.
        for path in paths:
            with calls_by_turn() as turns:
                [(status, body)] = await read_at_once(server, [path])
            assert status != 500, path
            most[path] = max(turns)
        assert "no rule in table 0" in json.loads(body)["lost"]["reason"]
        assert {path: calls for path, calls in most.items() if calls >= HOSTS} == {}


async def test_forty_readers_get_whole_lists_for_the_work_of_a_few():
    async with large_node(HOSTS) as (node, server):
        expected = [view.model_dump() for view in node.report.hosts()]
        view, viewed = node.report.host, []
        node.report.host = lambda host: viewed.append(host) or view(host)
        [(status, body)] = set(await read_at_once(server, ["/v1/hosts"] * 40))
        assert (status, json.loads(body)) == (200, expected)
        assert len(viewed) <= 20 * HOSTS


async def test_a_route_that_cannot_be_sliced_runs_alone_and_holds_up_no_other():
    async with large_node(0, lists=Lists) as (node, server), client_of(server) as client:
        spans = node.agents.get("lists").spans
        readers = asyncio.create_task(read_at_once(server, ["/v1/agents/lists/slow"] * 40))
        while not spans:
            await asyncio.sleep(0.01)
        assert (await client.get("/v1/health")).is_success
        assert (await client.put("/v1/agents/lists/change")).json() < 40
        await readers
        # After each, the node had the loop for as long.
        assert min(later[0] - earlier[1] for earlier, later in pairwise(spans)) >= 0.019


async def test_doctor_names_a_plug_in_whose_route_holds_up_keep_alives():
    async with large_node(0, lists=Lists) as (_, server), client_of(server) as client:

        async def failures():
            return [each["detail"] for each in (await client.get("/v1/doctor")).json() if not each["ok"]]

        assert await failures() == []
        await client.get("/v1/agents/lists/block")
        [failure] = await failures()
        assert "The agent lists held up the node" in failure


async def test_a_plug_ins_long_list_reads_like_a_short_one():
    async with large_node(0, lists=Lists) as (_, server), client_of(server) as client:
        for count in (3, 3000):
            answer = await client.get(f"/v1/agents/lists/typed?count={count}")
            assert (answer.status_code, answer.headers["X-Mine"]) == (203, "yes")
            assert answer.json() == [{"n": number} for number in range(count)]
        assert (await client.get("/v1/agents/lists/plain")).json()[-1]["private"] == 1


async def test_a_host_that_stays_is_listed_once_while_others_come_and_go():
    async with large_node(3000) as (node, server):
        reading, number = asyncio.create_task(read_at_once(server, ["/v1/hosts"])), 0
        while not reading.done():
            gone, new = far_host(number % 1000), far_host(3000 + number)
            node.network.hosts.set(FAR, gone.mac, None)
            node.network.hosts.set(FAR, new.mac, new)
            number += 1
            await asyncio.sleep(0.001)
        macs = [row["mac"] for row in json.loads(reading.result()[0][1])]
        assert macs == sorted(set(macs))
        assert {far_host(number).mac for number in range(1000, 3000)} <= set(macs)

        rival = far_host(2000).model_copy(update={"area": "a", "mobility": 1})
        node.network.hosts.set(node.network.own, rival.mac, rival)
        assert [(view.area, view.hosts) for view in node.report.areas()] == [("a", 1)]
        assert node.network.hosts.held_by[FAR] == len(node.network.hosts) - 1


async def test_a_list_that_fails_midway_is_an_error():
    async with large_node(2000) as (node, server), client_of(server) as client:
        view, last = node.report.host, node.report.hosts()[-1].mac
        node.report.host = lambda host: 1 / 0 if host.mac == last else view(host)
        assert (await client.get("/v1/hosts")).status_code == 500


async def test_a_change_is_made_while_readers_hold_every_connection():
    async with large_node(0, lists=Lists) as (_, server), client_of(server) as client:
        held = [await asyncio.open_connection(*server.address) for _ in range(MAX_CONNECTIONS)]
        assert (await client.get("/v1/status")).status_code == 503
        assert (await client.put("/v1/agents/lists/change")).is_success
        for _, writer in held:
            writer.close()


async def test_lists_are_filtered_and_paged():
    async with large_node(480) as (node, server), client_of(server) as client:

        async def found(report, *filters):
            return (await client.get(f"/v1/{report}", params={"filter": filters})).json()

        rows = [view.model_dump() for view in node.report.hosts() if view.port == 2]
        page = await client.get("/v1/hosts?filter=port=2&filter=vlans=1&limit=6")
        rest = await client.get(page.links["next"]["url"])
        assert (page.json() + rest.json(), page.headers["X-Total-Count"], rest.links) == (rows, "10", {})
        assert len(await found("hosts", "ips=10.128.1.*")) == 480 - 256
        assert await found("hosts", f"mac={rows[0]['mac'].upper()}") == rows[:1]
        assert len(await found("links", "local=a/1:2", "drained=no", "loss=null")) == 1
        assert len(await found("transit", "egress=border 0")) == 5
        assert "one of: mac, ips" in (await found("hosts", "ip=10.128.0.1"))["error"]
        assert "FIELD=VALUE" in (await found("hosts", "far"))["error"]

        async def show(*arguments):
            return await asyncio.to_thread(disco, "show", *arguments, "--api", server.url)

        shown = await show(
            "hosts", "--json", "--filter=port=2", "--filter=area=far", "--limit=2", "--offset=1"
        )
        assert json.loads(shown.stdout) == rows[1:3]
        refused = await show("hosts", "--filter", "ip=1")
        assert (refused.returncode, "no field `ip`" in refused.stderr) == (2, True)
