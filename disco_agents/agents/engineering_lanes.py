"""Keeps a lane for each aggregate that the engineer has placed, and the list that an operator sees."""

from disco_agents.agents.engineering_area import Engineer
from disco_agents.network.lanes import OutOfLabelsError
from disco_agents.network.model import Network
from disco_agents.network.traffic import Aggregate
from disco_agents.routing.interior import End
from disco_agents.schemas.engineering import Move
from disco_agents.schemas.lanes import Lane, Selector


class Moves:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._open: dict[Aggregate, tuple[End, ...]] = {}

    def apply(self, engineer: Engineer) -> None:
        lanes, counters, listed = self._network.lanes, self._network.counters, []
        for key in list(engineer.placed):
            hops = _hops(engineer, key)
            try:
                if hops != self._open.get(key):
                    selector = Selector(destination=key.destination, port=key.port or None)
                    lanes.put(_name(key), Lane(hops=hops, selectors=(selector,)))
                    self._open[key] = hops
                    counters["traffic_moves"] += 1
                listed.append(self._describe(engineer, key))
            except OutOfLabelsError:
                del engineer.placed[key]
        for key in [key for key in self._open if key not in engineer.placed]:
            lanes.remove(_name(key))
            del self._open[key]
            counters["traffic_moves"] += 1
        self._network.traffic.moves[self._network.area] = tuple(listed)

    def _describe(self, engineer: Engineer, key: Aggregate) -> Move:
        hops = self._open[key]
        leaves = self._network.ports.get(hops[-1]) if engineer.shifted(key) else None
        return Move(
            area=self._network.area,
            switch=key.switch,
            port=key.port or None,
            destination=key.destination,
            rate=round(engineer.rates.get(key, 0)),
            path=[switch for switch, _ in hops],
            exit=leaves.border if leaves else None,
            ordered=engineer.placed[key].ordered,
        )


def _name(key: Aggregate) -> str:
    return f"engineering/{key.switch}:{key.port}/{key.destination}"


def _hops(engineer: Engineer, key: Aggregate) -> tuple[End, ...]:
    ends, chart = engineer.placed[key].ends, engineer.chart
    last = chart.heads.get(chart.numbers[ends[-1]])
    return ends if last is None else (*ends, (last, 0))
