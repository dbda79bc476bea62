"""A node's end of the bus: topics, requests, replicated records and neighbours."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.driver import Driver
from disco_agents.messenger.identity import Identity
from disco_agents.messenger.neighbours import KEEPALIVE_PERIOD, Neighbour
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.records import DIGEST_PERIOD, Records
from disco_agents.messenger.requests import Handler, Requests
from disco_agents.messenger.shared import SharedTransport
from disco_agents.messenger.topics import check_topic, matches
from disco_agents.messenger.transport import Listener, Transport
from disco_agents.network.events import Event, NeighbourDown, NeighbourUp
from disco_agents.schemas.api import NeighbourView
from disco_agents.schemas.bus import Envelope
from disco_agents.schemas.config import Address, Config
from disco_agents.schemas.instances import Presence, StoreCopy

log = logging.getLogger(__name__)
M = TypeVar("M", bound=BaseModel)

_TICKS_PER_DIGEST = round(DIGEST_PERIOD / KEEPALIVE_PERIOD)
_PARENT_PATIENCE = 5.0


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    sender: str
    """An area."""
    body: Any
    """Decoded JSON, shared by all subscribers."""


def _relay_transport() -> type[Transport]:
    """It needs networkx, which would add a tenth to the start-up of every other node."""
    from disco_agents.messenger.relay import RelayTransport

    return RelayTransport


class Messenger:
    def __init__(
        self, config: Config, driver: Driver, emit: Callable[[Event], None], counters: Counter[str]
    ) -> None:
        self.config = config
        self.driver = driver
        self.counters = counters
        self._emit = emit
        self._review = Paced(0.0, self._review_neighbours)
        self._identity = Identity(config, self._jumped)
        listener = Listener(self._deliver, lambda: self.records.resync(), self._changed)
        transport = _relay_transport() if config.messenger.federation else SharedTransport
        self._transport: Transport = transport(config, driver, self._identity, counters, listener)
        self.trust = self._transport.trust
        self.records: Records = Records(self._transport)
        self._requests = Requests(self._transport)
        self._receivers: dict[str, Callable[[Envelope], None]] = {
            "message": self._on_message,
            "request": self._requests.on_request,
            "reply": self._requests.on_reply,
            "records": self.records.on_update,
            "digest": self.records.on_digest,
            "sync": self.records.on_sync,
        }
        self._subscriptions: dict[object, tuple[str, Callable[[Message], None]]] = {}
        self._up: dict[str, bool] = {}
        """The areas announced as up, and whether as our children."""
        self._timer: asyncio.TimerHandle | None = None
        self._parent_silent = 0.0
        self._reports_neighbours = False

    async def start(self) -> None:
        self._reports_neighbours = not self.driver.standby
        await self._transport.start()
        self._timer = asyncio.get_running_loop().call_later(KEEPALIVE_PERIOD, self._tick, 1)

    async def stop(self, graceful: bool = True) -> None:
        """Without `graceful` nobody is told, as in a crash."""
        if self._timer is None:
            return
        self._timer.cancel()
        self._timer = None
        self._review.close()
        self.records.stop(graceful)
        await self._transport.stop(graceful)
        await self._requests.stop()

    @property
    def idle(self) -> bool:
        return self.records.idle and not self._review.waiting

    def publish(self, topic: str, body: BaseModel, *, periodic: bool = False) -> None:
        """At most once. A `periodic` message supersedes the last on its topic, so a weak link may skip it."""
        check_topic(topic)
        self._transport.send("message", topic, wire.dump(body), periodic=periodic)

    def subscribe(self, pattern: str, callback: Callable[[Message], None]) -> Callable[[], None]:
        """Reports what other areas publish. Returns a function that cancels the subscription."""
        check_topic(pattern, wildcards=True)
        token = object()
        self._subscriptions[token] = pattern, callback
        self._transport.subscribe(pattern)

        def cancel() -> None:
            if self._subscriptions.pop(token, None):
                self._transport.unsubscribe(pattern)

        return cancel

    async def request(self, area: str, name: str, body: BaseModel, reply: type[M], timeout: float = 2.0) -> M:
        """Raises BusError if it is refused or fails, and TimeoutError if it may or may not have acted."""
        return await self._requests.request(area, name, body, reply, timeout)

    def serve(
        self, name: str, model: type[M], handler: Handler[M], read_only: bool = False
    ) -> Callable[[], None]:
        """The text of a BusError that `handler` raises reaches the caller."""
        return self._requests.serve(name, model, handler, read_only)

    def tell_instances(self, news: Presence | StoreCopy) -> None:
        kind = "presence" if isinstance(news, Presence) else "store"
        self._transport.send_to_instances(kind, news.model_dump_json(exclude_defaults=True).encode())

    def hear_instances(
        self, present: Callable[[Presence, str], None], copied: Callable[[StoreCopy], None]
    ) -> None:
        """Reports what our area's instances tell, this one included. A presence comes with its epoch."""

        def hear(envelope: Envelope) -> None:
            if envelope.kind == "presence":
                present(wire.parse(Presence, envelope.body), envelope.epoch)
            else:
                copied(wire.parse(StoreCopy, envelope.body))

        self._transport.from_instances = hear

    def succeed(self, epoch: str) -> None:
        """Speaks for the area from now on, above the epoch of its last leader."""
        if self.driver.standby:
            self._identity.renew()
            self._identity.succeed(epoch)
            self.driver.stand_by(False)
            self._transport.resume()
        else:
            self._identity.succeed(epoch)

    def fall_silent(self) -> None:
        self.driver.stand_by(True)

    def report_neighbours(self) -> None:
        """A standby holds this news back until its agents run."""
        self._reports_neighbours = True
        self._changed()

    def quiet(self, area: str) -> bool:
        """It has missed a keep-alive: an earlier sign than `alive`, and a weaker one."""
        contact = self._transport.contacts.get(area)
        return contact is None or contact.left or contact.silent_periods > 1

    def set_neighbours(self, neighbours: Mapping[str, Neighbour]) -> None:
        """Names all the areas that we have peering links with."""
        self._transport.set_neighbours({a: n for a, n in neighbours.items() if a != self.config.area})

    def neighbours(self) -> list[NeighbourView]:
        peering = self._transport.neighbours
        return [
            self._view(peering.get(area) or Neighbour(area, None, 0)) for area in self._transport.watched()
        ]

    def alive(self, area: str) -> bool:
        return area == self.config.area or self._transport.alive(area)

    def children(self) -> list[str]:
        """The areas that named us as their parent when last heard, whether alive or not."""
        return self._transport.contacts.children()

    @property
    def in_parent_cycle(self) -> bool:
        return self.config.area in self._transport.contacts.ancestors()

    def traffic(self) -> dict[tuple[str, str], int]:
        """Bytes sent to each paired area, by kind. Empty on a shared broker."""
        return dict(self._transport.traffic)

    def problems(self) -> list[str]:
        problems = [self.driver.problem] if self.driver.problem else []
        problems += self._identity.problems() + self.trust.problems() + self._transport.problems()
        if self.in_parent_cycle:
            chain = " -> ".join([self.config.area, *self._transport.contacts.ancestors()])
            problems.append(f"the parents form a cycle: {chain}. Remove `parent` from the top node")
        if self._parent_silent >= _PARENT_PATIENCE and not self.driver.standby:
            federated = self.config.messenger.federation
            where = (
                "it has the same secret, and list its broker in `messenger.federation.peers`"
                if federated
                else "it uses our broker"
            )
            problems.append(
                f"parent {self.config.parent} does not answer. "
                f"Check that it runs under that name and that {where}"
            )
        return problems

    def _view(self, neighbour: Neighbour) -> NeighbourView:
        return NeighbourView(
            area=neighbour.area,
            state="up" if self.alive(neighbour.area) else "down",
            links=neighbour.links,
            broker=str(Address(*neighbour.broker)) if neighbour.broker else None,
            weak=self._transport.weak(neighbour.area),
        )

    def _tick(self, count: int) -> None:
        self._timer = asyncio.get_running_loop().call_later(KEEPALIVE_PERIOD, self._tick, count + 1)
        self._transport.tick()
        self._requests.tick()
        if dropped := self.driver.dropped:
            self.counters["bus_dropped"] += dropped
            self.driver.dropped = 0
        if count % _TICKS_PER_DIGEST == 0:
            self.records.tick()
        if self.config.parent and self.driver.connected and not self.alive(self.config.parent):
            self._parent_silent += KEEPALIVE_PERIOD
        else:
            self._parent_silent = 0.0

    def _jumped(self) -> None:
        self.counters["bus_epoch_jumps"] += 1
        self.records.announce()

    def _changed(self) -> None:
        if self._transport.running and self._reports_neighbours:
            self._review.trigger()

    def _review_neighbours(self) -> None:
        children, before = set(self.children()), self._up
        self._up = {area: area in children for area in self._transport.watched() if self.alive(area)}
        for area in before:
            if area not in self._up:
                # An area that lives but is no longer our neighbour has not failed either.
                graceful = self.alive(area) or self._transport.left(area)
                if not graceful:
                    self.counters["neighbours_lost"] += 1
                self._emit(NeighbourDown(area, graceful))
        for area, is_child in self._up.items():
            if before.get(area) != is_child:
                self._emit(NeighbourUp(area))

    def _deliver(self, envelope: Envelope) -> None:
        if self.driver.standby and envelope.kind not in ("records", "digest"):
            return
        if receiver := self._receivers.get(envelope.kind):
            receiver(envelope)
        else:
            self.counters["bus_unknown_kinds"] += 1

    def _on_message(self, envelope: Envelope) -> None:
        message = Message(envelope.topic, envelope.area, envelope.body)
        for token, (pattern, callback) in list(self._subscriptions.items()):
            if matches(pattern, message.topic) and token in self._subscriptions:
                try:
                    callback(message)
                except Exception:
                    self.counters["bus_callback_errors"] += 1
                    log.exception("a subscriber of %r failed", pattern)
