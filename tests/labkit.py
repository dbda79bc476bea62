"""Fixtures for tests on real Open vSwitch and RabbitMQ."""

from contextlib import ExitStack

import pytest

from disco_agents.lab.ovs import OpenVSwitch
from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.lab import LabFile


def topology(**lab_file):
    """Takes the keys of a lab file: topology(areas={"a": ["s1"]}, hosts={"h1": "s1"})."""
    return LabFile.model_validate(lab_file).topology()


@pytest.fixture(scope="session")
def lab_sandbox():
    """Keeps brokers booted from one lab to the next. It holds one lab at a time."""
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def make_lab(lab_sandbox):
    """make_lab(topology, **options) gives a running Lab. A failing test shows the controllers' logs."""
    with ExitStack() as stack:

        def make(network, **options):
            stack.close()
            lab = Lab(network, sandbox=lab_sandbox, **options)
            stack.callback(print_logs, lab)
            return stack.enter_context(lab)

        yield make


def print_logs(lab):
    for area, log in lab.logs().items():
        if log:
            print(f"--- controller {area} ---\n{log[-8000:]}")


@pytest.fixture
def dummy_ovs():
    """Open vSwitch with dummy ports, which can reach a controller on this process's loopback."""
    with Sandbox(network=False) as sandbox, OpenVSwitch(sandbox, dummy=True) as ovs:
        yield ovs
