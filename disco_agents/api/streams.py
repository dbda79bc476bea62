"""Answers that are sent as fast as their client reads them: long lists, and server-sent events."""

from collections.abc import AsyncIterator, Iterable

from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from disco_agents.api.errors import failure
from disco_agents.messenger.scheduling import low_priority, sliced

MAX_STREAMS = 16
"""Of each kind, so that programs cannot lock the page out."""
_CHUNK = 64 * 1024


class _Stream(StreamingResponse):
    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._path = scope["path"]
        await super().__call__(scope, receive, send)

    async def stream_response(self, send: Send) -> None:
        # Starlette runs this in a task of its own, which the request's priority does not reach.
        await low_priority(self._path, super().stream_response, send)


async def json_chunks(rows: Iterable[bytes]) -> list[bytes]:
    """The list of these rows, each of which is JSON."""
    chunks, chunk, separator = [], bytearray(b"["), b""
    async for row in sliced(rows):
        chunk += separator + row
        separator = b","
        if len(chunk) >= _CHUNK:
            chunks.append(bytes(chunk))
            chunk.clear()
    return [*chunks, bytes(chunk + b"]")]


def json_response(chunks: list[bytes], head: Response) -> Response:
    """With the status and headers of `head`. Sent in one piece, it would be copied for each slow client."""
    length = {"Content-Length": str(sum(map(len, chunks)))}
    answer = _Stream(sliced(chunks), head.status_code or 200, length, "application/json")
    answer.raw_headers += head.raw_headers
    return answer


def message(event: str, data: str, number: int | None = None) -> str:
    """`data` is JSON on one line."""
    return ("" if number is None else f"id: {number}\n") + f"event: {event}\ndata: {data}\n\n"


class EventStream(_Stream):
    media_type = "text/event-stream"

    def __init__(self, messages: AsyncIterator[str], others: set["EventStream"], status_code: int = 200):
        super().__init__(messages, status_code, {"X-Accel-Buffering": "no"})
        self._open = others

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if len(self._open) >= MAX_STREAMS:
            refusal = f"{MAX_STREAMS} clients follow {scope['path']} already. Close one."
            await failure(429, refusal, {"Retry-After": "5"})(scope, receive, send)
            return
        self._open.add(self)
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._open.discard(self)
