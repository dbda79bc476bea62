"""Which hosts each switch has needed rules for lately."""

import asyncio
from collections import OrderedDict

_MEMORY = 60.0
"""A host that is back within this time gets its rules wherever it had them."""


class OnDemand:
    def __init__(self, most_a_switch: int) -> None:
        self._most = most_a_switch
        self._hosts: dict[int, OrderedDict[str, None]] = {}
        self._switches: dict[str, tuple[int, ...]] = {}
        self._absent_since: OrderedDict[str, float] = OrderedDict()

    def switches(self, mac: str) -> tuple[int, ...]:
        return self._switches.get(mac, ())

    def add(self, dpid: int, mac: str) -> list[str]:
        """Returns the hosts whose rules that changes on the switch: a new one may push out the oldest."""
        hosts = self._hosts.get(dpid) or self._hosts.setdefault(dpid, OrderedDict())
        if mac in hosts:
            hosts.move_to_end(mac)
            return []
        hosts[mac], self._switches[mac] = None, (*self.switches(mac), dpid)
        if len(hosts) <= self._most:
            return [mac]
        self._unlist(dpid, oldest := hosts.popitem(last=False)[0])
        return [mac, oldest]

    def forget_switch(self, dpid: int) -> None:
        for mac in self._hosts.pop(dpid, ()):
            self._unlist(dpid, mac)

    def note_presence(self, mac: str, present: bool) -> None:
        """Also forgets the hosts that have been absent for long."""
        now, since = asyncio.get_running_loop().time(), self._absent_since
        since.pop(mac, None)
        if not present and mac in self._switches:
            since[mac] = now
        while since and now - since[oldest := next(iter(since))] > _MEMORY:
            del since[oldest]
            for dpid in self._switches.pop(oldest):
                del self._hosts[dpid][oldest]

    def _unlist(self, dpid: int, mac: str) -> None:
        if others := tuple(other for other in self._switches.pop(mac) if other != dpid):
            self._switches[mac] = others
        else:
            self._absent_since.pop(mac, None)
