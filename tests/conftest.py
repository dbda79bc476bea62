"""Fixtures that several topics share."""

import gc
import os
from contextlib import closing
from pathlib import Path

import pytest

from disco_agents.lab.broker import PROGRAMS, Broker
from tests.labkit import dummy_ovs, lab_sandbox, make_lab  # noqa: F401

RABBITMQ_IMAGE = "rabbitmq:4.3-alpine"
PARTS = ("tests/authoring/", "tests/drivers/", "tests/lab/test_network.py", "tests/sim/", "tests/switches/")
"""The real tests here run no whole network, so they can run beside one."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("real") and not item.nodeid.startswith(PARTS):
            item.add_marker("network")


def pytest_collection_finish():
    # Otherwise garbage collection examines all modules and tests again and again: a sixth of the time.
    gc.freeze()
    gc.set_threshold(50_000)


def require(present, remedy):
    """A missing component skips a test on a developer's machine, and fails it in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(remedy)


def require_rabbitmq():
    require(PROGRAMS.exists(), "RabbitMQ is missing. Run: apt-get install rabbitmq-server")


def docker_answers():
    if not (os.environ.get("DOCKER_HOST") or Path("/var/run/docker.sock").exists()):
        return False
    import docker

    try:
        with closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@pytest.fixture(scope="session")
def broker_url(tmp_path_factory):
    """A RabbitMQ that all tests share. A test that harms a broker brings its own."""
    if docker_answers():
        from testcontainers.community.rabbitmq import RabbitMqContainer

        with RabbitMqContainer(RABBITMQ_IMAGE, 5672, "guest", "guest", "/") as container:
            place = container.get_connection_params()
            yield f"amqp://guest:guest@{place.host}:{place.port}/"
    else:
        require_rabbitmq()
        with Broker(tmp_path_factory.mktemp("broker"), "shared") as broker:
            yield broker.url
