"""Connects an agent's decorated methods to the bus, the events and the clock."""

import asyncio
import inspect
import typing
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from pydantic import BaseModel
from pydantic_core import from_json, to_json

from disco_agents.messenger import wire
from disco_agents.messenger.agent import Agent, Trigger, check_allowed, members_of, triggers_of
from disco_agents.messenger.driver import BusError, topic_word
from disco_agents.messenger.messenger import Message
from disco_agents.messenger.requests import requester
from disco_agents.messenger.scheduling import AGENT_QUEUE, low_priority
from disco_agents.messenger.worker import AgentError, Worker
from disco_agents.network.events import Event, EventsLost

Method = Callable[..., Any]


class Bindings:
    """Raises TypeError for a handler whose signature does not suit its decorator."""

    def __init__(self, agent: Agent, worker: Worker) -> None:
        self.agent = agent
        self.worker = worker
        self._event_handlers: list[tuple[tuple[type[Event], ...], Method]] = []
        self._handlers_by_type: dict[type[Event], list[Method]] = {}
        self._started = asyncio.Event()
        self.routes: list[tuple[Trigger, Method]] = []
        for name, member in members_of(type(agent)).items():
            for trigger in triggers_of(member):
                self._bind(trigger, getattr(agent, name))

    def begin(self) -> None:
        """Until now, work has only been collected."""
        self._started.set()
        self.worker.spawn(self.worker.run())

    def dispatch(self, event: Event) -> None:
        if (methods := self._handlers_by_type.get(type(event))) is None:
            methods = [method for classes, method in self._event_handlers if isinstance(event, classes)]
            self._handlers_by_type[type(event)] = methods
        for method in methods:
            if not self.worker.put(
                (method, event), partial(method, event), not isinstance(event, EventsLost)
            ):
                self.dispatch(EventsLost())

    async def call(self, job: Callable[[], Any], read_only: bool = False) -> Any:
        """Runs `job` beside the queue. Raises its BusError, or AgentError if it fails or the agent stops."""

        async def run() -> Any:
            await self._started.wait()
            try:
                answer = await self.worker.call(job, expected=(BusError,))
            except BusError as refusal:
                answer = refusal
            self.worker.handled += 1
            return answer

        # In a task of the agent's own, so that it ends with the agent.
        task = self.worker.spawn(low_priority(AGENT_QUEUE + self.worker.name, run) if read_only else run())
        await asyncio.wait([task])
        if task.cancelled() or task.exception():
            raise AgentError
        if isinstance(answer := task.result(), BusError):
            raise answer
        return answer

    def _bind(self, trigger: Trigger, method: Method) -> None:
        hints = typing.get_type_hints(method)
        parameters: list[Any] = [hints.get(name) for name in inspect.signature(method).parameters]
        match trigger.kind, parameters:
            case "message", [model] | [model, _] if _extends(model, BaseModel):
                self._subscribe(trigger.name, model, method, wants_message=len(parameters) == 2)
            case "request", [model] | [model, _] if _extends(model, BaseModel):
                check_allowed(self.agent.config, self.worker.name, "subscribe", f"request.{trigger.name}")
                serve = partial(self._serve, trigger, method, len(parameters) == 2)
                self.worker.on_close(
                    self.agent.messenger.serve(trigger.name, model, serve, trigger.read_only)
                )
            case "event", [hint] if all(_extends(option, Event) for option in _options(hint)):
                self._event_handlers.append((_options(hint), method))
            case "timer", []:
                self.worker.spawn(self._repeat(trigger.period, method))
            case "change", [] | [_] if trigger.records:
                handler = method if parameters else lambda _: method()
                declared: Any = trigger.records  # To mypy, reading this field runs its descriptor.
                getattr(self.agent, declared.kind)._listen(self.worker.merging(handler))
            case "route", _:
                self.routes.append((trigger, method))
            case _:
                raise TypeError(f"{method.__qualname__} must take {_SIGNATURES[trigger.kind]}")

    def _subscribe(self, pattern: str, model: type[BaseModel], method: Method, wants_message: bool) -> None:
        def handle(topic: str, sender: str, encoded: bytes) -> Any:
            try:
                body = wire.parse_json(model, encoded)
            except wire.MalformedError:
                self.agent.messenger.counters["bus_malformed"] += 1
                raise
            return method(body, Message(topic, sender, from_json(encoded))) if wants_message else method(body)

        def enqueue(message: Message) -> None:
            encoded = to_json(message.body)  # As objects it could take twenty times the room.
            job = partial(handle, message.topic, message.sender, encoded)
            if not self.worker.put(job, job, size=len(encoded)):
                self.dispatch(EventsLost())

        pattern = pattern.replace("{area}", topic_word(self.agent.area))
        check_allowed(self.agent.config, self.worker.name, "subscribe", pattern)
        self.worker.on_close(self.agent.messenger.subscribe(pattern, enqueue))

    async def _serve(
        self, trigger: Trigger, method: Method, wants_message: bool, body: BaseModel
    ) -> BaseModel:
        more = (
            [Message(f"request.{trigger.name}", requester.get(), body.model_dump(mode="json"))]
            if wants_message
            else []
        )
        with suppress(AgentError):
            reply = await self.call(partial(method, body, *more), trigger.read_only)
            if isinstance(reply, BaseModel):
                return reply
            self.worker.report(TypeError(f"{method.__qualname__} must return a pydantic model"))
        raise BusError(f"agent {self.worker.name} failed or stopped. See `disco show agents` there")

    async def _repeat(self, period: float, method: Method) -> None:
        await self._started.wait()
        while True:
            await asyncio.sleep(period)
            self.worker.put(method, method, droppable=False)


_SIGNATURES = {
    "message": "(self, body: Model) or (self, body: Model, message: Message), with a pydantic Model",
    "request": "(self, body: Model) or (self, body: Model, message: Message), with a pydantic Model",
    "event": "(self, event: SomeEvent), with an Event class or a union of them",
    "change": "(self) or (self, changes)",
    "timer": "no parameter but self",
}


def _extends(hint: Any, base: type) -> bool:
    return isinstance(hint, type) and issubclass(hint, base)


def _options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) or (hint,)
