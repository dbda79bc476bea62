"""Every claim on a host that this node has heard, and which of them holds."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from heapq import heapify, heappop
from itertools import chain, islice

from disco_agents.network.events import ClaimsChanged, Event, HostAppeared, HostGone, HostMoved
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Binding, Host, address_key

_REMEMBERED_DEPARTURES, _DEPARTURE_MEMORY = 4096, 300.0
_VLANS = range(4096)

Filter = Callable[[Origin], bool]
_NO_CLAIMS: dict[Origin, Host] = {}


def _rank(host: Host) -> tuple[int, str]:
    return host.mobility, host.area


class Directory:
    """A key is a MAC address or `VLAN/IP`. The winner depends on the claims alone, not on their order."""

    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._claims: dict[str, dict[Origin, Host]] = {}
        self._claimants: dict[str, dict[tuple[Origin, str], None]] = {}
        """By IP address alone: `_claims` has the same for a MAC address."""
        self._departed: OrderedDict[str, tuple[float, Host]] = OrderedDict()
        self.held_by = Counter[Origin]()
        """How many of the winning claims each has made."""

    def __len__(self) -> int:
        return len(self._claims)

    def __iter__(self) -> Iterator[Host]:
        return (host for mac in list(self._claims) if (host := self.get(mac)))

    def by_mac(self) -> Iterator[Host]:
        """Sorts as it goes, so that no step is long. It leaves out hosts that come or go meanwhile."""
        heapify(macs := list(self._claims))
        while macs:
            if host := self.get(heappop(macs)):
                yield host

    def keys(self) -> list[str]:
        return [*self._claims, *self._claimants]

    def claim(self, origin: Origin, mac: str) -> Host | None:
        return self._claims.get(mac, {}).get(origin)

    def origins(self, key: str) -> list[Origin]:
        return [*self._claims.get(key, ())] or [origin for origin, _ in self._claimants.get(key, ())]

    def claimed_by(self, origin: Origin, key: str) -> list[str]:
        if origin in self._claims.get(key, ()):
            return [key]
        return [mac for claimant, mac in self._claimants.get(key, ()) if claimant == origin]

    def resolve(self, key: str, among: Filter | None = None) -> tuple[Origin, Host] | None:
        if "/" not in key:
            best = None
            for claim in self._claims.get(key, _NO_CLAIMS).items():
                if (among is None or among(claim[0])) and (best is None or _rank(claim[1]) > _rank(best[1])):
                    best = claim
            return best
        if key not in self._claimants:
            return None
        holders = [
            (binding.sequence, mac, found)
            for mac in {mac for _, mac in self._claimants[key]}
            if (found := self.resolve(mac, among)) and (binding := found[1].binding(key))
        ]
        return max(holders)[2] if holders else None

    def get(self, key: str) -> Host | None:
        found = self.resolve(key)
        return found[1] if found else None

    def in_any_vlan(self, ip: str) -> Host | None:
        for vlan in _VLANS:  # They can be far fewer than the hosts.
            if (key := address_key(vlan, ip)) in self._claimants and (host := self.get(key)):
                return host
        return None

    def held(self, host: Host) -> list[Binding]:
        """Its addresses, but for those that another host has taken."""
        return [
            binding
            for binding in host.addresses
            if not (
                any(mac != host.mac for _, mac in self._claimants.get(binding.key, ()))
                and (holder := self.get(binding.key))
                and holder.mac != host.mac
            )
        ]

    def last_known(self, mac: str) -> Host | None:
        return self.get(mac) or self._departed.get(mac, (0, None))[1]

    def set(self, origin: Origin, mac: str, host: Host | None) -> None:
        if mac not in self._claims:
            return self._add_first(origin, mac, host) if host else None
        old, before = self.claim(origin, mac), self.get(mac)
        if old is host or (old and host and old == host):
            return
        self._count(mac, -1)
        lost, gained = old.keys if old else (), host.keys if host else ()
        for key in lost[1:]:
            self._claimants.get(key, {}).pop((origin, mac), None)
            if not self._claimants.get(key, True):
                del self._claimants[key]
        if host:
            host.compact()
            self._claims.setdefault(mac, {})[origin] = host
            for key in gained[1:]:
                self._claimants.setdefault(key, {})[origin, mac] = None
        elif len(self._claims[mac]) > 1:
            del self._claims[mac][origin]
        else:
            del self._claims[mac]
        self._count(mac, 1)
        after = self.get(mac)
        self._announce(before, after)
        rivals = [each.keys for each in (before, after) if each and each is not old and each is not host]
        for key in dict.fromkeys(chain(lost, gained, *rivals)):
            self._emit(ClaimsChanged(key))

    def _add_first(self, origin: Origin, mac: str, host: Host) -> None:
        """The usual case, and all of a late joiner's work: there is no rival to weigh."""
        host.compact()
        keys, self._claims[mac] = dict.fromkeys(host.keys), {origin: host}
        for key in islice(keys, 1, None):
            self._claimants.setdefault(key, {})[origin, mac] = None
        self.held_by[origin] += 1
        self._announce(None, host)
        for key in keys:
            self._emit(ClaimsChanged(key))

    def _count(self, mac: str, change: int) -> None:
        if found := self.resolve(mac):
            self.held_by[found[0]] += change
            if not self.held_by[found[0]]:
                del self.held_by[found[0]]

    def _announce(self, before: Host | None, after: Host | None) -> None:
        if before and after:
            if (before.anchor, before.port) != (after.anchor, after.port):
                self._emit(HostMoved(after.mac))
        elif after:
            self._departed.pop(after.mac, None)
            self._emit(HostAppeared(after.mac))
        elif before:
            departed, now = self._departed, asyncio.get_running_loop().time()
            departed[before.mac] = now + _DEPARTURE_MEMORY, before
            while len(departed) > _REMEMBERED_DEPARTURES or next(iter(departed.values()))[0] < now:
                departed.popitem(last=False)
            self._emit(HostGone(before.mac))
