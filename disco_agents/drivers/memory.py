"""Brokers inside the process, with the faults of real ones, for tests and the simulator."""

import asyncio
import contextvars
import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable, Iterable

from disco_agents.drivers.outbox import Outbox
from disco_agents.messenger.driver import Driver, Peer, link_topic
from disco_agents.messenger.topics import matches
from disco_agents.schemas.config import Config

_MAX_CACHED_ROUTES = 2**16


class MemoryBus:
    """One broker for the nodes that share one, and one for each area with `messenger.federation`.

    The fault settings may change at any time, and apply to each receiver's copy on its own.
    """

    def __init__(
        self, seed: int = 0, delay: float = 0.0005, jitter: float = 0, loss: float = 0, duplication: float = 0
    ) -> None:
        self.delay = delay
        self.jitter = jitter
        """Up to this many more seconds, which reorders messages."""
        self.loss = loss
        self.duplication = duplication
        self.message_counts: Counter[tuple[str, str, str]] = Counter()
        """By sending area, receiving area and topic. A sender's own copy is not counted."""
        self.byte_counts: Counter[tuple[str, str, str]] = Counter()
        self._random = random.Random(seed)
        self._drivers: list[MemoryDriver] = []
        self._routes: dict[tuple[str | None, str], list[MemoryDriver]] = {}
        self._sides: dict[str, int] = {}
        self._down: set[str | None] = set()

    @property
    def in_flight(self) -> int:
        return sum(len(driver._inbox) for driver in self._drivers)

    def partition(self, groups: Iterable[Iterable[str]]) -> None:
        """Silently drops what passes between the groups of areas. Areas not named form one more group."""
        self._sides = {area: side for side, group in enumerate(groups) for area in group}

    def heal(self) -> None:
        self._sides = {}

    def broker_down(self, area: str | None = None) -> None:
        """Stops a federated area's broker, or the shared one."""
        self._down.add(area)
        self._review()

    def broker_up(self, area: str | None = None) -> None:
        self._down.discard(area)
        self._review()

    def _review(self) -> None:
        self._routes.clear()
        for driver in self._drivers:
            driver._set_connected(driver._broker not in self._down)

    def _publish(self, sender: "MemoryDriver", broker: str | None, topic: str, body: bytes) -> None:
        origin = sender.config.area
        for receiver in self._receivers(broker, topic):
            area = receiver.config.area
            if self._sides.get(origin) != self._sides.get(area):
                continue
            if self.loss and self._random.random() < self.loss:
                continue
            for _ in range(2 if self.duplication and self._random.random() < self.duplication else 1):
                if receiver is not sender:
                    self.message_counts[origin, area, topic] += 1
                    self.byte_counts[origin, area, topic] += len(body)
                jitter = self._random.uniform(0, self.jitter) if self.jitter else 0.0
                receiver._accept(self.delay + jitter, topic, body)

    def _receivers(self, broker: str | None, topic: str) -> "list[MemoryDriver]":
        if (broker, topic) not in self._routes:
            if len(self._routes) >= _MAX_CACHED_ROUTES:
                self._routes.clear()
            brokers = {broker} | {
                driver._broker
                for driver in self._drivers
                if broker in driver._peers and topic == link_topic(driver.config.area, broker or "")
            }
            self._routes[broker, topic] = [
                driver
                for driver in self._drivers
                if driver.connected
                and driver._broker in brokers
                and any(matches(pattern, topic) for pattern in driver._patterns)
            ]
        return self._routes[broker, topic]


_PROCESS_BUS = MemoryBus()


class MemoryDriver(Driver):
    def __init__(self, config: Config, bus: MemoryBus | None = None) -> None:
        super().__init__(config)
        self.bus = bus or _PROCESS_BUS
        self._broker = config.area if config.messenger.federation else None
        self._patterns: set[str] = set()
        self._peers: set[str] = set()
        self._outbox = Outbox()
        # The loop's own timers would not keep the order of messages that are due at the same time.
        self._inbox: list[tuple[float, int, str, bytes]] = []
        self._order = itertools.count()
        self._delivery: asyncio.TimerHandle | None = None
        self._announcement: asyncio.Handle | None = None

    async def start(self, receive: Callable[[str, bytes], None], ready: Callable[[], None]) -> None:
        self._receive, self._ready = receive, ready
        self._loop = asyncio.get_running_loop()
        # A message is handled in its receiver's context, not its sender's.
        self._context = contextvars.copy_context()
        self.bus._drivers.append(self)
        self.bus._review()

    async def stop(self) -> None:
        if self in self.bus._drivers:
            self.bus._drivers.remove(self)
            self.bus._routes.clear()
            self._set_connected(False)
            self.problem = None

    def subscribe(self, pattern: str) -> None:
        self._patterns.add(pattern)
        self._took_effect()

    def unsubscribe(self, pattern: str) -> None:
        self._patterns.discard(pattern)
        self.bus._routes.clear()

    def pair(self, peer: Peer) -> None:
        self._peers.add(peer.area)
        self._took_effect()

    def unpair(self, area: str) -> None:
        self._peers.discard(area)
        self.bus._routes.clear()

    def introduce(self, peer: Peer, body: bytes) -> None:
        if self.connected:
            self.bus._publish(self, peer.area, link_topic(peer.area, self.config.area), body)

    def send(self, topic: str, body: bytes) -> None:
        if self.connected:
            self.bus._publish(self, self._broker, topic, body)
        else:
            self.dropped += self._outbox.put(topic, body)

    def _set_connected(self, connected: bool) -> None:
        was_connected, self.connected = self.connected, connected
        self.problem = None if connected else "the in-memory broker is down. Call broker_up() on its bus"
        if not connected:
            self._inbox.clear()
            for handle in filter(None, (self._delivery, self._announcement)):
                handle.cancel()
            self._delivery = self._announcement = None
        elif not was_connected:
            self._took_effect()
            while self._outbox:
                self.send(*self._outbox.take())

    def _took_effect(self) -> None:
        self.bus._routes.clear()
        if self.connected and self._announcement is None:
            self._announcement = self._loop.call_soon(self._announce, context=self._context)

    def _announce(self) -> None:
        self._announcement = None
        self._ready()

    def _accept(self, delay: float, topic: str, body: bytes) -> None:
        heapq.heappush(self._inbox, (self._loop.time() + delay, next(self._order), topic, body))
        self._arm()

    def _arm(self) -> None:
        if not self._inbox:
            return
        due = self._inbox[0][0]
        if self._delivery is None or due < self._delivery.when():
            if self._delivery:
                self._delivery.cancel()
            self._delivery = self._loop.call_at(due, self._deliver, due, context=self._context)

    def _deliver(self, due: float) -> None:
        self._delivery = None
        now = max(due, self._loop.time())
        try:
            # What these deliveries cause waits for the next turn, so that an echo cannot hold the loop.
            for _ in range(len(self._inbox)):
                if not self._inbox or self._inbox[0][0] > now:
                    break
                self._receive(*heapq.heappop(self._inbox)[2:])
        finally:
            self._arm()
