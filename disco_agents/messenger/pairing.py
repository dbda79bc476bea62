"""Which brokers ours is paired with."""

import asyncio
import hmac
from collections.abc import Iterable, Mapping

from disco_agents.messenger.driver import Driver, Peer
from disco_agents.messenger.neighbours import Neighbour
from disco_agents.schemas.bus import Hello
from disco_agents.schemas.config import Config
from disco_agents.schemas.config_messenger import FederationConfig

GRACE = 10.0
"""A pairing outlives the need for it by this long, so that a flapping cable does not rebuild it."""
_INTRODUCTION_INTERVAL = 1.0


class Pairings:
    def __init__(self, config: Config, federation: FederationConfig, driver: Driver) -> None:
        self._config = config
        self._driver = driver
        self._advertise = federation.advertise
        self._addresses = {
            area: peer.address
            for area, peer in federation.peers.items()
            if peer.address and area != config.area
        }
        self.configured = sorted({*self._addresses, *filter(None, [config.parent])})
        self.paired: dict[str, Peer] = {}
        self._needed_at: dict[str, float] = {}
        self._introduced_at: dict[str, float] = {}

    def update(self, neighbours: Mapping[str, Neighbour], watchers: Iterable[str]) -> None:
        """Pairs with whom we want, and stays paired with whoever wants us."""
        now = asyncio.get_running_loop().time()
        for area in dict.fromkeys([*self.configured, *neighbours]):
            self._pair(area, neighbours[area].broker if area in neighbours else None)
        self._needed_at.update((area, now) for area in watchers if area in self.paired)
        for area in [area for area, when in self._needed_at.items() if now - when > GRACE]:
            del self.paired[area], self._needed_at[area]
            self._driver.unpair(area)

    def due_introductions(self, adjacent: Mapping[str, object]) -> list[Peer]:
        """The configured peers that do not hear us. They may not know where our broker is."""
        now = asyncio.get_running_loop().time()
        due = [
            peer
            for area in self.configured
            if area not in adjacent
            and (peer := self.paired.get(area))
            and peer.broker
            and now - self._introduced_at.get(area, float("-inf")) >= _INTRODUCTION_INTERVAL
        ]
        self._introduced_at.update((peer.area, now) for peer in due)
        return due

    def hello(self, receiver: str) -> Hello:
        host, port = self._advertise
        return Hello(host=host, port=port, signature=self._sign(self._config.area, receiver, host, port))

    def welcome(self, sender: str, hello: Hello) -> bool:
        """Pairing sends our login to the address, so only a holder of the secret may name one."""
        if not hmac.compare_digest(
            hello.signature, self._sign(sender, self._config.area, hello.host, hello.port)
        ):
            return False
        self._pair(sender, (hello.host, hello.port))
        return True

    def _pair(self, area: str, broker: tuple[str, int] | None) -> None:
        before = self.paired.get(area)
        peer = Peer(area, self._addresses.get(area) or broker or (before.broker if before else None))
        self._needed_at[area] = asyncio.get_running_loop().time()
        if peer != before:
            self.paired[area] = peer
            self._driver.pair(peer)

    def _sign(self, sender: str, receiver: str, host: str, port: int) -> str:
        text = f"hello {sender} {receiver} {host} {port}"
        return hmac.new(self._config.secret.get_secret_value().encode(), text.encode(), "sha256").hexdigest()
