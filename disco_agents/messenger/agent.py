"""What an agent's author uses: the base class, and decorators that read a handler's signature."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from pydantic import BaseModel

from disco_agents.messenger.messenger import Message, Messenger
from disco_agents.messenger.records import Changes, Owned
from disco_agents.messenger.worker import Worker
from disco_agents.schemas.config import Config

if TYPE_CHECKING:
    from disco_agents.network.model import Network

__all__ = ["Agent", "AgentContext", "Message", "every", "on_event", "on_message", "on_request"]

F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class AgentContext:
    config: Config
    messenger: Messenger
    network: "Network"
    worker: Worker


class Agent:
    """Handlers may be plain or async. They run one at a time, except those of requests."""

    def __init__(self, context: AgentContext) -> None:
        self.area = context.config.area
        self.config = context.config
        self.network = context.network
        self.messenger = context.messenger
        self.log = logging.getLogger(f"disco_agents.agents.{context.worker.name}")
        self.__worker = context.worker

    async def start(self) -> None:
        """Runs before any handler."""

    async def stop(self) -> None:
        """Runs after the last handler. Tasks and subscriptions need no cleaning up."""

    def publish(self, topic: str, body: BaseModel, *, periodic: bool = False) -> None:
        self.messenger.publish(topic, body, periodic=periodic)

    async def request(self, area: str, name: str, body: BaseModel, reply: type[M], timeout: float = 2.0) -> M:
        return await self.messenger.request(area, name, body, reply, timeout)

    def own(self, kind: str, scope: str) -> Owned:
        return self.messenger.records.own(kind, scope)

    def follow(
        self, kind: str, scope: str, model: type[M], handler: Callable[[Changes[M]], Awaitable[None] | None]
    ) -> Callable[[], None]:
        """Changes that wait for a busy agent merge by key, and are never dropped."""
        waiting: Changes[M] = {}

        def hand_over() -> Awaitable[None] | None:
            changes = waiting.copy()
            waiting.clear()
            return handler(changes) if changes else None

        def collect(changes: Changes[M]) -> None:
            waiting.update(changes)
            self.__worker.put(hand_over, hand_over, droppable=False)

        unfollow = self.messenger.records.follow(kind, scope, model, collect)

        def cancel() -> None:
            unfollow()
            waiting.clear()

        return self.__worker.on_close(cancel)

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Runs beside the handlers, with no time-out, until the agent stops."""
        return self.__worker.spawn(coroutine)


@dataclass(frozen=True, slots=True)
class Trigger:
    kind: Literal["message", "request", "event", "timer"]
    name: str = ""
    period: float = 0.0


def triggers_of(method: object) -> tuple[Trigger, ...]:
    return getattr(method, "_disco_triggers", ())


def _mark(trigger: Trigger) -> Callable[[F], F]:
    def decorate(method: F) -> F:
        method._disco_triggers = (*triggers_of(method), trigger)  # type: ignore[attr-defined]
        return method

    return decorate


def on_message(pattern: str) -> Callable[[F], F]:
    """For `(self, body: Model)` or `(self, body: Model, message: Message)`. `{area}` stands for our own."""
    if not isinstance(pattern, str):
        raise TypeError('on_message needs a pattern, as in @on_message("greeting.*")')
    return _mark(Trigger("message", pattern))


def on_request(name: str) -> Callable[[F], F]:
    """For `(self, body: Model) -> Reply`. Raise BusError to refuse with a reason."""
    if not isinstance(name, str):
        raise TypeError('on_request needs a name, as in @on_request("lookup")')
    return _mark(Trigger("request", name))


def on_event(method: F) -> F:
    """For `(self, event: SomeEvent | AnotherEvent)`. Subclasses match too."""
    return _mark(Trigger("event"))(method)


def every(seconds: float) -> Callable[[F], F]:
    """For `(self)`, first one period after the start. Turns that a busy agent missed merge into one."""
    if not isinstance(seconds, int | float) or not seconds > 0:
        raise ValueError("every needs a positive number of seconds, as in @every(2)")
    return _mark(Trigger("timer", period=seconds))
