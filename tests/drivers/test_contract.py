"""Each driver passes the exported suite."""

import pytest

from disco_agents.drivers.amqp10 import Amqp10Driver
from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.testing.drivers import DriverSuite
from tests.drivers.support import make_config

pytestmark = pytest.mark.usefixtures("cleanup")


class TestMemory(DriverSuite):
    @pytest.fixture
    def make_driver(self):
        bus = MemoryBus()
        return lambda area: MemoryDriver(make_config(area, driver="memory"), bus)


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
