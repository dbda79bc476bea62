"""Real messengers, each on its own real broker."""

import asyncio
from collections import Counter

import pytest
from pydantic import BaseModel

from disco_agents.drivers.rabbitmq import RabbitMQDriver
from disco_agents.lab.broker import HOST
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.neighbours import Neighbour
from tests.drivers.support import CHILD_PERMISSIONS, passing, until

pytestmark = pytest.mark.real

BURST = 300


class Number(BaseModel):
    value: int


class Area:
    def __init__(self, config):
        self.name = config.area
        self.messenger = Messenger(config, RabbitMQDriver(config), lambda _: None, Counter())
        self.heard = Counter()
        self.own, self.copies = {}, {}
        self.messenger.subscribe("general.test.*", lambda m: self.heard.update([(m.sender, m.body["value"])]))
        self.records = self.messenger.records.own("number", "test")
        self.messenger.records.follow("number", "test", Number, self._copy)
        self.messenger.records.release()

    def _copy(self, changes):
        self.copies = {key: value for key, value in (self.copies | changes).items() if value}

    def write(self, **values):
        self.own = {key: Number(value=value) for key, value in values.items()}
        self.records.replace(self.own)

    def state(self):
        return self.copies | {(self.name, key): value for key, value in self.own.items()}

    def sees(self, **addresses):
        self.messenger.set_neighbours({area: Neighbour(area, at, 1) for area, at in addresses.items()})


@pytest.fixture
def three(sites):
    return dict(zip("abc", sites(3), strict=True))


@pytest.fixture
def start(cleanup):
    async def make(config):
        area = Area(config)
        await area.messenger.start()
        cleanup.push_async_callback(area.messenger.stop)
        return area

    return make


@pytest.fixture
def network(three, start):
    async def make(**cables):
        areas = [await start(site.federated(name)) for name, site in three.items()]
        for area in areas:
            area.sees(**{peer: three[peer].address for peer in cables[area.name]})
        for area in areas:
            await passing(area.messenger.driver, *(f"link from {peer}" for peer in cables[area.name]))
        return areas

    return make


async def agree(areas, timeout=30, **values):
    for area in areas:
        area.write(**values)
    expected = {(area.name, key): value for area in areas for key, value in area.own.items()}
    await until(lambda: all(area.state() == expected for area in areas), timeout)


def crossings(three):
    """What each broker says that it handed to each link, by sender and receiver."""
    return Counter(
        {
            name + queue["name"].split(".link.")[1][0]: queue.get("message_stats", {}).get("deliver_get", 0)
            for name, site in three.items()
            for queue in site.get("queues")
            if queue["name"].startswith("federation")
        }
    )


@pytest.mark.parametrize(
    "cables", [{"a": "bc", "b": "ac", "c": "ab"}, {"a": "b", "b": "ac", "c": "b"}], ids=["triangle", "chain"]
)
async def test_every_message_arrives_once_and_crosses_only_two_links(three, network, cables):
    areas = await network(**cables)
    await agree(areas, ready=1)
    for number in range(BURST):
        for area in areas:
            area.messenger.publish(f"general.test.{area.name}", Number(value=number))
        if number % 20 == 0:
            await asyncio.sleep(0.01)  # Keep-alives must not wait behind the whole burst.
    await until(lambda: all(len(area.heard) == 2 * BURST for area in areas))
    await agree(areas, ready=2)
    for area in areas:
        assert set(area.heard.values()) == {1}
    # Statistics lag. Keep-alives move every counter, so two moves of each take them past the bursts.
    counts = await asyncio.to_thread(crossings, three)
    async with asyncio.timeout(30):
        for _ in range(2):
            before = counts
            while any(counts[link] == before[link] for link in before):
                await asyncio.sleep(0.1)
                counts = await asyncio.to_thread(crossings, three)
    # Three bursts cross two links each. Keep-alives and digests add far less than one burst.
    assert len(counts) == sum(map(len, cables.values()))
    assert sorted(count // BURST for count in counts.values() if count >= BURST) == [1, 1, 2, 2], counts
    assert all(count % BURST < BURST / 2 for count in counts.values())


async def test_killing_the_middle_broker_ends_in_equal_records(three, network):
    a, b, c = areas = await network(a="b", b="ac", c="b")
    await agree(areas, kept=1, dropped=1)
    three["b"].broker.kill()
    await until(lambda: not a.messenger.alive("c") and not c.messenger.alive("b") and b.messenger.problems())
    for area in areas:
        area.write(kept=2, added=1)
    assert a.state() != c.state()
    three["b"].broker.start()
    await agree(areas, timeout=90, kept=2, added=1)
    await until(lambda: not any(area.messenger.problems() for area in areas))


async def test_a_healed_partition_ends_in_equal_records(three, start, proxy_to):
    a, b, c = areas = [await start(site.federated(name)) for name, site in three.items()]
    to_b, to_c = paths = [await proxy_to(*three[name].address) for name in "bc"]
    a.sees(b=three["b"].address)
    b.sees(a=three["a"].address, c=(HOST, to_c.port))
    c.sees(b=(HOST, to_b.port))
    await agree(areas, kept=1, dropped=1)
    for path in paths:
        path.go_silent()
    await until(lambda: not a.messenger.alive("c") and not c.messenger.alive("b"))
    c.write(kept=2, added=1)
    for area in (a, b):
        area.write(kept=2, added=1)
    await until(lambda: a.state() == b.state() and ("a", "added") in b.state())
    assert c.state() != a.state()
    for path in paths:
        path.heal()
    await agree(areas, kept=2, added=1)


async def test_a_rooter_learns_its_childrens_brokers_also_after_a_restart(three, start):
    three["a"].add_user("peer", CHILD_PERMISSIONS)
    peers = {"a": {"address": three["a"].broker.address}}
    children = [await start(three[name].federated(name, parent="a", peers=peers)) for name in "bc"]
    for life in range(2):
        rooter = await start(three["a"].federated("a"))
        await agree([rooter, *children], life=life)
        await until(lambda: rooter.messenger.children() == ["b", "c"])  # noqa: B023
        await rooter.messenger.stop()
