"""Joins the agents' metrics into the node's registry, each under its agent's name."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.registry import Collector

from disco_agents.messenger.worker import Worker


class AgentMetrics(Collector):
    def __init__(self, running: Callable[[], Iterable[tuple[Worker, CollectorRegistry]]]) -> None:
        self._running = running

    def collect(self) -> Iterator[Metric]:
        for worker, registry in self._running():
            prefix = f"disco_agent_{re.sub(r'[^A-Za-z0-9]', '_', worker.name)}_"
            try:
                families = [_renamed(family, prefix) for family in registry.collect()]
            except (Exception, SystemExit) as error:
                worker.report(error)
            else:
                yield from families


def _renamed(family: Metric, prefix: str) -> Metric:
    renamed = copy.copy(family)
    renamed.name = prefix + family.name
    renamed.samples = [sample._replace(name=prefix + sample.name) for sample in family.samples]
    return renamed
