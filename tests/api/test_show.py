import asyncio
import json
import socket
import sys

import pytest

from tests.cli.command import disco


@pytest.fixture
def show(server):
    async def show(*arguments, **environment):
        environment = {"DISCO_API": f"http://{server.address}/"} | environment
        return await asyncio.to_thread(disco, "show", *arguments, **environment)

    return show


@pytest.fixture
def closed_address():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


async def test_json_is_the_whole_output_and_proxies_are_ignored(show, node, closed_address):
    proxy = f"http://{closed_address}"
    result = await show("status", "--json", http_proxy=proxy, ALL_PROXY=proxy, no_proxy="", NO_PROXY="")
    assert json.loads(result.stdout) == node.report.status().model_dump()


async def test_status_names_problems_and_counters(show):
    lines = [" ".join(line.split()) for line in (await show("status")).stdout.splitlines()]
    expected = {"area 0.10", "broker connected no", "problem The broker is down.", "counter bad_probes = 3"}
    assert expected <= set(lines)


async def test_tables_are_aligned_and_nothing_is_cut(show):
    header, first, second = (await show("hosts")).stdout.splitlines()
    assert header.index("IPS") == first.index("10.0.0.1") == second.index("fd00::0")
    assert header.index("AREA") == first.index(" a ") + 1 == second.index(" a ") + 1
    assert "fd00::19" in second


async def test_links_and_the_option_before_the_variable(show, server, closed_address):
    result = await show("links", "--api", server.address, DISCO_API=closed_address)
    known_columns = result.stdout.splitlines()[1].split()[:7]
    assert known_columns == ["peering", "a/1:2", "b/3:4", "1", "1.235", "-", "no"]


async def test_text_from_the_network_stays_text(show):
    assert "[bold]x[/red] :smile: \\x1b[2J" in (await show("neighbours")).stdout


async def test_an_empty_report_says_so(show):
    assert (await show("switches")).stdout == "No switches.\n"


def test_a_node_that_is_down(closed_address):
    result = disco("show", "hosts", "--json", "--api", f"http://user:hunter2@{closed_address}")
    assert (result.returncode, result.stdout) == (1, "")
    (message,) = result.stderr.splitlines()
    assert message.startswith(f"No answer from http://{closed_address}")
    assert "Check that the node runs" in message


@pytest.mark.parametrize("address", ["ftp://127.0.0.1", "http://127.0.0.1:port"])
def test_an_address_that_is_no_url(address):
    result = disco("show", "hosts", "--api", address)
    assert result.returncode == 2
    assert "not a URL" in result.stderr


@pytest.mark.parametrize("body", [b"<html>", b'{"hello": 1}', b"[1]"])
async def test_another_kind_of_server(body):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n" + body)
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as other:
        port = other.sockets[0].getsockname()[1]
        result = await asyncio.to_thread(disco, "show", "status", "--api", f"127.0.0.1:{port}")
    assert result.returncode == 1
    assert "is not a disco node" in result.stderr


async def test_a_node_that_ignores_filters_is_not_believed(show):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b'HTTP/1.1 200 OK\r\n\r\n[{"area": "a"}, {"area": "b"}]')
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as older:
        result = await show(
            "hosts", "--filter=area=a", f"--api=127.0.0.1:{older.sockets[0].getsockname()[1]}"
        )
    assert (result.returncode, result.stdout, "cannot filter" in result.stderr) == (1, "", True)


async def test_watching_prints_each_change_and_outlasts_the_node(server, node):
    arguments = ["-m", "disco_agents", "show", "drains", "--json", "--watch", "--api", server.url]
    process = await asyncio.create_subprocess_exec(sys.executable, *arguments, stdout=-1, stderr=-1)
    try:
        assert json.loads(await process.stdout.readline()) == [{"switch": 1, "port": None}]
        node.report.drains = list
        assert await process.stdout.readline() == b"[]\n"
        await server.stop()
        assert (await process.stderr.readline()).startswith(b"No answer")
    finally:
        process.terminate()
    assert b"Traceback" not in (await process.communicate())[1]


async def test_show_loads_no_heavy_library(show):
    lines = (await show("links", PYTHONPROFILEIMPORTTIME="1")).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "typer" in loaded
    assert not loaded & {"pydantic", "rich", "httpx", "yaml", "asyncio", "networkx", "numpy"}


def test_the_shell_completes_reports():
    result = disco(_DISCO_COMPLETE="complete_bash", COMP_WORDS="disco show ne", COMP_CWORD="2")
    assert result.stdout.split() == ["neighbours"]
