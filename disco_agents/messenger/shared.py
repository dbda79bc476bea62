"""The transport for nodes that share one broker, which does all the routing."""

from collections import Counter

from disco_agents.messenger.driver import Driver, topic_word
from disco_agents.messenger.identity import Identity
from disco_agents.messenger.topics import GENERAL
from disco_agents.messenger.transport import Listener, Transport
from disco_agents.schemas.bus import Envelope, KeepAlive
from disco_agents.schemas.config import Config


class SharedTransport(Transport):
    def __init__(
        self, config: Config, driver: Driver, identity: Identity, counters: Counter[str], listener: Listener
    ) -> None:
        super().__init__(config, driver, identity, counters, listener)
        self._patterns = Counter([f"{topic_word(config.area)}.*.*", f"{GENERAL}.*.*"])

    async def start(self) -> None:
        for pattern in self._patterns:
            self.driver.subscribe(pattern)
        await super().start()

    def subscribe(self, pattern: str) -> None:
        self._patterns[pattern] += 1
        if self.running and self._patterns[pattern] == 1:
            self.driver.subscribe(pattern)

    def unsubscribe(self, pattern: str) -> None:
        self._patterns[pattern] -= 1
        if not self._patterns[pattern]:
            del self._patterns[pattern]
            if self.running:
                self.driver.unsubscribe(pattern)

    def alive(self, area: str) -> bool:
        return self.contacts.hears(area)

    def epoch_of(self, area: str) -> str | None:
        return contact.epoch if (contact := self.contacts.get(area)) else None

    def send(self, kind: str, topic: str, body: bytes, to: str | None = None, periodic: bool = False) -> None:
        if self.running and not self.driver.standby:
            self.driver.send(topic, self._encode(kind, topic, body, to, periodic))

    def _wanted(self) -> list[str]:
        parent = [self.config.parent] if self.config.parent else []
        return sorted({*self.neighbours, *self.followed, *parent})

    def _in_touch(self, area: str) -> bool:
        return self.contacts.hears(area)

    def _send_keepalive(self, area: str, keepalive: KeepAlive) -> None:
        # One that waited in the outbox would only push out something that matters.
        if self.driver.connected:
            self.send_to(area, "keepalive", keepalive.model_dump_json(exclude_defaults=True).encode())

    def _arrived(self, topic: str, raw: bytes, envelope: Envelope) -> None:
        if envelope.to in (None, self.config.area):
            if envelope.kind != "leave":
                self.contacts.note(envelope.area, envelope.epoch)
            self._accept(envelope)
