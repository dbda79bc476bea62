"""Server-sent events."""

from collections.abc import AsyncIterator

from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from disco_agents.api.errors import failure

MAX_STREAMS = 16


def message(event: str, data: str, number: int | None = None) -> str:
    """`data` is JSON on one line."""
    return ("" if number is None else f"id: {number}\n") + f"event: {event}\ndata: {data}\n\n"


class EventStream(StreamingResponse):
    """Nothing is queued for a client: its messages are made as fast as it reads them."""

    media_type = "text/event-stream"

    def __init__(self, messages: AsyncIterator[str], others: set["EventStream"], status_code: int = 200):
        super().__init__(messages, status_code, {"X-Accel-Buffering": "no"})
        self._open = others

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if len(self._open) >= MAX_STREAMS:
            refusal = f"{MAX_STREAMS} streams and pages are open already. Close one."
            await failure(429, refusal, {"Retry-After": "5"})(scope, receive, send)
            return
        self._open.add(self)
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._open.discard(self)
