"""Rules that take a port's strangers aside by the last bits of their source address alone.

A switch that caches flows keeps one for each value of the bits that it had to look at. The ordinary tables
look at whole addresses, so made-up ones fill that cache, and all ports wait whenever the switch reviews it.
"""

from collections.abc import Iterator
from dataclasses import replace

from disco_agents.messenger.mlldp import LLDP_TYPE, PROBE_TYPE
from disco_agents.network.ports import PortId
from disco_agents.openflow import frames
from disco_agents.openflow.pipeline import PROBING, Table, punt, reflection
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.rules import Cause, Rule, cookie, match

_BITS = 12
_PRIORITY = 90
"""Above the ordinary rules. Fewer bits are higher, so that a switch looks no further than it must."""

_Ending = tuple[int, int]
"""A number of last bits, and their value."""


def _probe_rules(port: PortId) -> Iterator[Rule]:
    """Echoes are told apart in a later table, as this one must not look at destinations."""
    for kind in (LLDP_TYPE, PROBE_TYPE):
        yield punt(
            Table.PORT, _PRIORITY + 1, match(in_port=port.port, eth_type=kind), cookie(Cause.PROBE), PROBING
        )
    echo = reflection(port, label=0)
    yield replace(echo, table=Table.PUNT, match=match(**dict(echo.match), metadata=(PROBING, PROBING)))


class Sieve:
    """At first it stops every source. Only probes pass, as they must find a loop behind the port."""

    def __init__(self, reconciler: Reconciler, port: PortId) -> None:
        self._reconciler, (self._dpid, self._port) = reconciler, port.end
        self._stopped: set[_Ending] = set()
        self._put(None, list(_probe_rules(port)))
        self._stop((0, 0))

    def let_pass(self, mac: str) -> None:
        number = frames.mac_number(mac)
        endings = [(bits, number % (1 << bits)) for bits in range(_BITS + 1)]
        for ending in self._stopped.intersection(endings):
            self._stopped.remove(ending)
            self._put(ending, [])
            for bits, value in endings[ending[0] + 1 :]:
                self._stop((bits, value ^ 1 << bits - 1))

    def remove(self) -> None:
        for section in (*sorted(self._stopped), None):
            self._put(section, [])

    def _stop(self, ending: _Ending) -> None:
        bits, value = ending
        fields = match(in_port=self._port, **{"eth_src": (value, (1 << bits) - 1)} if bits else {})
        self._stopped.add(ending)
        self._put(ending, [punt(Table.PORT, _PRIORITY - bits, fields, cookie(Cause.LEARN))])

    def _put(self, section: _Ending | None, rules: list[Rule]) -> None:
        self._reconciler.update(self._dpid, (Sieve, self._port, section), rules)
