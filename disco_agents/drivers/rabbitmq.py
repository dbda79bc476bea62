"""The RabbitMQ driver: one shared broker, or a federation with a broker for each area."""

import asyncio
from collections.abc import Callable

from yarl import URL

from disco_agents.drivers.rabbitmq_health import Health
from disco_agents.drivers.rabbitmq_session import Session
from disco_agents.messenger.driver import BusError, Driver, Peer
from disco_agents.schemas.config import Config
from disco_agents.schemas.doctor import Finding

_LONGEST_TOPIC = 255


class RabbitMQDriver(Driver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if config.messenger.url is None:
            raise BusError("The rabbitmq driver needs a broker. Set messenger.url.")
        url = URL(config.messenger.url.get_secret_value())
        self._receive: Callable[[str, bytes], None] = lambda topic, body: None
        self._ready: Callable[[], None] = lambda: None
        self._health = Health(self._show_problem)
        self._session = Session(
            [url, *(URL(other.get_secret_value()) for other in config.messenger.fallback_urls)],
            config,
            self._health,
            lambda topic, body: self._receive(topic, body),
            lambda: self._ready(),
            self._show_connected,
        )
        self._federation = None
        if settings := config.messenger.federation:
            # Its HTTP client is slow to import.
            from disco_agents.drivers.rabbitmq_federation import Federation

            self._federation = Federation(config, settings, url, self._health, lambda: self._ready())

    async def start(self, receive: Callable[[str, bytes], None], ready: Callable[[], None]) -> None:
        self._receive, self._ready = receive, ready
        self._session.start()
        if self._federation:
            self._federation.start()

    async def stop(self) -> None:
        await asyncio.gather(self._session.stop(), *([self._federation.stop()] if self._federation else []))

    def stand_by(self, standby: bool) -> None:
        super().stand_by(standby)
        if self._federation:
            self._federation.stand_by(standby)

    def subscribe(self, pattern: str) -> None:
        self._session.subscribe(_checked(pattern))

    def unsubscribe(self, pattern: str) -> None:
        self._session.unsubscribe(pattern)

    def pair(self, peer: Peer) -> None:
        if self._federation:
            self._federation.pair(peer)

    def unpair(self, area: str) -> None:
        if self._federation:
            self._federation.unpair(area)

    def introduce(self, peer: Peer, body: bytes) -> None:
        if self._federation:
            self._federation.introduce(peer, body)

    def send(self, topic: str, body: bytes) -> None:
        self._session.send(_checked(topic), body)

    async def diagnose(self) -> list[Finding]:
        """The driver checks all the time, so this is at most a few seconds old."""
        remedy = "Ask again in a few seconds."
        return self._health.findings() or [
            Finding(check="broker", ok=False, detail="Connecting.", remedy=remedy)
        ]

    def _show_problem(self, problem: str | None) -> None:
        self.problem = problem

    def _show_connected(self, connected: bool) -> None:
        self.connected = connected
        if self._federation:
            self._federation.broker_changed(connected)


def _checked(topic: str) -> str:
    """Refused here, because on the wire it would cost the connection."""
    if len(topic.encode()) > _LONGEST_TOPIC:
        raise BusError(f"The topic `{topic[:40]}...` is too long. Keep it within {_LONGEST_TOPIC} bytes.")
    return topic
