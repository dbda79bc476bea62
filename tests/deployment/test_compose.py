"""docker/, as far as it can be tried without a Docker engine."""

import json
import re
import shutil
import socket
import stat
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import pytest
import yaml

from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.config import load_config
from tests.conftest import require_rabbitmq
from tests.deployment.machines import Machines
from tests.labkit import topology
from tests.real.support import assert_broadcasts_arrive_once

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
DOCKERFILE = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "")
NODES = [name for name, service in COMPOSE["services"].items() if "build" in service]


def instruction(pattern):
    (arguments,) = re.findall(f"^{pattern} +(.*)$", DOCKERFILE, re.MULTILINE)
    return json.loads(arguments)


def configure(directory):
    return subprocess.run(
        [sys.executable, directory / "configure"], capture_output=True, text=True, timeout=30
    )


@pytest.fixture
def docker(tmp_path):
    copy = shutil.copytree(ROOT / "docker", tmp_path / "docker", ignore=shutil.ignore_patterns("secrets"))
    assert configure(copy).returncode == 0
    return copy


def mounts_of(docker, name):
    """What Compose mounts into a service, by the path inside."""
    mounts = (volume.split(":") for volume in COMPOSE["services"][name]["volumes"] if volume.startswith("."))
    return {target: docker / source for source, target, *_ in mounts}


def config_of(docker, name):
    path = Path(instruction("CMD")[-1])
    return mounts_of(docker, name)[str(path.parent)] / path.name


def test_only_folders_are_mounted_and_every_broker_has_a_health_check(docker):
    for name, service in COMPOSE["services"].items():
        assert not service.keys() & {"secrets", "configs"}
        assert {source.is_dir() for source in mounts_of(docker, name).values()} == {True}
        assert name in NODES or (service["healthcheck"] and service["image"].startswith("rabbitmq:4."))


def test_the_secrets_of_the_first_release_are_kept(docker):
    files = {path: path.read_text() for path in (docker / "secrets").glob("*/*")}
    for path in files:
        path.rename(path.parent.with_suffix(path.suffix))
        path.parent.rmdir()
    assert configure(docker).returncode == 0
    assert len(files) == 8 and files == {path: path.read_text() for path in files}


def test_the_compose_file_follows_the_specification():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, ROOT / "docker/compose.yaml"], check=True, timeout=60)


def test_the_image_is_built_from_files_that_exist_and_runs_without_root():
    copied = [word for line in re.findall(r"^COPY ([^-].*)$", DOCKERFILE, re.M) for word in line.split()[:-1]]
    admitted = re.findall(r"^!(.*)$", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.M)
    assert copied == admitted and all((ROOT / name).exists() for name in copied)
    assert instruction("USER") > 0


def test_the_secrets_are_new_private_and_never_overwritten(docker):
    def read():
        return {name: load_config(config_of(docker, name)) for name in NODES}

    first = read()
    assert stat.S_IMODE((docker / "secrets").stat().st_mode) == 0o700
    for name, config in first.items():
        published = {int(port.rpartition(":")[2]) for port in COMPOSE["services"][name]["ports"]}
        assert published == {section.listen.port for section in (config.api, config.openflow) if section}
    refused = configure(docker)
    assert refused.returncode == 1 and "remove it" in refused.stderr and read() == first
    shutil.rmtree(docker / "secrets")
    configure(docker)
    assert read()["a"].secret != first["a"].secret == first["b"].secret


@pytest.mark.real
def test_the_very_files_make_one_network(docker):
    require_rabbitmq()
    network = topology(
        areas={area: [f"{area}1"] for area in "abc"},
        links=[["a1", "b1"], ["b1", "c1"], ["c1", "a1"]],
        hosts={f"h{area}": f"{area}1" for area in "abc"},
    )
    with Lab(network, brokers=None, start_controllers=False) as lab:
        machines = Machines(lab.sandbox, list(COMPOSE["services"]))
        token = (docker / "secrets/token").read_text()

        def show(node, what, method="GET"):
            with closing(HTTPConnection(node)) as connection:
                connection.sock = lab.sandbox.call(socket.create_connection, (machines.addresses[node], 8080))
                connection.sock.settimeout(20)
                connection.request(method, f"/v1/{what}", headers={"Authorization": f"Bearer {token}"})
                return json.load(connection.getresponse())

        def healthy(node):
            if node in NODES:
                command = [sys.executable, *instruction("HEALTHCHECK .* CMD")[1:]]
            else:
                command = COMPOSE["services"][node]["healthcheck"]["test"][1:]
            return lab.sandbox.run(command, node, check=False).returncode == 0

        try:
            brokers = [name for name in COMPOSE["services"] if name not in NODES]
            assert not healthy("a") and not healthy("broker-a")
            for name in brokers:
                machines.start_broker(name, mounts_of(docker, name))
            for name in NODES:
                machines.start(
                    name, [sys.executable, "-m", "disco_agents", *instruction("CMD")], mounts_of(docker, name)
                )
            for name in brokers:
                machines.wait_broker(name)
                wait_until(lambda name=name: healthy(name), what=f"the health check of {name}")
            for area in "abc":
                target = f"tcp:{machines.addresses[area]}:6653"
                lab.network.ovs.apply(lab.network.ovs.controller_commands(f"{area}1", target))
            for name in NODES:
                wait_until(lambda name=name: healthy(name), 40, f"the health check of {name}", interval=0.5)
            lab.wait_connected(timeout=60)

            def sound():
                for name in NODES:
                    assert [finding for finding in show(name, "doctor") if not finding["ok"]] == [], name
                    up = {view["area"] for view in show(name, "neighbours") if view["state"] == "up"}
                    assert up == set(NODES) - {name}, name
                return len(show("core", "hosts")) == 3

            wait_until(sound, 60, "every federation link", interval=0.5)
            assert_broadcasts_arrive_once(lab)

            subprocess.run(["sed", "-i", "$a nonsense: 1", config_of(docker, "a")], check=True)
            assert "nonsense" in show("a", "reload", "POST")["error"]
        finally:
            machines.print_logs()
