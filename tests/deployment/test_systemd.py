"""The unit's own command lines, run with the sockets and variables that systemd would give them."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

from disco_agents.lab.waiting import wait_until
from tests.cli.command import disco
from tests.conftest import require

UNIT = Path(__file__).parents[2] / "systemd/disco@.service"
PROGRAMS = Path(sys.executable).parent
SETTINGS = {
    "area": "a",
    "instance": "a1",
    "secret": "long-shared-text",
    "state_dir": ".",
    "messenger": {"driver": "memory"},
    "api": {"listen": "127.0.0.1:0"},
}


class Service:
    def __init__(self, directory, manager):
        self.directory, self.manager, self.process = directory, manager, None
        unit = ConfigParser(interpolation=None)
        unit.read(UNIT)
        self.unit = unit["Service"]

    def write(self, **changes):
        (self.directory / "a.yaml").write_text(json.dumps(SETTINGS | changes))

    def command(self, key):
        line = self.unit[key].replace("/opt/disco/bin", str(PROGRAMS)).replace("%i", "a")
        line = line.replace("/etc/disco", str(self.directory))
        return shlex.split(line.replace("$MAINPID", str(self.process and self.process.pid)))

    def start(self, command=None, **environment):
        with (self.directory / "journal").open("w") as journal:
            stream = os.fstat(journal.fileno())
            given = {
                "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}",
                "NOTIFY_SOCKET": "@" + self.manager.getsockname()[1:].decode(),
            }
            self.process = subprocess.Popen(
                command or self.command("ExecStart"), env=os.environ | given | environment, stderr=journal
            )

    def reload(self):
        return subprocess.run(self.command("ExecReload"), capture_output=True, text=True, timeout=90)

    def journal(self, priority=7):
        """As `journalctl -p` shows it."""
        lines = re.findall(r"^(?:<(\d)>)?(.*)\n", (self.directory / "journal").read_text(), re.MULTILINE)
        return "\n".join(text for level, text in lines if int(level or 6) <= priority)


@pytest.fixture
def service(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.settimeout(60)
        service = Service(tmp_path, manager)
        yield service
        if service.process:
            service.process.kill()
            service.process.wait(10)


def test_a_reload_fails_with_a_bad_file_whatever_guards_the_api(service, tmp_path):
    certify = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=a"
    subprocess.run(["openssl", *certify.split()], cwd=tmp_path, check=True, capture_output=True)
    api = SETTINGS["api"] | {"tls": {"cert": "cert", "key": "key"}, "token": "short"}
    service.write(api=api)
    service.start()
    assert service.reload().stdout == "Nothing to apply.\n"  # Asked before the node is up.
    assert service.manager.recv(100) == b"READY=1"

    service.write(api=api, prots=[])
    refused = service.reload()
    assert refused.returncode == 2 and "prots: unknown key" in refused.stderr

    # `disco check` passes this file: only the node can tell.
    service.write(api=api | {"tls": {"cert": "key", "key": "key"}})
    refused = service.reload()
    assert refused.returncode == 2 and "api.tls: the files cannot be used" in refused.stderr

    service.write(api=api | {"token": "another-longer-token", "listen": "127.0.0.2:0"})
    done = service.reload()
    assert done.returncode == 0
    assert done.stdout == "Applied: api.token.\nNot applied until a restart: api.listen.\n"

    assert "prots: unknown key" in service.journal(3) and "easy to guess" not in service.journal(3)
    assert "easy to guess" in service.journal(4) and "is running" not in service.journal(4)
    assert "is running" in service.journal(6)

    service.process.terminate()
    assert service.process.wait(10) == 0
    gone = service.reload()
    assert gone.returncode == 1 and "No such process" in gone.stderr


@pytest.mark.parametrize(("file", "cause"), [("a@a1.sqlite", "a@a1.sqlite"), ("a.yaml", "a.yaml, line 1")])
def test_a_damaged_file_keeps_the_node_down_with_the_cause(service, tmp_path, file, cause):
    service.write()
    (tmp_path / file).write_text("damaged " * 1000)
    service.start()
    assert str(service.process.wait(60)) in service.unit["RestartPreventExitStatus"].split()
    assert cause in service.journal(3)


def test_output_that_is_sent_elsewhere_has_no_priorities(tmp_path):
    assert disco("run", tmp_path / "gone.yaml", JOURNAL_STREAM="8:1").stderr.startswith(str(tmp_path))


@pytest.mark.parametrize("as_module", [False, True])
def test_sighup_during_the_imports_is_a_reload(service, tmp_path, as_module):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "def hang_up(event, details):\n"
        "    if event == 'import' and details[0] == 'typer':\n"
        f"        os.kill(os.getpid(), {signal.SIGHUP:d})\n"
        "sys.addaudithook(hang_up)\n"
    )
    service.write()
    command = [sys.executable, "-m", "disco_agents", "run", tmp_path / "a.yaml"] if as_module else None
    service.start(command, PYTHONPATH=str(tmp_path))
    wait_until(lambda: "Reloaded" in service.journal() or service.process.poll(), 60, "the reload")
    assert service.process.poll() is None


def test_systemd_accepts_the_unit(tmp_path):
    require(shutil.which("systemd-analyze"), "systemd-analyze is missing. Run: apt-get install systemd")
    unit = tmp_path / "disco@a.service"
    unit.write_text(UNIT.read_text().replace("/opt/disco/bin", str(PROGRAMS)))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, timeout=60)
    # A key or a value that it ignores is only a warning.
    assert result.returncode == 0 and unit.name not in result.stderr
