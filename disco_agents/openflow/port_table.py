"""A switch's physical ports, from what it reports about them."""

from dataclasses import replace
from typing import NamedTuple

from disco_agents.openflow.datapath import PortInfo
from disco_agents.openflow.rules import MAX_PORT


class PortReport(NamedTuple):
    port: PortInfo
    live: bool
    deleted: bool = False


class PortTable:
    """Some switches never set the live bit, so it counts only once it has been seen on some port."""

    def __init__(self) -> None:
        self.ports: dict[int, PortInfo] = {}
        self._reports_liveness = False

    def apply(self, report: PortReport) -> list[int]:
        """Returns the ports that this is news about."""
        number, news = report.port.number, []
        if report.live and not self._reports_liveness:
            self._reports_liveness = True
            news = [other for other, port in self.ports.items() if port.up and other != number]
            self.ports.update({other: replace(self.ports[other], up=False) for other in news})
        if not 1 <= number <= MAX_PORT:
            return news
        if report.deleted:
            self.ports.pop(number, None)
        else:
            dead = self._reports_liveness and not report.live
            self.ports[number] = replace(report.port, up=False) if dead else report.port
        return [*news, number]
