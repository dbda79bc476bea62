"""Every claim on a host that this node has heard, and which of them holds."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterator

from disco_agents.network.events import ClaimsChanged, Event, HostAppeared, HostGone, HostMoved
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Host

_REMEMBERED_DEPARTURES, _DEPARTURE_MEMORY = 4096, 300.0

Filter = Callable[[Origin], bool]


def _anyone(_: Origin) -> bool:
    return True


class Directory:
    """A key is a MAC address or `VLAN/IP`. The winner depends on the claims alone, not on their order."""

    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._claims: dict[str, dict[Origin, Host]] = {}
        self._claimants: dict[str, dict[tuple[Origin, str], None]] = {}
        self._departed: OrderedDict[str, tuple[float, Host]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._claims)

    def __iter__(self) -> Iterator[Host]:
        return (host for mac in list(self._claims) if (host := self.get(mac)))

    def keys(self) -> list[str]:
        return list(self._claimants)

    def claim(self, origin: Origin, mac: str) -> Host | None:
        return self._claims.get(mac, {}).get(origin)

    def origins(self, key: str) -> list[Origin]:
        return [origin for origin, _ in self._claimants.get(key, ())]

    def claimed_by(self, origin: Origin, key: str) -> list[str]:
        return [mac for claimant, mac in self._claimants.get(key, ()) if claimant == origin]

    def resolve(self, key: str, among: Filter = _anyone) -> tuple[Origin, Host] | None:
        if "/" not in key:
            claims = [claim for claim in self._claims.get(key, {}).items() if among(claim[0])]
            return max(claims, key=lambda claim: (claim[1].mobility, claim[1].area), default=None)
        holders = [
            (binding.sequence, mac, found)
            for mac in {mac for _, mac in self._claimants.get(key, ())}
            if (found := self.resolve(mac, among)) and (binding := found[1].binding(key))
        ]
        return max(holders)[2] if holders else None

    def get(self, key: str) -> Host | None:
        found = self.resolve(key)
        return found[1] if found else None

    def last_known(self, mac: str) -> Host | None:
        return self.get(mac) or self._departed.get(mac, (0, None))[1]

    def set(self, origin: Origin, mac: str, host: Host | None) -> None:
        old, before = self.claim(origin, mac), self.get(mac)
        if old == host:
            return
        for key in old.keys if old else ():
            self._claimants.get(key, {}).pop((origin, mac), None)
            if not self._claimants.get(key, True):
                del self._claimants[key]
        if host:
            self._claims.setdefault(mac, {})[origin] = host
            for key in host.keys:
                self._claimants.setdefault(key, {})[origin, mac] = None
        elif len(self._claims[mac]) > 1:
            del self._claims[mac][origin]
        else:
            del self._claims[mac]
        after = self.get(mac)
        self._announce(before, after)
        for key in dict.fromkeys(key for each in (old, host, before, after) if each for key in each.keys):
            self._emit(ClaimsChanged(key))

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
