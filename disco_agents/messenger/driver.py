"""What a transport must do for the messenger."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from disco_agents.schemas.config import Config
from disco_agents.schemas.doctor import Finding


class BusError(Exception):
    """The bus could not do what was asked. The text has cause and remedy, and no secret."""


@dataclass(frozen=True, slots=True)
class Peer:
    """Another area, and where its broker listens (None when it shares ours)."""

    area: str
    broker: tuple[str, int] | None = None


def link_topic(receiver: str, sender: str) -> str:
    """The only topic that crosses from one area's broker to another's."""
    return f"link.{topic_word(receiver)}.{topic_word(sender)}"


def topic_word(name: str) -> str:
    """A name as one word of a topic: names may hold dots, and never hold colons."""
    return name.replace(".", ":")


class Driver(ABC):
    """Delivery is at most once; the messenger mends losses.

    Topics are words joined by dots. In a pattern `*` is one word and `#` any number of them. A
    message that matches several patterns arrives once, and a sender hears itself. Subscriptions
    and pairings are wishes: the driver keeps them true across reconnections. No method blocks.
    Only federation needs `pair`, `unpair` and `introduce`.
    """

    def __init__(self, config: Config) -> None:
        self.config = config

    connected: bool = False
    """The broker takes messages now."""
    problem: str | None = None
    """Why the driver is not fully working, in one line with the remedy."""
    dropped: int = 0
    """Raise it for each message dropped, from a full outbox or as unreadable. The messenger resets it."""

    standby: bool = False

    def stand_by(self, standby: bool) -> None:
        """A standby shares its area's broker, and must leave the leader's pairings alone, also at `stop`."""
        self.standby = standby

    @abstractmethod
    async def start(self, receive: Callable[[str, bytes], None], ready: Callable[[], None]) -> None:
        """Returns at once and connects in the background.

        `ready` is called whenever a connection, a subscription or a pairing has come into effect.
        """

    @abstractmethod
    async def stop(self) -> None:
        """Sends what is waiting, for half a second at most, and disconnects."""

    @abstractmethod
    def subscribe(self, pattern: str) -> None: ...

    @abstractmethod
    def unsubscribe(self, pattern: str) -> None: ...

    def pair(self, peer: Peer) -> None:  # noqa: B027
        """Lets what `peer` sends on `link_topic(our area, peer.area)` reach our broker."""

    def unpair(self, area: str) -> None:  # noqa: B027
        """Undoes `pair`."""

    def introduce(self, peer: Peer, body: bytes) -> None:  # noqa: B027
        """Tries once to publish on `link_topic(peer.area, our area)` at the peer's own broker.

        This reaches a peer that has not paired with us yet.
        """

    @abstractmethod
    def send(self, topic: str, body: bytes) -> None:
        """Queues a message, in order within its topic. The outbox is bounded and drops its oldest."""

    async def diagnose(self) -> list[Finding]:
        """What `disco doctor` reports about a started driver."""
        detail = self.problem or ("connected" if self.connected else "not connected")
        return [Finding(check="bus", ok=self.connected and not self.problem, detail=detail)]
