"""The guide's five commands, run in a shell against a node that was started before them."""

import json
import os
import re
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx
import pytest

from disco_agents.lab.broker import free_port
from disco_agents.lab.waiting import wait_until
from tests.authoring.conftest import ROOT


@pytest.fixture
def shell(tmp_path):
    """In an environment of its own that also sees our packages, with a running node."""
    venv, api = tmp_path / "venv", f"127.0.0.1:{free_port()}"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": venv}))
    ours = "".join(f"import site; site.addsitedir({path!r})\n" for path in site.getsitepackages())
    (packages / "ours.pth").write_text(ours)
    for command, module in {"disco": "disco_agents", "pip": "pip", "pytest": "pytest"}.items():
        (venv / "bin" / command).write_text(f'#!/bin/sh\nexec python -P -m {module} "$@"\n')
        (venv / "bin" / command).chmod(0o755)
    environment = os.environ | {"PATH": f"{venv}/bin:{os.environ['PATH']}", "DISCO_API": api}
    config = {"area": "a", "secret": "long-enough", "messenger": {"driver": "memory"}, "api": {"listen": api}}
    (tmp_path / "node.yaml").write_text(json.dumps(config))

    def run(command, status=0):
        result = subprocess.run(
            command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr

    with (
        subprocess.Popen(["disco", "run", "node.yaml"], cwd=tmp_path, env=environment) as node,
        httpx.Client(base_url=f"http://{api}/v1/", trust_env=False, timeout=30) as run.http,
    ):

        def answers():
            try:
                return run.http.get("status").json()["state"] == "running"
            except httpx.TransportError:
                return False

        try:
            wait_until(answers, 60, "the node")
            yield run
        finally:
            node.terminate()


def test_scaffold_install_test_load_edit_and_unload(shell, tmp_path):
    commands = re.search(r"```sh\n(.*?)```", (ROOT / "docs/agents.md").read_text(), re.DOTALL)[1].splitlines()
    assert len(commands) == 5
    _, _, tested, _, shown = map(shell, commands)
    assert "1 passed" in tested and re.search(r"hello +running", shown)
    assert shell.http.get("agents/hello/greetings").json() == {"a": "hello from a"}

    source = tmp_path / "hello/src/disco_agent_hello/__init__.py"
    good = source.read_text().replace("} from {", "}, says {")
    source.write_text(good)
    shell("disco agent reload hello --set text=hi")
    assert shell.http.get("agents/hello/greetings").json() == {"a": "hi, says a"}

    source.write_text("this is not Python (")
    assert "runs on as it was: SyntaxError" in shell("disco agent reload hello", status=1)
    assert shell.http.get("agents/hello/greetings").json() == {"a": "hi, says a"}

    shell("disco agent unload hello")
    assert shell.http.get("agents/hello/greetings").status_code == 404
    assert shell.http.put("agents/hello").status_code == 409
    (broken,) = (agent for agent in shell.http.get("agents").json() if agent["state"] != "running")
    assert (broken["name"], broken["state"]) == ("hello", "failed") and "SyntaxError" in broken["last_error"]
    for name in ("json", "disco_agent_hello:HelloAgent"):
        assert shell.http.put(f"agents/{name}").status_code == 404

    assert "exists already" in shell("disco agent new hello", status=2)
    assert source.read_text() == "this is not Python ("
    assert "not a valid name" in shell("disco agent new ../up", status=2)
