"""What a node knows. Discovery and agents write here; forwarding and agents read and react."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection
from ipaddress import ip_address
from typing import Any

from disco_agents.network.directory import Directory
from disco_agents.network.drops import Drops
from disco_agents.network.events import Event, HierarchyChanged, TopologyChanged
from disco_agents.network.lanes import Lanes
from disco_agents.network.origin import Origin
from disco_agents.network.paths import Paths
from disco_agents.network.ports import Port, Switch
from disco_agents.network.quality import Quality
from disco_agents.network.questions import Questions
from disco_agents.network.store import Store
from disco_agents.network.traffic import Traffic
from disco_agents.routing.interior import End
from disco_agents.schemas.paths import Host, address_key

_ANSWER_TIMEOUT = 0.5
MOST_WAITING = 8192


class Network:
    def __init__(
        self,
        area: str,
        parent: str | None = None,
        store: Store | None = None,
        counters: Counter[str] | None = None,
    ) -> None:
        self.counters = Counter[str]() if counters is None else counters
        self.area, self.parent = area, parent
        self.own = Origin(area, inside=True)
        self.store = store or Store()
        self.uplinks: tuple[str | None, ...] = (parent,)
        """The parent in use, then any that are being left. None stands for the peers at the top."""
        self.heirs: tuple[str, ...] = ()
        """The rooters that the parent's will names."""
        self.superseded: set[Origin] = set()
        self.parent_answers = False
        self.switches: dict[int, Switch] = {}
        self.ports: dict[End, Port] = {}
        self.brokers: dict[str, tuple[str, int] | None] = {}
        """Where each neighbouring area says that its broker is."""
        self.hosts = Directory(self.emit)
        self.questions = Questions(self.own, self.emit, self.counters)
        self.paths = Paths(self.own, self.emit)
        self.quality = Quality()
        self.drops = Drops(self.emit)
        self.lanes = Lanes(self.emit)
        self.traffic = Traffic()
        self.installed_rules: Callable[[int], Collection[Any]] = lambda _: ()
        """A switch's `openflow.rules.Rule`s, as it last confirmed them."""
        self.avoided: dict[str, set[End]] = {}
        """By reason."""
        self._listeners: list[Callable[[Event], None]] = []
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}
        self._waking = False

    def listen(self, listener: Callable[[Event], None]) -> None:
        """For the core: it is called in the middle of a change, so it only takes notes."""
        self._listeners.append(listener)

    def emit(self, event: Event) -> None:
        for listener in self._listeners:
            listener(event)
        self.wake()

    def set_topology(self, switches: dict[int, Switch], ports: dict[End, Port]) -> None:
        self.switches, self.ports = switches, ports
        self.paths.set_area(switches, ports, set().union(*self.avoided.values()))
        self.emit(TopologyChanged())

    def set_place(self, uplinks: tuple[str | None, ...], superseded: set[Origin]) -> bool:
        changed = (uplinks, superseded) != (self.uplinks, self.superseded)
        if changed:
            self.uplinks, self.superseded = uplinks, superseded
            self.emit(HierarchyChanged())
        return changed

    def avoid(self, reason: str, ends: set[End]) -> None:
        """Routes use the links at `ends` only where there is no other way."""
        if ends != self.avoided.get(reason, set()):
            self.avoided[reason] = set(ends)
            self.set_topology(self.switches, self.ports)

    async def until(self, condition: Callable[[], object], timeout: float) -> bool:
        """Waits for a condition on the model. Waiters go on in the order in which they came."""
        if not condition() and timeout > 0:
            loop = asyncio.get_running_loop()
            waiter: asyncio.Future[None] = loop.create_future()
            self._waiters[waiter] = condition
            timer = loop.call_later(timeout, lambda: None if waiter.done() else waiter.set_result(None))
            try:
                await waiter
            finally:
                timer.cancel()
                del self._waiters[waiter]
        return bool(condition())

    def wake(self) -> None:
        if self._waiters and not self._waking:
            self._waking = True
            asyncio.get_running_loop().call_soon(self._check_waiters)

    def _check_waiters(self) -> None:
        self._waking = False
        for waiter, condition in list(self._waiters.items()):
            if not waiter.done() and condition():
                waiter.set_result(None)

    async def find(self, key: str, patience: float = 0.0) -> Host | None:
        """Looks up a MAC or `VLAN/IP` address, through the parent if there is one.

        `patience` is how long to wait for a host whose announcement may still be on its way.
        """
        if len(self._waiters) >= MOST_WAITING and not self.hosts.get(key):
            self.counters["lookups_refused"] += 1
            return None
        if self.parent:
            self.questions.ask(key)
        if self.parent_answers:
            await self.until(lambda: self.hosts.get(key) or self.questions.denied(key), _ANSWER_TIMEOUT)
        await self.until(lambda: self.hosts.get(key), patience)
        return self.hosts.get(key)

    async def locate(self, address: str) -> Host | None:
        """Finds a host by a MAC, IP or `VLAN/IP` address as a person writes it; ValueError if it is none."""
        digits = address.lower().replace("-", ":").split(":")
        if len(digits) == 6 and all(len(pair) == 2 for pair in digits):
            return await self.find(bytes.fromhex("".join(digits)).hex(":"))
        vlan, _, ip = address.rpartition("/")
        ip = str(ip_address(ip))
        found = await self.find(address_key(int(vlan or 0), ip))
        if found or vlan:
            return found
        return self.hosts.in_any_vlan(ip)
