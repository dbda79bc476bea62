"""Takes over switches that already hold our rules, without disturbing what they forward."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.openflow.pipeline import LABEL_MASK, LAST_LABEL, Table
from disco_agents.openflow.rules import Cause, Rule, cause_of, detail_of
from disco_agents.routing.interior import End

log = logging.getLogger(__name__)

PATIENCE = 10.0  # Open vSwitch waits up to 8 s between attempts to connect.
_SETTLE_TIME = 0.2
_LINK_KINDS = (PortKind.INTERIOR, PortKind.PEERING, PortKind.SEGMENT)


@dataclass(frozen=True)
class Inheritance:
    """What a switch's rules say of the area as our predecessor saw it."""

    label: int | None
    links: dict[int, PortKind]
    other_labels: set[int]

    @classmethod
    def read(cls, rules: Sequence[Rule]) -> "Inheritance":
        label, links, others = None, {}, set()
        for rule in rules:
            cause, detail, fields = cause_of(rule.cookie), detail_of(rule.cookie), dict(rule.match)
            port, tag = fields.get("in_port"), fields.get("vlan_vid")
            if cause is Cause.PROBE and 1 <= detail <= LAST_LABEL:
                label = detail
            elif cause is Cause.PORT and detail in _LINK_KINDS and isinstance(port, int):
                links[port] = PortKind(detail)
            elif rule.table == Table.LABEL and isinstance(tag, tuple):
                others.add(tag[0] & LABEL_MASK)
        return cls(label, links, others)

    @property
    def interior(self) -> list[int]:
        return [port for port, kind in self.links.items() if kind is PortKind.INTERIOR]


class Recovery:
    """Announces nothing before the area is whole again, and writes nothing before the others are heard."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.inherited: dict[int, Inheritance] = {}

    async def run(self, announce: Callable[[], None]) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + PATIENCE
        if not await self._network.until(self._area_is_whole, PATIENCE):
            log.warning(
                "Some switches or neighbours did not come back in %g s; going on without them", PATIENCE
            )
        announce()
        await self._network.until(self._borders_are_agreed, deadline - loop.time())
        await asyncio.sleep(_SETTLE_TIME)

    def _area_is_whole(self) -> bool:
        labels = {switch.label for switch in self._network.switches.values()}
        missing = any(legacy.other_labels - labels for legacy in self.inherited.values())
        if missing and not self._new_borders():
            return False
        for (dpid, number), port in self._network.ports.items():
            legacy = self.inherited.get(dpid)
            if not legacy or port.peers or port.kind is PortKind.EDGE:
                continue
            # A border that has become interior stays blocked until we have written.
            converting = port.kind is PortKind.BLOCKED and legacy.links.get(number) is PortKind.PEERING
            if port.kind is PortKind.NEW or (number in legacy.links and not converting):
                return False
        return True

    def _borders_are_agreed(self) -> bool:
        ports, new = self._network.ports, self._new_borders()
        return all(
            self._network.paths.agreed(port) for end, port in ports.items() if port.border and end not in new
        )

    def _new_borders(self) -> set[End]:
        """The switches behind them have gone to another area, which hears of us only once we have written."""
        ports = self._network.ports
        ends = ((dpid, number) for dpid, legacy in self.inherited.items() for number in legacy.interior)
        return {end for end in ends if end in ports and ports[end].kind is PortKind.PEERING}
