"""Connects an agent's decorated methods to the bus, the events and the clock."""

import asyncio
import inspect
import typing
from collections.abc import Callable
from functools import partial
from typing import Any

from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.agent import Agent, Trigger, triggers_of
from disco_agents.messenger.driver import BusError, topic_word
from disco_agents.messenger.messenger import Message
from disco_agents.messenger.worker import AgentError, Worker
from disco_agents.network.events import Event, EventsLost

Method = Callable[..., Any]


class Bindings:
    """Raises TypeError for a handler whose signature does not suit its decorator."""

    def __init__(self, agent: Agent, worker: Worker) -> None:
        self.agent = agent
        self._worker = worker
        self._event_handlers: list[tuple[tuple[type[Event], ...], Method]] = []
        self._started = asyncio.Event()
        names = dict.fromkeys(name for base in reversed(type(agent).__mro__) for name in vars(base))
        for name in names:
            for trigger in triggers_of(inspect.getattr_static(type(agent), name)):
                self._bind(trigger, getattr(agent, name))

    def begin(self) -> None:
        """Until now, work has only been collected."""
        self._started.set()
        self._worker.spawn(self._worker.run())

    def dispatch(self, event: Event) -> None:
        droppable = not isinstance(event, EventsLost)
        for index, (classes, method) in enumerate(self._event_handlers):
            if isinstance(event, classes) and not self._worker.put(
                (index, event), partial(method, event), droppable
            ):
                self.dispatch(EventsLost())

    def _bind(self, trigger: Trigger, method: Method) -> None:
        hints = typing.get_type_hints(method)
        parameters: list[Any] = [hints.get(name) for name in inspect.signature(method).parameters]
        match trigger.kind, parameters:
            case "message", [model] | [model, _] if _extends(model, BaseModel):
                self._subscribe(trigger.name, model, method, wants_message=len(parameters) == 2)
            case "request", [model] if _extends(model, BaseModel):
                self._worker.on_close(
                    self.agent.messenger.serve(trigger.name, model, partial(self._serve, method))
                )
            case "event", [hint] if all(_extends(option, Event) for option in _options(hint)):
                self._event_handlers.append((_options(hint), method))
            case "timer", []:
                self._worker.spawn(self._repeat(trigger.period, method))
            case _:
                raise TypeError(f"{method.__qualname__} must take {_SIGNATURES[trigger.kind]}")

    def _subscribe(self, pattern: str, model: type[BaseModel], method: Method, wants_message: bool) -> None:
        def handle(message: Message) -> Any:
            try:
                body = wire.parse(model, message.body)
            except wire.MalformedError:
                self.agent.messenger.counters["bus_malformed"] += 1
                raise
            return method(body, message) if wants_message else method(body)

        def enqueue(message: Message) -> None:
            if not self._worker.put(object(), partial(handle, message)):
                self.dispatch(EventsLost())

        pattern = pattern.replace("{area}", topic_word(self.agent.area))
        self._worker.on_close(self.agent.messenger.subscribe(pattern, enqueue))

    async def _serve(self, method: Method, body: BaseModel) -> BaseModel:
        # In a task of the agent's own, so that it ends with the agent.
        task = self._worker.spawn(self._answer(method, body))
        await asyncio.wait([task])
        if task.cancelled() or task.exception():
            raise BusError(f"agent {self._worker.name} failed or stopped. See `disco show agents` there")
        if isinstance(reply := task.result(), BusError):
            raise reply
        return reply

    async def _answer(self, method: Method, body: BaseModel) -> BaseModel | BusError:
        await self._started.wait()
        try:
            reply = await self._worker.call(partial(method, body), expected=(BusError,))
        except BusError as refusal:
            reply = refusal
        if not isinstance(reply, BaseModel | BusError):
            self._worker.report(TypeError(f"{method.__qualname__} must return a pydantic model"))
            raise AgentError
        self._worker.handled += 1
        return reply

    async def _repeat(self, period: float, method: Method) -> None:
        await self._started.wait()
        while True:
            await asyncio.sleep(period)
            self._worker.put(method, method, droppable=False)


_SIGNATURES = {
    "message": "(self, body: Model) or (self, body: Model, message: Message), with a pydantic Model",
    "request": "(self, body: Model), with a pydantic Model",
    "event": "(self, event: SomeEvent), with an Event class or a union of them",
    "timer": "no parameter but self",
}


def _extends(hint: Any, base: type) -> bool:
    return isinstance(hint, type) and issubclass(hint, base)


def _options(hint: Any) -> tuple[Any, ...]:
    return typing.get_args(hint) or (hint,)
