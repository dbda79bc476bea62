"""`limit` and `offset` for lists. The answer stays a plain list, and headers say what else there is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, TypeVar

from fastapi import Depends, Query, Request, Response

T = TypeVar("T")


@dataclass
class _Page:
    request: Request
    response: Response
    limit: int | None
    offset: int

    def of(self, rows: Sequence[T]) -> list[T]:
        total = len(rows)
        end = total if self.limit is None else self.offset + self.limit
        self.response.headers["X-Total-Count"] = str(total)
        if end < total:
            self.response.headers["Link"] = (
                f'<{self.request.scope["path"]}?limit={self.limit}&offset={end}>; rel="next"'
            )
        return list(rows[self.offset : end])


async def _page(
    request: Request,
    response: Response,
    limit: Annotated[int | None, Query(ge=1, description="At most this many rows. Default: all.")] = None,
    offset: Annotated[int, Query(ge=0, description="How many rows to skip.")] = 0,
) -> _Page:
    return _Page(request, response, limit, offset)


Page = Annotated[_Page, Depends(_page)]
