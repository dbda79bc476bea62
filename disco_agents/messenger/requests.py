"""Request and reply. A request is repeated until it is answered, and acts once all the same."""

import asyncio
import itertools
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.identity import nonce_of
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import MAX_TIMEOUT, Envelope, Reply, Request

log = logging.getLogger(__name__)
M = TypeVar("M", bound=BaseModel)
Handler = Callable[[M], Awaitable[BaseModel]]

requester: ContextVar[str] = ContextVar("requester")
"""In a handler: the area that asked."""

MAX_CALLS = 1024
"""At once, in each direction."""
_MAX_REMEMBERED = 2**16
_MAX_REMEMBERED_BYTES = 64 * 2**20
_STRAGGLER_TIME = 30.0
_ATTEMPTS = 10
_LONGEST_NAME = 255


@dataclass(slots=True)
class _Served:
    expires: float
    reply: bytes = b""
    """Empty while the handler runs."""


class Requests:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._area = transport.config.area
        self._handlers: dict[str, tuple[type[BaseModel], Handler[Any]]] = {}
        self._calls = itertools.count()
        self._waiting: dict[int, asyncio.Future[Reply]] = {}
        self._served: OrderedDict[tuple[str, str, int], _Served] = OrderedDict()
        self._served_bytes = 0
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
            else:
                raise TimeoutError(f"area {area} did not answer {name!r} within {timeout:g} s")
        finally:
            del self._waiting[call]
        if (error := answer.result().error) is not None:
            raise BusError(f"{name!r} to area {area} failed: {error}")
        try:
            return wire.parse(model, answer.result().body)
        except wire.MalformedError as malformed:
            raise BusError(f"area {area}'s reply to {name!r} is {malformed}") from None

    def on_request(self, envelope: Envelope) -> None:
        self._serve(envelope.area, nonce_of(envelope.epoch), wire.parse(Request, envelope.body))

    def on_reply(self, envelope: Envelope) -> None:
        self._resolve(wire.parse(Reply, envelope.body))

    def tick(self) -> None:
        now = asyncio.get_running_loop().time()
        while self._served and (oldest := next(iter(self._served.values()))).reply and oldest.expires < now:
            self._served_bytes -= len(self._served.popitem(last=False)[1].reply)

    async def stop(self) -> None:
        for call in self._waiting:
            self._resolve(Reply(caller=self._transport.identity.nonce, call=call, error="this node stopped"))
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=0.1)

    def _resolve(self, reply: Reply) -> None:
        answer = self._waiting.get(reply.call)
        if answer and not answer.done() and reply.caller == self._transport.identity.nonce:
            answer.set_result(reply)

    def _serve(self, area: str, caller: str, request: Request) -> None:
        if served := self._served.get((area, caller, request.call)):
            if served.reply:
                self._reply(area, served.reply)
        elif (
            len(self._tasks) >= MAX_CALLS
            or len(self._served) >= _MAX_REMEMBERED
            or self._served_bytes >= _MAX_REMEMBERED_BYTES
        ):
            # Forgetting an answer early could act twice. The caller retries, so silence is the safe refusal.
            self._transport.counters["bus_requests_refused"] += 1
        else:
            loop = asyncio.get_running_loop()
            served = _Served(loop.time() + request.timeout + _STRAGGLER_TIME)
            self._served[area, caller, request.call] = served
            task = loop.create_task(self._answer(area, caller, request, served))
            self._tasks[task] = None
            task.add_done_callback(self._tasks.pop)

    async def _answer(self, area: str, caller: str, request: Request, served: _Served) -> None:
        head: dict[str, Any] = {"caller": caller, "call": request.call}
        body = b"null"
        requester.set(area)
        try:
            if request.name not in self._handlers:
                raise BusError("nothing there serves it. Check that its agent runs in that area")
            model, handler = self._handlers[request.name]
            async with asyncio.timeout_at(served.expires):
                body = wire.dump(await handler(wire.parse(model, request.body)))
        except (BusError, wire.MalformedError) as error:
            head["error"] = str(error)[:1000]
        except (Exception, asyncio.CancelledError) as error:
            # Its text is not meant for other areas.
            head["error"] = f"the handler ended with {type(error).__name__}. See that node's log"
            if self._transport.running:
                log.exception("the handler of request %r failed", request.name)
        served.reply = wire.splice(head, "body", body)
        self._served_bytes += len(served.reply)
        self._reply(area, served.reply)

    def _reply(self, area: str, encoded: bytes) -> None:
        if area == self._area:
            self._resolve(wire.parse_json(Reply, encoded))
        else:
            self._transport.send_to(area, "reply", encoded)
