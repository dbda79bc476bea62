import itertools

import pytest

from tests.labkit import dummy_ovs as ovs  # noqa: F401
from tests.switches.controller import Controller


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
