"""One controller: the network model, the bus, the agents and, unless it is a rooter, the switches."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from prometheus_client import CollectorRegistry

from disco_agents.agent_access import AgentAccess
from disco_agents.messenger.driver import Driver
from disco_agents.messenger.host import AgentHost
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.neighbours import Neighbour
from disco_agents.messenger.plugins import built_in_agents, load_driver
from disco_agents.network.drains import Drains
from disco_agents.network.events import Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.network.quality import QualityMeasured
from disco_agents.network.store import Store
from disco_agents.network.store_folder import own_path
from disco_agents.openflow.hosted import HostedSwitches
from disco_agents.openflow.statistics import Statistics
from disco_agents.openflow.switches import Switches
from disco_agents.report import Report
from disco_agents.routing.interior import End
from disco_agents.schemas.api import Drain, StatusView
from disco_agents.schemas.config import Config

_LISTENING_TIME = 1.0
_FOLLOWERS = ("connectivity", "reachability")
_CONFIRM_TIMEOUT = 5.0


class Node:
    def __init__(
        self,
        config: Config,
        driver: Driver | None = None,
        standby: bool = False,
        counters: Counter[str] | None = None,
        store: Store | None = None,
    ) -> None:
        """A standby's node follows other areas' records, and sends nothing until it leads."""
        self.config = config
        self._owns_store = store is None
        if store is None:
            store = Store(config.state_dir and own_path(config))
        self.network = Network(config.area, config.parent, store, counters)
        self.drains = Drains(self.network)
        self.counters = self.network.counters
        self.messenger = Messenger(config, driver or load_driver(config), self.network.emit, self.counters)
        self.messenger.driver.stand_by(standby)
        self.agents = AgentHost(config, self.messenger, self.network)
        self.switches: Switches | HostedSwitches | None = None
        if config.forwarding == "host":
            self.switches = HostedSwitches(config, self.network, self._announce)
        elif config.openflow:
            self.switches = Switches(config, self.network, self._announce, self._in_touch)
        self._statistics: Statistics | None = None
        if self.switches:
            self._statistics = Statistics(
                self.network, self.switches.datapaths, self.switches.discovery.watches
            )
            self.network.quality.measure = self._statistics.measure
        self._neighbours: dict[str, Neighbour] = {}
        self.report = Report(config, self.network, self.messenger, self.agents, self.switches)
        self.agents.access = partial(AgentAccess, self.network, self.report, self.agents)
        self.metrics = CollectorRegistry()
        self.metrics.register(self.agents.metrics)
        self.drain_instance: Callable[[bool], Awaitable[StatusView]] | None = None
        self._announcing: asyncio.Task[None] | None = None
        self.network.listen(self.agents.dispatch)
        self.network.listen(self._note)

    async def start(self) -> None:
        await self.messenger.start()
        if self.messenger.driver.standby:
            await self.agents.start(name for name in self._listed_agents() if name in _FOLLOWERS)
        else:
            await self.lead()

    def _listed_agents(self) -> Sequence[str]:
        listed = built_in_agents() if self.config.agents is None else self.config.agents
        return [*listed, *self.config.plugins]

    async def lead(self) -> None:
        listed = self._listed_agents()
        # A trace that starts anywhere needs an answer from every area on its way.
        await self.agents.start((*listed, "trace"))
        self.messenger.report_neighbours()
        if self.switches is None:
            self._announce()

    async def stop(self, graceful: bool = True) -> None:
        if self._announcing:
            self._announcing.cancel()
        if self.switches:
            await self.switches.stop()
        await self.agents.stop()
        if self._statistics:
            await self._statistics.stop()
        await self.messenger.stop(graceful)
        if self._owns_store:
            self.network.store.close()

    @property
    def idle(self) -> bool:
        announcing = self._announcing is not None and not self._announcing.done()
        return (
            not announcing
            and len(self.network.uplinks) == 1
            and self.agents.idle
            and self.messenger.idle
            and (not self.switches or self.switches.idle)
        )

    async def reconfigure(self, config: Config) -> None:
        """`config` differs only in what `reload.py` lets change. Agents read theirs whenever they need it."""
        before, self.config = set(self._listed_agents()), config
        self.report.config = config
        if self.switches:
            self.switches.discovery.configure(config)
        after = self._listed_agents()
        await self.agents.reconfigure(config, before - {*after, "trace"})
        if not self.messenger.driver.standby:
            await self.agents.start(name for name in after if name not in before)
        if "monitoring" in before and "monitoring" not in after:
            self.network.quality.forget()
            self.network.avoid("impaired", set())

    async def drain(self, drain: Drain, drained: bool) -> dict[int, str]:
        """Returns this area's switches that did not confirm the new routes in time, each with the cause."""
        switches = self.switches
        if isinstance(switches, HostedSwitches):
            raise ValueError("Another application routes in this area. Drain a link at its other end.")
        self.drains.set(drain, drained)
        await self.network.store.mirrored()
        if not switches:
            return {}
        await self.network.until(lambda: not switches.recovering, _CONFIRM_TIMEOUT)
        # A disconnected switch counts if its old routes can lead to what is drained.
        concerned = {*switches.datapaths, *self.network.paths.interior.joined_to(drain.switch)}
        return await switches.reconciler.unconfirmed(_CONFIRM_TIMEOUT, concerned)

    def forget_switch(self, dpid: int) -> None:
        """Raises ValueError unless this area has the switch, and it is disconnected."""
        if not self.switches or dpid not in self.network.switches:
            raise ValueError(f"This area has no switch {dpid}. `disco show switches` lists them.")
        if dpid in self.switches.datapaths:
            raise ValueError(f"Switch {dpid} is connected. Only a disconnected switch can be forgotten.")
        self.switches.forget(dpid)

    def forget_link(self, end: End) -> None:
        """Raises ValueError unless the port has lost a link."""
        if not isinstance(self.switches, Switches):
            raise ValueError("This node routes for no switch. Ask the node that `disco doctor` fails at.")
        self.switches.partitions.forget(end)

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
        if isinstance(event, TopologyChanged | QualityMeasured):
            ends: dict[str, list[End]] = {}
            for end, port in self.network.ports.items():
                for area in dict.fromkeys(peer.area for peer in port.peers) if port.is_border else ():
                    ends.setdefault(area, []).append(end)
            neighbours = {area: self._describe(area, ends[area]) for area in ends}
            if neighbours != self._neighbours:
                self._neighbours = neighbours
                self.messenger.set_neighbours(neighbours)

    def _describe(self, area: str, ends: list[End]) -> Neighbour:
        """A neighbour is as good as the best link to it."""
        quality = self.network.quality
        sound = [end for end in ends if end not in quality.weak]
        latencies = [latency for end in sound or ends if (latency := quality.of(end).latency) is not None]
        latency = round(min(latencies, default=0.0), 3)
        return Neighbour(area, self.network.brokers[area], len(ends), weak=not sound, latency=latency)
