import asyncio
import gc
import signal
import socket
import weakref

import httpx
import pytest

from disco_agents.api.server import MAX_CONNECTIONS, ApiServer
from disco_agents.cli.show import Report
from tests.api.conftest import node_at


@pytest.fixture
async def client(server):
    async with httpx.AsyncClient(base_url=f"http://{server.address}", trust_env=False) as client:
        yield client


async def test_answers_are_not_held_back_to_fill_a_segment(client, server):
    await client.get("/v1/status")
    (connection,) = server._server.server_state.connections
    assert connection.transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_every_report_has_a_route(client, node):
    assert (await client.get("/v1/status")).json() == node.report.status().model_dump()
    for name in set(Report) & set(dir(node.report)) - {Report.STATUS}:
        expected = [view.model_dump() for view in getattr(node.report, name)()]
        assert (await client.get(f"/v1/{name}")).json() == expected
    assert (await client.get("/v1/doctor")).json()[0]["check"] == "bus"
    assert (await client.get("/v1/trace?src=10.0.0.1&dst=fd00::1")).json()["dst"] == "fd00::1"
    assert "/v1/hosts" in (await client.get("/v1/openapi.json")).json()["paths"]


@pytest.mark.parametrize(
    ("method", "path", "status", "text"),
    [
        ("GET", "/v1/nothing", 404, "Not Found"),
        ("POST", "/v1/status", 405, "Not Allowed"),
        ("GET", "/v1/trace?src=10.0.0.1", 400, "dst"),
        ("GET", "/v1/trace?src=7/10.0.0.9&dst=10.0.0.1", 404, "No host has the address"),
        ("GET", "/v1/trace?src=banana&dst=10.0.0.1", 400, "banana"),
        ("GET", "/v1/trace?src=02:00:00:00:00:09&dst=10.0.0.1", 404, "No host has the address"),
    ],
)
async def test_errors_have_one_shape(client, method, path, status, text):
    response = await client.request(method, path)
    assert (response.status_code, list(response.json())) == (status, ["error"])
    assert text in response.json()["error"]


async def test_a_crashing_report_is_logged_and_harms_no_other(client, node, caplog):
    node.report.host_rows = lambda: 1 / 0
    response = await client.get("/v1/hosts", headers={"Connection": "close"})
    assert (response.status_code, list(response.json())) == (500, ["error"])
    assert (await client.get("/v1/status")).is_success
    assert "ZeroDivisionError" in caplog.text


async def test_a_busy_port_is_explained(server):
    second = ApiServer(node_at(server.address))
    with pytest.raises(OSError, match=rf"{server.address}: Address already in use\. Set api\.listen"):
        await second.start()
    await second.stop()


async def test_no_client_delays_a_stop_and_the_port_is_free_after_it(server, client, node, caplog):
    _, silent = await asyncio.open_connection(*server.address)
    silent.write(b"GET /v1/sta")
    endless = asyncio.create_task(client.get("/v1/trace?src=10.0.0.2&dst=10.0.0.1"))
    await node.report.tracing.wait()
    await asyncio.wait_for(server.stop(), 3)
    with pytest.raises(httpx.TransportError):
        await endless
    silent.close()
    assert not caplog.text

    successor = ApiServer(node_at(server.address))
    await successor.start()
    assert (await client.get("/v1/status")).is_success
    await successor.stop()


async def test_signals_are_left_to_the_process(client):
    await client.get("/v1/status")
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


async def test_it_serves_from_another_thread(node):
    async def serve_once():
        server = ApiServer(node)
        await server.start()
        async with httpx.AsyncClient(trust_env=False) as client:
            response = await client.get(f"http://{server.address}/v1/status")
        await server.stop()
        return response.json()["area"]

    assert await asyncio.to_thread(asyncio.run, serve_once()) == "0.10"


async def test_silent_connections_cannot_keep_others_out(node, monkeypatch):
    monkeypatch.setattr("disco_agents.api.server.PATIENCE", 1.0)
    server = ApiServer(node)
    await server.start()
    silent = await asyncio.gather(*(asyncio.open_connection(*server.address) for _ in range(MAX_CONNECTIONS)))
    async with httpx.AsyncClient(base_url=server.url, trust_env=False) as client:
        refused = await client.get("/v1/health")
        assert (refused.status_code, list(refused.json())) == (503, ["error"])
        for reader, writer in silent:
            assert await asyncio.wait_for(reader.read(), 30) == b""
            writer.close()
        assert (await client.get("/v1/health")).is_success
    await server.stop()


async def test_a_node_without_its_broker_is_alive_but_not_ready(client):
    ready = await client.get("/v1/ready")
    assert (ready.status_code, (await client.get("/v1/health")).status_code) == (503, 200)
    assert "broker" in ready.json()["error"]


async def test_a_node_that_was_replaced_is_freed():
    node = node_at("127.0.0.1:0")
    server, old = ApiServer(node), weakref.ref(node.network)
    server.serve(node := node_at("127.0.0.1:0"))
    gc.collect()
    assert old() is None
