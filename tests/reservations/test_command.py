import asyncio
import json
import time

import httpx
import pytest
from typer.testing import CliRunner

from disco_agents.cli.errors import UserError
from disco_agents.cli.reserve import app
from disco_agents.lab.waiting import wait_until
from disco_agents.sim.clock import run
from disco_agents.sim.demo import served
from tests.reservations.support import M, rated
from tests.sim.support import network


def test_add_update_and_delete_from_the_command_line():
    def use(url):
        def reserve(words):
            result = CliRunner().invoke(app, [*words.split(), "--api", url])
            if isinstance(result.exception, UserError):
                return str(result.exception)
            assert result.exit_code == 0, result.output
            return json.loads(result.stdout) if "--json" in words else result.stdout

        adding = "add 10.0.0.1 10.0.0.2 --bandwidth 10M --until 2h --key job --json"
        name = reserve(adding)["id"]
        assert reserve(adding)["id"] == name
        assert f"{name} is active: 20 Mbit/s" in reserve(f"update {name} --bandwidth 20M")
        view = reserve(f"update {name} --priority 4 --max-latency 30s --avoid-link b/2:9 --json")
        assert (view["bandwidth"], view["priority"], view["max_latency"]) == (20 * M, 4, 30)
        assert view["until"] and view["avoid_links"] == ["b/2:9"]
        for options, words in (
            ("", "Nothing is to be changed"),
            ("--bandwidth 91M", "90 Mbit/s available"),
            ("--bandwidth 0", "at least 1 bit/s"),
            ("--avoid-area b", "no path"),
            ("--until soon", "not a time"),
        ):
            assert words in reserve(f"update {name} {options}")
        view = reserve(f"update {name} --priority 0 --max-latency none --avoid-link none --until none --json")
        assert [view[key] for key in ("priority", "max_latency", "avoid_links", "until")] == [
            0,
            None,
            [],
            None,
        ]
        assert (view["bandwidth"], view["enforced"]) == (20 * M, True)
        assert "is deleted" in reserve(f"delete {name}")
        assert "There is no reservation" in reserve(f"update {name} --priority 1")

    async def play():
        async with served(rated(network({"a": "A", "b": "B"}, "AB"))) as (sim, servers):
            await sim.converge()
            await asyncio.to_thread(use, servers["b-1"].url)

    run(play(), paced=True)


@pytest.mark.parametrize("error", [-3600, 3600])
def test_until_goes_by_the_machines_clock_as_corrected_after_the_start(error, monkeypatch):
    def use(url):
        def add(until):
            words = f"add 10.0.0.1 10.0.0.2 --bandwidth 1M --until {until} --json --api {url}"
            return json.loads(CliRunner().invoke(app, words.split(), catch_exceptions=False).stdout)["id"]

        def standing():
            return [view["id"] for view in httpx.get(f"{url}/v1/reservations", trust_env=False).json()]

        long = add("30min")
        add("4s")
        wait_until(lambda: standing() == [long], 20, "the short reservation to end")

    async def play():
        true_time = time.time
        monkeypatch.setattr(time, "time", lambda: true_time() + error)
        async with served(rated(network({"a": "A", "b": "B"}, "AB"))) as (sim, servers):
            await sim.converge()
            monkeypatch.setattr(time, "time", true_time)
            await asyncio.to_thread(use, servers["a-1"].url)

    run(play(), paced=True)
