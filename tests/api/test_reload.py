import asyncio
import json
import logging
import signal
import subprocess
import sys
import time

import pytest
from pydantic import BaseModel

from disco_agents import Agent, logs
from disco_agents.lab.waiting import wait_until
from disco_agents.messenger.plugins import built_in_agents
from disco_agents.reload import merge
from disco_agents.schemas.config import Config
from disco_agents.sim.simulation import Simulation
from tests.api.support import READ_TOKEN, TOKEN, two_areas
from tests.cli.command import disco
from tests.sim.support import simulated


def config(**keys):
    return Config.model_validate({"area": "a", "secret": "long-shared-text", **keys})


@simulated
async def test_costs_thresholds_and_agents_change_under_traffic_without_a_loss():
    async def reload(**keys):
        node = sim.nodes["a"]
        fresh = config(**keys)
        merged, outcome = merge(
            node.config, node.config.model_copy(update={k: getattr(fresh, k) for k in keys})
        )
        await node.reconfigure(merged)
        pings = []
        for _ in range(300):
            pings += [asyncio.create_task(sim.ping(*pair)) for pair in (("hA", "hD"), ("hD", "hA"))]
            await asyncio.sleep(0.001)
        assert all(await asyncio.gather(*pings))
        await sim.converge(quiet=5)
        return outcome.applied

    async with Simulation(two_areas()) as sim:
        assert await sim.ping("hA", "hD")
        await sim.converge()
        assert sim.walk("hD", "hA") == ["D", "B", "A"]
        assert await reload(ports=[{"switch": 2, "port": 3, "cost": 9, "capacity": "7M"}]) == ["ports"]
        assert sim.walk("hD", "hA") == ["D", "C", "A"] == sim.walk("hA", "hD")[::-1]
        assert sim.nodes["a"].network.ports[2, 3].capacity == 7_000_000

        await reload(
            thresholds=[{"name": "any", "metric": "rate", "above": 1, "switch": 3, "port": 3, "avoid": True}]
        )
        assert sim.walk("hA", "hD") == ["A", "B", "D"]
        await reload(agents=[name for name in built_in_agents() if name != "monitoring"])
        assert sim.walk("hA", "hD") == ["A", "C", "D"]
        assert sim.nodes["a"].agents.get("monitoring") is None
        await reload(agents=None)
        assert sim.walk("hA", "hD") == ["A", "B", "D"]


@simulated
async def test_a_plug_in_follows_its_entry():
    class Greeter(Agent):
        class Settings(BaseModel):
            word: str = "hello"

    async with Simulation(two_areas()) as sim:
        node = sim.nodes["a"]
        await node.agents.start([Greeter])
        plugins = config(plugins={"greeter": {"settings": {"word": "hi"}}}).plugins
        await node.reconfigure(node.config.model_copy(update={"plugins": plugins}))
        assert node.agents.get("greeter").settings.word == "hi"
        await node.reconfigure(node.config.model_copy(update={"plugins": {}}))
        assert "greeter" not in [view.name for view in node.report.agents()]


def test_what_needs_a_restart_is_named_and_left_as_it_is():
    wanted = config(
        parent="core", agents=["monitoring"], api={"listen": "127.0.0.1:1"}, log={"level": "debug"}
    )
    merged, outcome = merge(config(), wanted)
    assert merged == config(log={"level": "debug"})
    assert (outcome.applied, outcome.needs_restart) == (["log.level"], ["agents", "api.listen", "parent"])


def test_an_exposed_api_cannot_lose_its_tokens():
    with pytest.raises(ValueError, match="needs a token"):
        merge(config(api={"listen": "0.0.0.0:80", "token": TOKEN}), config())


def test_text_from_the_network_forges_no_log_line(monkeypatch, capsys):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    logs.start(config(), None, None)
    logging.warning("Area %s", "x\n2030 ERROR forged \x1b[2J")
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(r"Area x\n2030 ERROR forged \x1b[2J")


def test_a_process_with_tls_reloads_by_signal_and_by_command(tmp_path):
    def write(**api):
        api |= {"listen": "127.0.0.1:0", "tls": {"cert": "cert.pem", "key": "key.pem"}}
        settings = {"area": "a", "secret": "long-shared-text", "messenger": {"driver": "memory"}}
        file.write_text(json.dumps(settings | {"log": {"format": "json"}, "api": api} | changes))

    def logged(text):
        def find():
            messages = (json.loads(line)["message"] for line in log.read_text().split("\n")[:-1])
            return next((message for message in messages if text in message), None)

        return wait_until(find, 60, text)

    def ask(token, *arguments, ca=tmp_path / "cert.pem"):
        return disco(*arguments, DISCO_API=url, DISCO_TOKEN=token, SSL_CERT_FILE=str(ca))

    file, log, changes = tmp_path / "node.yaml", tmp_path / "log", {}
    certify = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    names = ["-subj", "/CN=node", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", *certify.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    write(token=READ_TOKEN)
    with log.open("w") as output:
        process = subprocess.Popen([sys.executable, "-m", "disco_agents", "run", file], stderr=output)
    try:
        url = logged("https://").split()[-1]
        assert "SSL_CERT_FILE" in ask(READ_TOKEN, "reload", ca=file).stderr

        write(token=TOKEN)
        process.send_signal(signal.SIGSTOP)  # As on a busy machine, the signal is handled late.
        process.send_signal(signal.SIGHUP)
        time.sleep(0.2)
        process.send_signal(signal.SIGCONT)
        logged("applied api.token")
        assert "missing or wrong" in ask(READ_TOKEN, "reload").stderr

        file.write_text("area: a\nsecret: long-shared-text\nprots: []\n")
        refused = ask(TOKEN, "reload")
        assert refused.returncode == 2
        assert "line 3: prots: unknown key" in refused.stderr

        changes |= {"parent": "core", "ports": [{"switch": 1, "port": 1, "cost": 2}]}
        write(token=TOKEN)
        assert ask(TOKEN, "reload").stdout == "Applied: ports.\nNot applied until a restart: parent.\n"
        assert TOKEN not in log.read_text()
    finally:
        process.terminate()
        process.wait(10)
