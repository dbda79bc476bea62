"""Request and reply. A request is repeated until it is answered, and acts once all the same."""

import asyncio
import heapq
import itertools
import logging
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from pydantic import BaseModel
from pydantic_core import to_json

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.identity import nonce_of
from disco_agents.messenger.quota import Quota
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import MAX_TIMEOUT, Envelope, Reply, Request

log = logging.getLogger(__name__)
M = TypeVar("M", bound=BaseModel)
Handler = Callable[[M], Awaitable[BaseModel]]

requester: ContextVar[str] = ContextVar("requester")
"""In a handler: the area that asked."""

MAX_CALLS = 1024
"""At once: of this node, and of each area that it serves."""
_MAX_REMEMBERED = 2**16
_MAX_BYTES = 64 * 2**20
_STRAGGLER_TIME = 30.0
_ATTEMPTS = 10
_LONGEST_NAME = 255

_LONGEST_ERROR = 1000

_Call = tuple[str, str, int]
"""The area, its life, and its number for the request."""


class Requests:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._area = transport.config.area
        self._handlers: dict[str, tuple[type[BaseModel], Handler[Any]]] = {}
        self._calls = itertools.count()
        self._waiting: dict[int, asyncio.Future[Reply]] = {}
        self._repeated: set[int] = set()
        self._served: dict[_Call, bytes] = {}
        """The replies, each empty while its handler runs."""
        self._expiries: list[tuple[float, _Call]] = []
        self._running = Quota(MAX_CALLS, _MAX_BYTES)
        self._remembered = Quota(_MAX_REMEMBERED, _MAX_BYTES)
        self._tasks: dict[asyncio.Task[None], None] = {}

    def serve(self, name: str, model: type[M], handler: Handler[M]) -> Callable[[], None]:
        if name in self._handlers:
            raise BusError(f"requests named {name!r} are served already. Choose another name")
        entry = self._handlers[name] = model, handler

        def cancel() -> None:
            if self._handlers.get(name) is entry:
                del self._handlers[name]

        return cancel

    async def request(self, area: str, name: str, body: BaseModel, model: type[M], timeout: float) -> M:
        if not 0 < timeout <= MAX_TIMEOUT or len(name) > _LONGEST_NAME:
            raise BusError(f"give a time-out of up to {MAX_TIMEOUT:g} s and a name of up to {_LONGEST_NAME}")
        if not self._transport.running:
            raise BusError("the messenger is not running. Start it first")
        if len(self._waiting) >= MAX_CALLS:
            self._transport.counters["bus_requests_refused"] += 1
            raise BusError(f"{MAX_CALLS} requests are waiting for replies already. Make fewer at once")
        call = next(self._calls)
        encoded = wire.splice({"call": call, "name": name, "timeout": timeout}, "body", wire.dump(body))
        answer = self._waiting[call] = asyncio.get_running_loop().create_future()
        try:
            for _ in range(_ATTEMPTS):
                if area == self._area:
                    self._serve(area, self._transport.identity.nonce, wire.parse_json(Request, encoded))
                else:
                    self._transport.send_to(area, "request", encoded)
                await asyncio.wait([answer], timeout=timeout / _ATTEMPTS)
                if answer.done():
                    break
                self._repeated.add(call)
            else:
                raise TimeoutError(f"area {area} did not answer {name!r} within {timeout:g} s")
        finally:
            del self._waiting[call]
            self._repeated.discard(call)
        if (error := answer.result().error) is not None:
            raise BusError(f"{name!r} to area {area} failed: {error[:_LONGEST_ERROR]}")
        try:
            return wire.parse(model, answer.result().body)
        except wire.MalformedError as malformed:
            raise BusError(f"area {area}'s reply to {name!r} is {malformed}") from None

    def on_request(self, envelope: Envelope) -> None:
        self._serve(envelope.area, nonce_of(envelope.epoch), wire.body_of(envelope, Request))

    def on_reply(self, envelope: Envelope) -> None:
        self._resolve(wire.body_of(envelope, Reply))

    def tick(self) -> None:
        now = asyncio.get_running_loop().time()
        while self._expiries and self._expiries[0][0] < now:
            _, call = heapq.heappop(self._expiries)
            self._remembered.add(call[0], -1, -len(self._served.pop(call)))

    async def stop(self) -> None:
        for call in self._waiting:
            self._resolve(Reply(caller=self._transport.identity.nonce, call=call, error="this node stopped"))
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=0.1)

    def _resolve(self, reply: Reply) -> None:
        if reply.busy and reply.call in self._repeated:
            return  # Another copy is out, and may still act.
        answer = self._waiting.get(reply.call)
        if answer and not answer.done() and reply.caller == self._transport.identity.nonce:
            answer.set_result(reply)

    def _serve(self, area: str, caller: str, request: Request) -> None:
        call = area, caller, request.call
        if (reply := self._served.get(call)) is not None:
            if reply:
                self._reply(area, reply)
            return
        asked = to_json(request.body)
        # To make room by forgetting an answer early could act twice.
        if self._running.allows(area, 1, len(asked)) and self._remembered.allows(area, 1, 0):
            self._running.add(area, 1, len(asked))
            self._remembered.add(area, 1, 0)
            self._served[call] = b""
            task = asyncio.create_task(self._answer(call, request.name, asked, request.timeout))
            self._tasks[task] = None
            task.add_done_callback(self._tasks.pop)
        else:
            self._transport.counters["bus_requests_refused"] += 1
            error = "it has too many requests. Make fewer, or try again later"
            self._reply(area, wire.dump(Reply(caller=caller, call=request.call, error=error, busy=True)))

    async def _answer(self, call: _Call, name: str, asked: bytes, timeout: float) -> None:
        area, caller, number = call
        expires = asyncio.get_running_loop().time() + timeout + _STRAGGLER_TIME
        head: dict[str, Any] = {"caller": caller, "call": number}
        body = b"null"
        requester.set(area)
        try:
            if name not in self._handlers:
                raise BusError("nothing there serves it. Check that its agent runs in that area")
            model, handler = self._handlers[name]
            async with asyncio.timeout_at(expires):
                body = wire.dump(await handler(wire.parse_json(model, asked)))
        except (BusError, wire.MalformedError) as error:
            head["error"] = str(error)[:_LONGEST_ERROR]
        except (Exception, asyncio.CancelledError) as error:
            # Its text is not meant for other areas.
            head["error"] = f"the handler ended with {type(error).__name__}. See that node's log"
            if self._transport.running:
                log.exception("the handler of request %r failed", name)
        reply = self._served[call] = wire.splice(head, "body", body)
        self._running.add(area, -1, -len(asked))
        self._remembered.add(area, 0, len(reply))
        heapq.heappush(self._expiries, (expires, call))
        self._reply(area, reply)

    def _reply(self, area: str, encoded: bytes) -> None:
        if area == self._area:
            self._resolve(wire.parse_json(Reply, encoded))
        else:
            self._transport.send_to(area, "reply", encoded)
