"""One controller: the network model, the bus, the agents and, unless it is a rooter, the switches."""

import asyncio
from collections import Counter

from disco_agents.messenger.driver import Driver
from disco_agents.messenger.host import AgentHost
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.neighbours import Neighbour
from disco_agents.messenger.plugins import load_driver
from disco_agents.network.events import Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.openflow.switches import Switches
from disco_agents.report import Report
from disco_agents.schemas.config import Config

_LISTENING_TIME = 1.0


class Node:
    def __init__(self, config: Config, driver: Driver | None = None) -> None:
        self.config = config
        self.network = Network(config.area, config.parent)
        self.counters = self.network.counters
        self.messenger = Messenger(config, driver or load_driver(config), self.network.emit, self.counters)
        self.agents = AgentHost(config, self.messenger, self.network)
        self.switches = (
            Switches(config, self.network, self._announce, self._in_touch) if config.openflow else None
        )
        self.report = Report(config, self.network, self.messenger, self.agents, self.switches)
        self._announcing: asyncio.Task[None] | None = None
        self.network.listen(self.agents.dispatch)
        self.network.listen(self._note)

    async def start(self) -> None:
        await self.messenger.start()
        await self.agents.start()
        if self.switches is None:
            self._announce()

    async def stop(self, graceful: bool = True) -> None:
        if self._announcing:
            self._announcing.cancel()
        if self.switches:
            await self.switches.stop()
        await self.agents.stop()
        await self.messenger.stop(graceful)

    @property
    def idle(self) -> bool:
        announcing = self._announcing is not None and not self._announcing.done()
        return (
            not announcing
            and self.agents.idle
            and self.messenger.idle
            and (not self.switches or self.switches.idle)
        )

    def _announce(self) -> None:
        self._announcing = asyncio.create_task(self._release_records())

    async def _release_records(self) -> None:
        """Our first records replace all of our predecessor's, so they must not be a part of the truth."""
        if self.switches is None:
            while not self.messenger.driver.connected:
                await asyncio.sleep(0.05)
            await asyncio.sleep(_LISTENING_TIME)
        for _ in range(100):
            if self.agents.idle:
                break
            await asyncio.sleep(0.002)
        self.messenger.records.release()
        self.report.announced = True

    def _in_touch(self) -> bool:
        return self.messenger.driver.connected and all(
            view.state == "up" for view in self.messenger.neighbours()
        )

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged):
            links = Counter(
                area
                for port in self.network.ports.values()
                for area in dict.fromkeys(p.area for p in port.peers)
            )
            brokers = self.network.brokers
            self.messenger.set_neighbours(
                {area: Neighbour(area, brokers[area], links[area]) for area in links}
            )
