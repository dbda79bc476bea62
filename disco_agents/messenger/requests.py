"""Request and reply. A request is repeated until it is answered, and acts once all the same.

For that its reply is kept for a while. One that only reads may as well run twice, so its reply is not.
"""

import asyncio
import heapq
import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel
from pydantic_core import to_json

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.identity import nonce_of
from disco_agents.messenger.quota import Quota
from disco_agents.messenger.scheduling import low_priority
from disco_agents.messenger.transport import Transport
from disco_agents.schemas.bus import MAX_TIMEOUT, Envelope, Reply, Request

log = logging.getLogger(__name__)
M = TypeVar("M", bound=BaseModel)
Handler = Callable[[M], Awaitable[BaseModel]]

requester: ContextVar[str] = ContextVar("requester")
"""In a handler: the area that asked."""

MAX_CALLS = 1024
"""At once: of this node, with as many reads again; and of each name from each area that it serves."""
_MAX_REMEMBERED = 2**16
_MAX_BYTES = 64 * 2**20
_STRAGGLER_TIME = 30.0
_ATTEMPTS = 10
_LONGEST_NAME = 255
_READ_SHARE = 0.5
_READ_BURST = 8.0
_LONGEST_ERROR = 1000

_Call = tuple[str, str, int]
"""The area, its life, and its number for the request."""


class BusyError(BusError):
    """The request was over a limit, and did not act."""


class _Service(NamedTuple):
    model: type[BaseModel]
    handler: Handler[Any]
    read_only: bool


class _Quotas:
    """Each name has its own, so that no kind of request can use up the room of another."""

    def __init__(self) -> None:
        self.running = Quota(MAX_CALLS, _MAX_BYTES)
        self.remembered = Quota(_MAX_REMEMBERED, _MAX_BYTES)


class Requests:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._area = transport.config.area
        self._handlers: dict[str, _Service] = {}
        self._calls = itertools.count()
        self._waiting: dict[int, asyncio.Future[Reply]] = {}
        self._calls_by_kind = Counter[bool]()
        """Of those that wait, by whether they only read."""
        self._read_debts: dict[str, float] = {}
        """By area: when what we have read from it will have been paid for."""
        self._repeated: set[int] = set()
        self._served: dict[_Call, bytes] = {}
        """The replies, each empty while its handler runs."""
        self._expiries: list[tuple[float, _Call, Quota]] = []
        self._quotas = defaultdict[str | None, _Quotas](_Quotas)
        """None stands for all the names that nothing serves."""
        self._tasks: dict[asyncio.Task[None], None] = {}

    def serve(
        self, name: str, model: type[M], handler: Handler[M], read_only: bool = False
    ) -> Callable[[], None]:
        if name in self._handlers:
            raise BusError(f"requests named {name!r} are served already. Choose another name")
        entry = self._handlers[name] = _Service(model, handler, read_only)

        def cancel() -> None:
            if self._handlers.get(name) is entry:
                del self._handlers[name]

        return cancel

    async def request(self, area: str, name: str, body: BaseModel, model: type[M], timeout: float) -> M:
        if not 0 < timeout <= MAX_TIMEOUT or len(name) > _LONGEST_NAME:
            raise BusError(f"give a time-out of up to {MAX_TIMEOUT:g} s and a name of up to {_LONGEST_NAME}")
        read_only = self._is_read_only(name)
        if self._calls_by_kind[read_only] >= MAX_CALLS:
            self._transport.counters["bus_requests_refused"] += 1
            raise BusyError(f"{MAX_CALLS} requests are waiting for replies already. Make fewer at once")
        self._calls_by_kind[read_only] += 1
        try:
            if read_only:
                await self._wait_to_read(area, timeout)
            reply = await self._exchange(area, name, body, timeout)
        finally:
            self._calls_by_kind[read_only] -= 1
        encoded = to_json(reply.body)
        if read_only and area != self._area:
            self._charge_read(area, len(encoded), timeout)
        if reply.error is not None:
            failure = BusyError if reply.busy else BusError
            raise failure(f"{name!r} to area {area} failed: {reply.error[:_LONGEST_ERROR]}")
        try:
            return wire.parse_json(model, encoded)
        except wire.MalformedError as malformed:
            raise BusError(f"area {area}'s reply to {name!r} is {malformed}") from None

    def _is_read_only(self, name: str) -> bool:
        return name in self._handlers and self._handlers[name].read_only

    def _charge_read(self, area: str, size: int, timeout: float) -> None:
        """A node of an earlier release keeps these replies too, in the same room as those to our changes."""
        share = max(size / _MAX_BYTES, 1 / _MAX_REMEMBERED) / _READ_SHARE
        since = max(self._read_debts.get(area, 0.0), asyncio.get_running_loop().time())
        self._read_debts[area] = since + share * (timeout + _STRAGGLER_TIME)

    async def _wait_to_read(self, area: str, timeout: float) -> None:
        wait = self._read_debts.get(area, 0.0) - _READ_BURST - asyncio.get_running_loop().time()
        if wait > timeout:
            self._transport.counters["bus_requests_refused"] += 1
            raise BusyError(f"this node reads too much from area {area}. Try again in {wait:.0f} s")
        if wait > 0:
            await asyncio.sleep(wait)

    async def _exchange(self, area: str, name: str, body: BaseModel, timeout: float) -> Reply:
        if not self._transport.running:
            raise BusError("the messenger is not running. Start it first")
        call = next(self._calls)
        encoded = wire.splice({"call": call, "name": name, "timeout": timeout}, "body", wire.dump(body))
        answer: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self._waiting[call] = answer
        try:
            for _ in range(_ATTEMPTS):
                if area == self._area:
                    self._serve(area, self._transport.identity.nonce, wire.parse_json(Request, encoded))
                else:
                    self._transport.send_to(area, "request", encoded)
                await asyncio.wait([answer], timeout=timeout / _ATTEMPTS)
                if answer.done():
                    return answer.result()
                self._repeated.add(call)
            raise TimeoutError(f"area {area} did not answer {name!r} within {timeout:g} s")
        finally:
            del self._waiting[call]
            self._repeated.discard(call)

    def on_request(self, envelope: Envelope) -> None:
        self._serve(envelope.area, nonce_of(envelope.epoch), wire.body_of(envelope, Request))

    def on_reply(self, envelope: Envelope) -> None:
        self._resolve(wire.body_of(envelope, Reply))

    def tick(self) -> None:
        now = asyncio.get_running_loop().time()
        while self._expiries and self._expiries[0][0] < now:
            _, call, remembered = heapq.heappop(self._expiries)
            remembered.add(call[0], -1, -len(self._served.pop(call)))
        self._read_debts = {area: until for area, until in self._read_debts.items() if until > now}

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
        name, asked = request.name, to_json(request.body)
        quotas, read_only = self._quotas[name if name in self._handlers else None], self._is_read_only(name)
        # To make room by forgetting an answer early could act twice.
        if quotas.running.allows(area, 1, len(asked)) and quotas.remembered.allows(area, 1, 0):
            quotas.running.add(area, 1, len(asked))
            quotas.remembered.add(area, 1, 0)
            self._served[call] = b""
            answer = partial(self._answer, call, name, asked, request.timeout, quotas, read_only)
            task = asyncio.create_task(low_priority(name, answer) if read_only else answer())
            self._tasks[task] = None
            task.add_done_callback(self._tasks.pop)
        else:
            self._transport.trust.refuse(
                "bus_requests_refused",
                f"Area {area} makes too many requests named {name!r}, and some are refused. "
                "Have its agent make fewer, or serve them with `read_only=True` if they change nothing.",
            )
            error = "it has too many requests. Make fewer, or try again later"
            self._reply(area, wire.dump(Reply(caller=caller, call=request.call, error=error, busy=True)))

    async def _answer(
        self, call: _Call, name: str, asked: bytes, timeout: float, quotas: _Quotas, read_only: bool
    ) -> None:
        area, caller, number = call
        expires = asyncio.get_running_loop().time() + timeout + _STRAGGLER_TIME
        head: dict[str, Any] = {"caller": caller, "call": number}
        body = b"null"
        requester.set(area)
        try:
            if name not in self._handlers:
                raise BusError("nothing there serves it. Check that its agent runs in that area")
            model, handler, _ = self._handlers[name]
            async with asyncio.timeout_at(expires):
                body = wire.dump(await handler(wire.parse_json(model, asked)))
        except (BusError, wire.MalformedError) as error:
            head["error"] = str(error)[:_LONGEST_ERROR]
        except (Exception, asyncio.CancelledError) as error:
            # Its text is not meant for other areas.
            head["error"] = f"the handler ended with {type(error).__name__}. See that node's log"
            if self._transport.running:
                log.exception("the handler of request %r failed", name)
        reply = wire.splice(head, "body", body)
        quotas.running.add(area, -1, -len(asked))
        if read_only:
            del self._served[call]
            quotas.remembered.add(area, -1, 0)
        else:
            self._served[call] = reply
            quotas.remembered.add(area, 0, len(reply))
            heapq.heappush(self._expiries, (expires, call, quotas.remembered))
        self._reply(area, reply)

    def _reply(self, area: str, encoded: bytes) -> None:
        if area == self._area:
            self._resolve(wire.parse_json(Reply, encoded))
        else:
            self._transport.send_to(area, "reply", encoded)
