"""Carries envelopes between nodes and knows who is alive: the part common to every layout of brokers."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from disco_agents.messenger import wire
from disco_agents.messenger.driver import Driver, link_topic, topic_word
from disco_agents.messenger.duplicates import Duplicates
from disco_agents.messenger.identity import Identity, nonce_of
from disco_agents.messenger.neighbours import UNANSWERED_KEEPALIVES, Contacts, Neighbour
from disco_agents.messenger.topics import GENERAL, direct_topic
from disco_agents.messenger.trust import Trust
from disco_agents.schemas.bus import VERSION, Envelope, KeepAlive
from disco_agents.schemas.config import Config

log = logging.getLogger(__name__)

INSTANCE_KINDS = ("presence", "store")


@dataclass(frozen=True, slots=True)
class Listener:
    """What a transport tells the layer above it."""

    deliver: Callable[[Envelope], None]
    """Once for each message of another area that is meant for us."""
    ready: Callable[[], None]
    """What was sent or awaited until now may have been lost."""
    changed: Callable[[], None]
    """Someone came, went or changed parent."""


class Transport(ABC):
    def __init__(
        self, config: Config, driver: Driver, identity: Identity, counters: Counter[str], listener: Listener
    ) -> None:
        self.config = config
        self.driver = driver
        self.identity = identity
        self.counters = counters
        self.trust = Trust(config, counters)
        self.contacts = Contacts(config, self._contacts_changed)
        self.neighbours: dict[str, Neighbour] = {}
        self.followed: list[str] = []
        self.traffic: Counter[tuple[str, str]] = Counter()
        self.running = False
        self.from_instances: Callable[[Envelope], None] = lambda _: None
        self._listener = listener
        self._duplicates = Duplicates()
        self._ids = itertools.count()
        self._unreturned = 0
        """Keep-alives to our own area since one of our messages last came back."""

    @abstractmethod
    def subscribe(self, pattern: str) -> None:
        """Calls are counted: each needs its own `unsubscribe`."""

    @abstractmethod
    def unsubscribe(self, pattern: str) -> None: ...

    @abstractmethod
    def alive(self, area: str) -> bool: ...

    @abstractmethod
    def epoch_of(self, area: str) -> str | None: ...

    @abstractmethod
    def send(self, kind: str, topic: str, body: bytes, to: str | None = None, periodic: bool = False) -> None:
        """To one area, or else to all that have subscribed."""

    @abstractmethod
    def _wanted(self) -> list[str]:
        """The areas whose keep-alives we want."""

    @abstractmethod
    def _in_touch(self, area: str) -> bool:
        """Whether greeting this area would tell us nothing new."""

    @abstractmethod
    def _send_keepalive(self, area: str, keepalive: KeepAlive) -> None: ...

    @abstractmethod
    def _arrived(self, topic: str, raw: bytes, envelope: Envelope) -> None:
        """Called once for each message of another area, whomever it is for."""

    def send_to(self, area: str, kind: str, body: bytes) -> None:
        self.send(kind, direct_topic(area, kind, self.config.area), body, area)

    def send_to_instances(self, kind: str, body: bytes) -> None:
        """To those of our own area, ourselves included. It is all that a standby sends."""
        area = self.config.area
        topic = direct_topic(area, kind, area)
        if self.running and self.driver.connected:
            route = link_topic(area, area) if self.config.messenger.federation else topic
            self.driver.send(route, self._encode(kind, topic, body, area))

    async def start(self) -> None:
        self.running = True
        await self.driver.start(self._receive, self._driver_ready)

    async def stop(self, graceful: bool) -> None:
        if graceful:
            self.send("leave", f"{GENERAL}.leave.{topic_word(self.config.area)}", b"{}")
        self.running = False
        await self.driver.stop()

    def resume(self) -> None:
        """Makes up for what a standby has not sent."""
        self._keep_alive(dict.fromkeys(self._kept_alive()), ask=True)
        self._driver_ready()

    def set_neighbours(self, neighbours: Mapping[str, Neighbour]) -> None:
        new = [area for area in neighbours if area not in self.neighbours]
        self.neighbours = dict(neighbours)
        self.greet(new)
        self._listener.changed()

    def set_followed(self, owners: list[str]) -> None:
        new = sorted(set(owners).difference(self.followed))
        self.followed = owners
        self.greet(new)
        self._listener.changed()

    def watched(self) -> list[str]:
        """The areas whose coming and going is news to this node."""
        return sorted({*self._wanted(), *self.neighbours, *self.followed, *self.contacts.children()})

    def tick(self) -> None:
        self.contacts.tick()
        speaking = self._speaking
        self.contacts.count_unanswered(set(self._wanted()) if speaking else ())
        self._unreturned = self._unreturned + 1 if speaking else 0
        # The one to our own area is for a twin, and tests our way through the broker.
        self._keep_alive(dict.fromkeys([*self._kept_alive(), self.config.area]), ask=False)

    def problems(self) -> list[str]:
        """Faults of the bus that no driver can see."""
        if not self._speaking:
            return []
        if self._unreturned >= UNANSWERED_KEEPALIVES:
            return [
                "this node's own messages do not come back from the broker. "
                "Check its bindings and topic permissions there, and the counter bus_dropped"
            ]
        return [
            f"{area} does not hear this node, although this node hears it. "
            "Run `disco doctor` there, and check its bindings or its federation link from us"
            for area in self.contacts.deaf()
        ]

    @property
    def _speaking(self) -> bool:
        return self.driver.connected and not self.driver.standby

    def left(self, area: str) -> bool:
        """Whether the area's latest life said goodbye."""
        contact, epoch = self.contacts.get(area), self.epoch_of(area)
        return bool(contact and contact.left and epoch and nonce_of(epoch) == nonce_of(contact.epoch))

    def weak(self, area: str) -> bool:
        return area in self.neighbours and self.neighbours[area].weak

    def refuse_area(self) -> None:
        text = "The bus has too many areas or links, so new ones are refused. See who with `disco bus snoop`."
        self.trust.refuse("bus_areas_refused", text)

    def _kept_alive(self) -> list[str]:
        return [*self._wanted(), *self.contacts.watchers()]

    def greet(self, areas: Iterable[str]) -> None:
        """Exchanges keep-alives now, without waiting for the period."""
        wanted = set(self._wanted())
        self._keep_alive([area for area in areas if area in wanted], ask=True)

    def _keep_alive(self, areas: Iterable[str], ask: bool) -> None:
        wanted, ancestors = set(self._wanted()), self.contacts.ancestors()
        for area in areas:
            keepalive = KeepAlive(
                instance=self.config.instance,
                ancestors=ancestors,
                wanted=area in wanted,
                ask=ask,
                unheard=area != self.config.area and not self.contacts.hears(area),
            )
            self._send_keepalive(area, keepalive)

    def _driver_ready(self) -> None:
        if self.running:
            self.greet(area for area in self._wanted() if not self._in_touch(area))
            self._listener.ready()

    def _contacts_changed(self) -> None:
        self._listener.changed()

    def _encode(self, kind: str, topic: str, body: bytes, to: str | None, periodic: bool = False) -> bytes:
        head = {"v": VERSION, "area": self.config.area, "epoch": self.identity.epoch, "id": next(self._ids)}
        head |= {"kind": kind, "topic": topic}
        if to is not None:
            head["to"] = to
        if periodic:
            head["periodic"] = True
        return self.trust.sign(wire.splice(head, "body", body))

    def _receive(self, topic: str, raw: bytes) -> None:
        if not self.running:
            return
        try:
            envelope = wire.parse_json(Envelope, encoded := wire.as_json(raw))
            if envelope.epoch == self.identity.epoch:
                self._unreturned = 0
            # Before it has any effect, so that a forgery cannot even use up the id of a genuine message.
            if not self.trust.accepts(envelope, encoded):
                return
            if envelope.area == self.config.area:
                self._from_own_area(envelope)
            elif not self.contacts.admits(envelope.area):
                self.refuse_area()
            elif self._duplicates.seen(envelope):
                self.counters["bus_duplicates"] += 1
            else:
                self._arrived(topic, raw, envelope)
        except wire.MalformedError as error:
            self.counters["bus_malformed"] += 1
            log.debug("dropped a message on %r: %s", topic, error)

    def _from_own_area(self, envelope: Envelope) -> None:
        if envelope.kind in INSTANCE_KINDS:
            self.from_instances(envelope)
        if nonce_of(envelope.epoch) == self.identity.nonce or self.driver.standby:
            return
        if envelope.kind == "keepalive":
            self.identity.heard(envelope.epoch, wire.body_of(envelope, KeepAlive).instance)
        elif envelope.kind == "leave":
            self.identity.left(envelope.epoch)

    def _accept(self, envelope: Envelope) -> None:
        """Takes a message that is meant for this node."""
        if envelope.kind == "keepalive":
            self._on_keepalive(envelope, wire.body_of(envelope, KeepAlive))
        elif envelope.kind == "leave":
            self.contacts.leave(envelope.area, envelope.epoch)
        else:
            self._listener.deliver(envelope)

    def _on_keepalive(self, envelope: Envelope, keepalive: KeepAlive) -> None:
        ancestors = self.contacts.ancestors()
        self.contacts.note(envelope.area, envelope.epoch, keepalive)
        if keepalive.ask:
            self._keep_alive([envelope.area], ask=False)
        if self.contacts.ancestors() != ancestors:
            self._keep_alive(filter(self.contacts.hears, self.contacts.children()), ask=False)
