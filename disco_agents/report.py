"""What a node tells an operator about itself."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Literal

from disco_agents import doctor, quality_report
from disco_agents.agents.trace import Tracer
from disco_agents.messenger import scheduling
from disco_agents.messenger.host import AgentHost
from disco_agents.messenger.messenger import Messenger
from disco_agents.network import drains
from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.network.ports import Port, PortId, PortKind
from disco_agents.network.rows import Rows
from disco_agents.openflow.hosted import HostedSwitches
from disco_agents.openflow.switches import Switches
from disco_agents.schemas.api import (
    AgentView,
    AreaView,
    Drain,
    EventView,
    HostView,
    LinkView,
    NeighbourView,
    PortStatisticsView,
    PortView,
    StatusView,
    SwitchView,
    TransitView,
)
from disco_agents.schemas.config import Config
from disco_agents.schemas.doctor import Finding
from disco_agents.schemas.engineering import Move
from disco_agents.schemas.paths import Host
from disco_agents.schemas.trace import PortName, Trace

_LINK_KINDS: dict[PortKind, Literal["interior", "peering", "bridged"]] = {
    PortKind.INTERIOR: "interior",
    PortKind.PEERING: "peering",
    PortKind.SEGMENT: "bridged",
}


class Report:
    def __init__(
        self,
        config: Config,
        network: Network,
        messenger: Messenger,
        agents: AgentHost,
        switches: Switches | HostedSwitches | None,
    ) -> None:
        self.config, self._network, self._messenger = config, network, messenger
        self._agents, self._switches = agents, switches
        self._started = asyncio.get_running_loop().time()
        self.announced = False
        self.complete_status: Callable[[StatusView], None] = lambda _: None
        """Adds what only the instance knows."""

    def status(self) -> StatusView:
        switches = self._switches
        status = StatusView(
            area=self.config.area,
            instance=self.config.instance,
            parent=self.config.parent,
            role="area" if switches else "rooter",
            state="recovering"
            if switches and switches.recovering
            else "running"
            if self.announced
            else "starting",
            uptime=round(asyncio.get_running_loop().time() - self._started, 1),
            broker_connected=self._messenger.driver.connected,
            switches=len(switches.datapaths) if switches else 0,
            links=sum(1 for _ in self._link_ends()),
            hosts=len(self._network.hosts),
            neighbours=sum(view.state == "up" for view in self.neighbours()),
            problems=[
                *self._messenger.problems(),
                *scheduling.problems(),
                *self._place(),
                *self._network.paths.problems().values(),
                *self._network.questions.problems(),
                *(switches.problems() if switches else ()),
            ],
            counters=dict(sorted(self._network.counters.items())),
        )
        self.complete_status(status)
        return status

    def _place(self) -> list[str]:
        parent, now = self.config.parent, self._network.uplinks[0]
        instead = f"under the rooter {now}" if now else "as a peer of the top nodes"
        return [] if now == parent else [f"Until the parent {parent} is back, this node works {instead}."]

    def areas(self) -> list[AreaView]:
        network = self._network
        views = []
        for origin in sorted({network.own, *network.paths.summaries}):
            summary = network.paths.summaries.get(origin)
            views.append(
                AreaView(
                    area=origin.area,
                    relation=self._relation(origin),
                    stale=not self._messenger.alive(origin.area),
                    borders=sorted(summary.borders if summary else network.paths.overlay(None).borders),
                    hosts=network.hosts.held_by[origin],
                )
            )
        return views

    def _relation(self, origin: Origin) -> Literal["self", "peer", "parent", "child"]:
        if origin.inside:
            return "self" if origin == self._network.own else "child"
        return "peer" if origin.peer else "parent"

    def neighbours(self) -> list[NeighbourView]:
        return self._messenger.neighbours()

    def switches(self) -> list[SwitchView]:
        if self._switches is None:
            return []
        if isinstance(self._switches, HostedSwitches):
            return self._switches.views()
        reconciler, datapaths = self._switches.reconciler, self._switches.datapaths
        ports = Counter(dpid for dpid, _ in self._network.ports)
        return [
            SwitchView(
                dpid=dpid,
                address=datapaths[dpid].address if dpid in datapaths else "",
                connected=switch.connected,
                ports=ports[dpid],
                label=switch.label,
                rules=len(reconciler.installed(dpid)),
                synced=reconciler.synced(dpid),
                protected=self._switches.forwarding.protection.covers_switch(dpid),
                problem=reconciler.cause(dpid),
                writing=not (reconciler.synced(dpid) or reconciler.cause(dpid)),
                packets=self._network.quality.rule_packets.get(dpid, {}),
            )
            for dpid, switch in sorted(self._network.switches.items())
        ]

    def links(self) -> list[LinkView]:
        return list(self.link_rows())

    def link_rows(self) -> Rows[LinkView]:
        return Rows(self._link_ends(), lambda ends: self._link(*ends))

    def _link_ends(self) -> Iterator[tuple[Port, PortId]]:
        """Each link once, also one with both ends in this area."""
        return (
            (port, peer)
            for port in list(self._network.ports.values())
            for peer in port.peers
            if peer.area != port.id.area or port.id < peer
        )

    def _link(self, port: Port, peer: PortId) -> LinkView:
        drained = self._network.avoided.get(drains.DRAINED, set())
        return LinkView(
            kind=_LINK_KINDS[port.kind],
            local=PortView(**port.id._asdict()),
            remote=PortView(**peer._asdict()),
            cost=port.cost,
            drained=port.id.end in drained or (peer.area == port.id.area and peer.end in drained),
            protected=isinstance(self._switches, Switches)
            and port.id.end in self._network.ports
            and self._switches.forwarding.protection.covers_link(port),
        ).model_copy(update=quality_report.link_figures(self._network, port, peer))

    def hosts(self) -> list[HostView]:
        return list(self.host_rows())

    def host_rows(self) -> Rows[HostView]:
        return Rows(self._network.hosts.by_mac(), self.host)

    def host(self, host: Host) -> HostView:
        held = self._network.hosts.held(host)
        return HostView(
            mac=host.mac,
            ips=list(dict.fromkeys(binding.ip for binding in held)),
            vlans=sorted({binding.vlan for binding in held} - {0}),
            area=host.area,
            switch=host.switch,
            port=host.port,
            mobility=host.mobility,
        )

    def drains(self) -> list[Drain]:
        return drains.listed(self._network)

    def agents(self) -> list[AgentView]:
        return self._agents.views()

    def ports(self) -> list[PortStatisticsView]:
        return list(self.port_rows())

    def port_rows(self) -> Rows[PortStatisticsView]:
        return quality_report.ports(self._network)

    def transit(self) -> list[TransitView]:
        return list(self.transit_rows())

    def transit_rows(self) -> Rows[TransitView]:
        return quality_report.transit(self._network)

    def moves(self) -> list[Move]:
        return [move for _, moves in sorted(self._network.traffic.moves.items()) for move in moves]

    def events(self) -> list[EventView]:
        return quality_report.events(self._network)

    async def doctor(self) -> list[Finding]:
        return await doctor.examine(
            self.config, self._messenger, self.agents(), self._switches, self.status()
        )

    async def trace(self, src: str, dst: str, down: PortName | None = None) -> Trace:
        tracer = self._agents.get("trace")
        if not isinstance(tracer, Tracer):
            raise ValueError("The trace agent does not run on this node. `disco doctor` has the cause.")
        return await tracer.trace(src, dst, down)
