"""Each driver passes the exported suite."""

import re

import pytest

from disco_agents.drivers.amqp10 import Amqp10Driver
from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.testing.drivers import DriverSuite
from tests.authoring.conftest import ROOT
from tests.drivers.support import make_config

pytestmark = pytest.mark.usefixtures("cleanup")


_MANUAL = {}
exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/drivers.md").read_text(), re.DOTALL)[1], _MANUAL)


class TestMemory(_MANUAL["TestMyDriver"]):
    """As the manual has it."""


@pytest.mark.real
class TestRabbitMQ(DriverSuite):
    @pytest.fixture
    def make_driver(self, broker_url):
        return lambda area: RabbitMQDriver(make_config(area, url=broker_url))


@pytest.mark.real
class TestAmqp10(DriverSuite):
    @pytest.fixture
    def make_driver(self, sites):
        (site,) = sites(1)
        return lambda area: Amqp10Driver(make_config(area, driver="amqp10", url=site.url("guest", "guest")))
