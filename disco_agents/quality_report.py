"""What a node tells an operator about its measurements."""

import asyncio
from bisect import bisect_right
from itertools import accumulate
from math import perm

from disco_agents.network.model import Network
from disco_agents.network.ports import Port, PortId
from disco_agents.network.quality import ThresholdRaised
from disco_agents.network.rows import Rows
from disco_agents.schemas.api import EventView, PortStatisticsView, PortView, TransitView


def link_figures(network: Network, port: Port, peer: PortId) -> dict[str, float | bool | None]:
    """The measured fields of a `LinkView`. Inside the area, either end of a link can impair it."""
    quality, figures = network.quality, network.quality.of(port.id.end)
    ends = [side.end for side in (port.id, peer) if side.area == network.area]
    return {
        "latency_ms": _milliseconds(figures.latency),
        "loss": _fraction(figures.loss),
        "impaired": not quality.impaired.isdisjoint(ends),
    }


def ports(network: Network) -> Rows[PortStatisticsView]:
    def view(port: Port) -> PortStatisticsView:
        quality, end = network.quality, port.id.end
        figures = quality.of(end)
        return PortStatisticsView(
            switch=port.id.switch,
            port=port.id.port,
            capacity=port.capacity or None,
            rx_rate=None if figures.rx_rate is None else round(figures.rx_rate),
            tx_rate=None if figures.tx_rate is None else round(figures.tx_rate),
            load=_fraction(figures.load),
            dropped=figures.dropped,
            errors=figures.errors,
            weak=end in quality.weak,
            raised=quality.raised.get(end, []),
        )

    return Rows(list(network.ports.values()), view)


def transit(network: Network) -> Rows[TransitView]:
    """A row for each ordered pair of an area's borders. There can be a million, so the items are numbers."""
    areas = sorted(network.quality.transit.items())
    starts = [0, *accumulate(perm(len(heard.transit.borders), 2) for _, heard in areas)]

    def view(number: int) -> TransitView:
        index = bisect_right(starts, number) - 1
        area, (at, heard) = areas[index]
        row, column = divmod(number - starts[index], len(heard.borders) - 1)
        column += column >= row
        return TransitView(
            area=area,
            ingress=heard.borders[row],
            egress=heard.borders[column],
            bandwidth=heard.bandwidth[row][column],
            latency_ms=_milliseconds(heard.latency[row][column]),
            age=_age(at),
        )

    return Rows(range(starts[-1]), view)


def events(network: Network) -> list[EventView]:
    return [
        EventView(
            age=_age(at),
            name=event.name,
            state="raised" if isinstance(event, ThresholdRaised) else "cleared",
            port=PortView(area=network.area, switch=event.switch, port=event.port),
            value=event.value,
        )
        for at, event in network.quality.history
    ]


def _age(at: float) -> float:
    return round(asyncio.get_running_loop().time() - at, 1)


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 2)


def _fraction(value: float | None) -> float | None:
    return None if value is None else round(value, 4)
