import itertools

import pytest

from disco_agents.lab.ovs import OpenVSwitch
from disco_agents.lab.sandbox import Sandbox
from tests.switches.controller import Controller


@pytest.fixture
def ovs():
    """With dummy ports, so that it can reach a controller on loopback."""
    with Sandbox(network=False) as sandbox, OpenVSwitch(sandbox, dummy=True) as ovs:
        yield ovs


@pytest.fixture
def start(tmp_path):
    """Starts controller processes, and ends those that the test leaves."""
    controllers, numbers = [], itertools.count()

    def start(*arguments, **settings):
        controllers.append(Controller(tmp_path / f"node{next(numbers)}", arguments, **settings))
        return controllers[-1]

    yield start
    for controller in controllers:
        controller.process.kill()
        controller.process.wait()
        print(controller.output)
