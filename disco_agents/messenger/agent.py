"""What an agent's author uses: the base class, and decorators that read a handler's signature."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

from prometheus_client import CollectorRegistry
from pydantic import BaseModel

from disco_agents.messenger.access import NodeAccess, Refused
from disco_agents.messenger.messenger import Message, Messenger
from disco_agents.messenger.records import Changes, Owned
from disco_agents.messenger.replicated import RecordSet, Replicated
from disco_agents.messenger.topics import covers
from disco_agents.messenger.worker import Worker
from disco_agents.schemas.config import Config

if TYPE_CHECKING:
    from disco_agents.network.model import Network

__all__ = ["Agent", "Message", "every", "on_change", "on_event", "on_message", "on_request", "route"]

HTTP_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")

F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class AgentContext:
    config: Config
    messenger: Messenger
    network: "Network"
    worker: Worker
    settings: BaseModel
    node: NodeAccess
    record_sets: dict[str, RecordSet[Any]]
    """The latest of each name on this node."""


class NoSettings(BaseModel):
    pass


def check_allowed(config: Config, agent: str, action: Literal["publish", "subscribe"], topic: str) -> None:
    rules = getattr(config.plugins.get(agent), action, None)
    if rules is not None and not any(covers(rule, topic) for rule in rules):
        raise Refused(f"`{topic}` is not allowed. Add it to `plugins.{agent}.{action}` if it should be")


class Agent:
    """Handlers may be plain or async. They run one at a time, except those of requests and routes.

    `config`, `network`, `messenger`, `own` and `follow` serve the built-in agents, and may change.
    """

    Settings: ClassVar[type[BaseModel]] = NoSettings

    def __init__(self, context: AgentContext) -> None:
        self.area = context.config.area
        self.config = context.config
        self.network = context.network
        self.messenger = context.messenger
        self.log = logging.getLogger(f"disco_agents.agents.{context.worker.name}")
        self.settings: Any = context.settings
        self.node = context.node
        self.metrics = CollectorRegistry()
        self.__worker = context.worker
        for name, member in members_of(type(self)).items():
            if isinstance(member, Replicated):
                vars(self)[name] = RecordSet(member, context)

    async def start(self) -> None:
        """Runs before any handler."""

    async def stop(self) -> None:
        """Runs after the last handler. Tasks and subscriptions need no cleaning up."""

    def publish(self, topic: str, body: BaseModel, *, periodic: bool = False) -> None:
        check_allowed(self.config, self.__worker.name, "publish", topic)
        self.messenger.publish(topic, body, periodic=periodic)

    async def request(self, area: str, name: str, body: BaseModel, reply: type[M], timeout: float = 2.0) -> M:
        check_allowed(self.config, self.__worker.name, "publish", f"request.{name}")
        return await self.messenger.request(area, name, body, reply, timeout)

    def own(self, kind: str, scope: str) -> Owned:
        check_allowed(self.config, self.__worker.name, "publish", f"records.{scope}")
        return self.messenger.records.own(kind, scope)

    def follow(
        self, kind: str, scope: str, model: type[M], handler: Callable[[Changes[M]], Awaitable[None] | None]
    ) -> Callable[[], None]:
        """Waiting changes merge by key, and are never dropped. Many at once come in several calls."""
        check_allowed(self.config, self.__worker.name, "subscribe", f"records.{scope}")
        worker = self.__worker
        return worker.on_close(
            self.messenger.records.follow(
                kind, scope, model, handler, lambda job: worker.put(job, job, droppable=False)
            )
        )

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Runs beside the handlers, with no time-out, until the agent stops."""
        return self.__worker.spawn(coroutine)


@dataclass(frozen=True, slots=True)
class Trigger:
    kind: Literal["message", "request", "event", "timer", "change", "route"]
    name: str = ""
    period: float = 0.0
    method: str = ""
    records: Replicated[Any] | None = None
    read_only: bool = False


def members_of(agent: type[Agent]) -> dict[str, Any]:
    return {name: member for base in reversed(agent.__mro__) for name, member in vars(base).items()}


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


def on_request(name: str, *, read_only: bool = False) -> Callable[[F], F]:
    """For `(self, body: Model) -> Reply`, optionally with `message: Message`. Raise Refused to decline.

    A `read_only` handler changes nothing. It gives way to the node's own work, and may run twice.
    """
    if not isinstance(name, str):
        raise TypeError('on_request needs a name, as in @on_request("lookup")')
    return _mark(Trigger("request", name, read_only=read_only))


def on_event(method: F) -> F:
    """For `(self, event: SomeEvent | AnotherEvent)`. Subclasses match too."""
    return _mark(Trigger("event"))(method)


def on_change(records: Replicated[Any]) -> Callable[[F], F]:
    """For `(self)` or `(self, changes)`: once after the start, then after changes by any area."""
    if not isinstance(records, Replicated):
        raise TypeError("on_change needs the agent's Replicated attribute, as in @on_change(notes)")
    return _mark(Trigger("change", records=records))


def route(method: str, path: str) -> Callable[[F], F]:
    """Serves `/v1/agents/NAME` + `path`, with FastAPI's rules for parameters. Raise Refused for a 409."""
    if method not in HTTP_METHODS or not str(path).startswith("/"):
        raise ValueError('route needs an HTTP method and a path, as in @route("GET", "/notes")')
    return _mark(Trigger("route", path, method=method))


def every(seconds: float) -> Callable[[F], F]:
    """For `(self)`, first one period after the start. Turns that a busy agent missed merge into one."""
    if not isinstance(seconds, int | float) or not seconds > 0:
        raise ValueError("every needs a positive number of seconds, as in @every(2)")
    return _mark(Trigger("timer", period=seconds))
