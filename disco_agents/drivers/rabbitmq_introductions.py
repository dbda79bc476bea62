"""Leaves a message on the broker of a peer that cannot discover ours, and so has no link from it."""

import asyncio

from yarl import URL

from disco_agents.drivers.health import Health, Trouble, silence_libraries
from disco_agents.drivers.rabbitmq_connection import Connection
from disco_agents.drivers.rabbitmq_link import Link, peer_url
from disco_agents.messenger.driver import link_topic
from disco_agents.schemas.config import Config
from disco_agents.schemas.config_messenger import FederationConfig

# A failure that is not tried again within this time no longer matters.
_FAILURE_LIFE = 10.0


class Introductions:
    def __init__(self, config: Config, settings: FederationConfig, url: URL, health: Health) -> None:
        self._config = config
        self._settings = settings
        self._url = url
        self._health = health
        self._attempts: dict[str, asyncio.Task[None]] = {}
        self._expiries: dict[str, asyncio.TimerHandle] = {}

    def send(self, link: Link, body: bytes) -> None:
        """To the far end of `link`, unless the last message is still on its way."""
        if link.sender not in self._attempts:
            attempt = self._attempts[link.sender] = asyncio.create_task(self._attempt(link, body))
            attempt.add_done_callback(lambda _: self._attempts.pop(link.sender))

    async def stop(self) -> None:
        attempts = list(self._attempts.values())
        for attempt in attempts:
            attempt.cancel()
        for expiry in self._expiries.values():
            expiry.cancel()
        await asyncio.gather(*attempts, return_exceptions=True)

    async def _attempt(self, link: Link, body: bytes) -> None:
        silence_libraries()
        part = f"introduction to {link.sender}"
        if expiry := self._expiries.pop(part, None):
            expiry.cancel()
        try:
            await link.check_allowed(self._settings)
        except Trouble:
            return  # The link reports it.
        try:
            await self._publish(link, body)
        except Trouble as trouble:
            cause = f"We cannot tell {link.sender} where our broker is. {trouble.cause}"
            remedy = trouble.remedy
            if trouble.check == "permissions":
                remedy = "Let our user there write to the exchange `disco`."
            self._health.fails(part, Trouble(part, cause, remedy))
            self._expiries[part] = asyncio.get_running_loop().call_later(
                _FAILURE_LIFE, self._health.forget, part
            )
        else:
            self._health.forget(part)

    async def _publish(self, link: Link, body: bytes) -> None:
        url = peer_url(self._settings, self._url, link.sender, link.address)
        connection = Connection(url, self._config, alarm=lambda _: None, lost=lambda: None)
        try:
            await connection.guard(connection.open())
            connection.publish(link_topic(link.sender, link.receiver), body)
            await connection.guard(connection.probe())
            await connection.guard(connection.close())
        finally:
            await connection.abort()
