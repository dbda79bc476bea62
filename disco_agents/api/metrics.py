"""Prometheus metrics, read from the node at each scrape. No label holds a host, and each is bounded."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import chain, islice
from typing import TYPE_CHECKING

from fastapi import FastAPI, Response
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from disco_agents.api.journal import Journal
from disco_agents.messenger.scheduling import SharedReads, sliced
from disco_agents.network.quality import PortQuality
from disco_agents.schemas.api import LinkView
from disco_agents.schemas.counters import LINK_BYTES

if TYPE_CHECKING:
    from disco_agents.node import Node

MOST_SERIES = 1000
"""Of one metric."""
_LINK_FIGURES = {
    "load_ratio": ("load", 1, "The busier direction's rate as a share of the capacity."),
    "transmit_bytes_per_second": ("tx_rate", 1 / 8, "What the port sends."),
    "receive_bytes_per_second": ("rx_rate", 1 / 8, "What the port receives."),
    "latency_seconds": ("latency", 1, "The link's delay, one way."),
    "loss_ratio": ("loss", 1, "The share of probes that the link loses, one way."),
}

Rows = Iterable[tuple[Sequence[object], float | None]]


def _family(name: str, text: str, labels: Sequence[str], rows: Rows) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"disco_{name}", text, labels=labels)
    known = ((values, number) for values, number in rows if number is not None)
    for values, number in islice(known, MOST_SERIES):
        family.add_metric([str(value) for value in values], number)
    return family


def _single(name: str, text: str, number: float) -> Metric:
    return _family(name, text, (), [((), number)])


def _by(label: str, name: str, text: str, numbers: dict[str, int]) -> Metric:
    return _family(name, text, [label], (([key], number) for key, number in numbers.items()))


class _Family(Collector):
    """The library formats only what a collector gives it, and all of that in one step."""

    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> Iterator[Metric]:
        yield self._family


class _NodeMetrics:
    def __init__(self, node: "Node", journal: Journal) -> None:
        self._node, self._journal, self._version = node, journal, version("disco-agents")
        self._process = ProcessCollector(registry=None)

    async def text(self) -> bytes:
        links = [view async for view in sliced(self._node.report.link_rows())]
        families = chain(
            self._status(),
            self._topology(),
            self._links(links),
            self._agents(),
            self._process.collect(),
            list(self._node.metrics.collect()),
        )
        return b"".join([generate_latest(_Family(family)) async for family in sliced(families)])

    def _agents(self) -> Iterator[Metric]:
        agents = self._node.report.agents()
        running = {view.name: int(view.state == "running") for view in agents}
        yield _by("agent", "agents_running", "1 while the agent runs.", running)
        for field, text in (("handled", "Calls"), ("errors", "Failed calls"), ("dropped", "Dropped calls")):
            counts = {view.name: getattr(view, field) for view in agents}
            yield _by("agent", f"agents_{field}_total", f"{text} of the agent's handlers.", counts)

    def _status(self) -> Iterator[Metric]:
        status = self._node.report.status()
        identity = {"area": status.area, "name": status.instance, "role": status.role}
        identity["version"] = self._version
        yield _family("node_info", "Which node this is.", list(identity), [(list(identity.values()), 1)])
        yield _single("ready", "1 while /v1/ready succeeds.", not status.unready)
        yield _single("leader", "1 while this instance leads its area.", not status.standby)
        yield _single("standbys", "The area's other instances that could take over.", len(status.standbys))
        yield _single("broker_connected", "1 while the broker is connected.", status.broker_connected)
        yield _single("problems", "The problems that `disco show status` lists.", len(status.problems))
        yield _single("hosts", "The hosts that this node knows.", status.hosts)
        events = {name: count for name, count in status.counters.items() if not name.startswith(LINK_BYTES)}
        yield _by("event", "events_total", "The counters of `disco show status`.", events)
        sent = sum(status.counters.values()) - sum(events.values())
        yield _single("bus_federated_bytes_total", "Bytes sent to other areas' brokers.", sent)

    def _topology(self) -> Iterator[Metric]:
        report = self._node.report
        switches = report.switches()
        states = Counter(dict.fromkeys(("synced", "unsynced", "disconnected"), 0))
        states.update(
            "disconnected" if not view.connected else "synced" if view.synced else "unsynced"
            for view in switches
        )
        yield _by("state", "switches", "The area's switches.", states)
        yield _by("switch", "switch_rules", "Confirmed rules.", {str(s.dpid): s.rules for s in switches})
        up = {view.area: int(view.state == "up") for view in report.neighbours()}
        yield _by("neighbour", "neighbour_up", "1 while its keep-alives arrive.", up)
        yield _single("drains", "Links and switches that are drained.", len(report.drains()))
        raised = Counter(name for names in self._node.network.quality.raised.values() for name in names)
        yield _by("threshold", "threshold_raised_ports", "The ports that are above it.", raised)

    def _links(self, links: list[LinkView]) -> Iterator[Metric]:
        network = self._node.network
        failed = sum(wire.ports[0].area == network.area for wire in self._journal.failed)
        yield _single("links", "This area's working links.", len(links))
        yield _single("links_failed", "Links that went down within the last hour, and still are.", failed)
        for name, text, count in (
            ("impaired", "that a threshold keeps traffic off", sum(view.impaired for view in links)),
            ("unprotected", "that switches cannot replace", sum(not view.protected for view in links)),
        ):
            yield _single(f"links_{name}", f"Links {text}.", count)
        # Where there are too many, the links to other areas are the ones to keep.
        ports: dict[tuple[int, int, str], PortQuality] = {}
        for view in sorted(links, key=lambda view: view.kind == "interior"):
            end = view.local.switch, view.local.port
            ports[*end, view.kind] = network.quality.of(end)
        for name, (field, scale, text) in _LINK_FIGURES.items():
            figures = ((key, getattr(quality, field)) for key, quality in ports.items())
            rows = ((key, figure and figure * scale) for key, figure in figures)
            yield _family(f"link_{name}", text, ("switch", "port", "kind"), rows)


def add_metrics_route(app: FastAPI, node: "Node", journal: Journal) -> None:
    figures, scrapes = _NodeMetrics(node, journal), SharedReads[bytes]("metrics")

    @app.get("/metrics", include_in_schema=False)
    async def metrics() -> Response:
        return Response(await scrapes.run(figures.text), media_type="text/plain; version=0.0.4")
