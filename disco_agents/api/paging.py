"""`filter`, `limit` and `offset` for lists. The answer stays a plain list; headers say what else there is."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, get_args
from urllib.parse import urlencode

from fastapi import Depends, HTTPException, Query, Request, Response
from pydantic import BaseModel

from disco_agents.api.streams import json_chunks, json_response
from disco_agents.messenger.scheduling import SharedReads, sliced
from disco_agents.network.rows import Rows
from disco_agents.schemas.filters import MOST_FILTERS, Filter


@dataclass
class _Page:
    request: Request
    response: Response
    filters: list[Filter]
    limit: int | None
    offset: int

    async def answer(self, views: Iterable[BaseModel]) -> Response:
        """Clients that ask alike share the work. The route names the rows' model in its `response_model`."""
        path, by_path = self.request.scope["path"], self.request.app.state.lists
        query = [("limit", self.limit), *(("filter", "=".join(each)) for each in self.filters)]
        reads = by_path.setdefault(self.request.scope["route"].path, SharedReads(path))
        total, chunks = await reads.run(partial(self._encode, views), (path, self.offset, *query))
        self.response.headers["X-Total-Count"] = str(total)
        if self.limit and (end := self.offset + self.limit) < total:
            self.response.headers["Link"] = f'<{path}?{urlencode([*query, ("offset", end)])}>; rel="next"'
        return json_response(chunks, self.response)

    async def _encode(self, views: Iterable[BaseModel]) -> tuple[int, list[bytes]]:
        rows = views if isinstance(views, Rows) else Rows(views, lambda view: view)
        items = await self._matching(rows)
        chosen = map(rows.view, items[self.offset :][: self.limit])
        return len(items), await json_chunks(view.model_dump_json().encode() for view in chosen)

    async def _matching(self, rows: Rows[BaseModel]) -> Sequence[Any]:
        fields = {each.field for each in self.filters}

        def matches(item: object) -> bool:
            row = rows.view(item).model_dump(mode="json", include=fields)
            return all(each.matches(row) for each in self.filters)

        if not fields and isinstance(rows.items, Sequence):
            return rows.items
        return [item async for item in sliced(rows.items) if not fields or matches(item)]


async def _page(
    request: Request,
    response: Response,
    filter: Annotated[
        list[str],
        Query(max_length=MOST_FILTERS, description="FIELD=VALUE, where `*` is any text. All must match."),
    ] = [],  # noqa: B006 - FastAPI copies it.
    limit: Annotated[int | None, Query(ge=1, description="At most this many rows. Default: all.")] = None,
    offset: Annotated[int, Query(ge=0, description="How many rows to skip.")] = 0,
) -> _Page:
    try:
        filters = list(map(Filter.parse, filter))
    except ValueError as error:
        raise HTTPException(400, str(error)) from None
    for field, _ in filters:
        (model,) = get_args(request.scope["route"].response_model)
        if field not in model.model_fields:
            known = ", ".join(model.model_fields)
            raise HTTPException(400, f"This list has no field `{field}`. Filter by one of: {known}.")
    return _Page(request, response, filters, limit, offset)


Page = Annotated[_Page, Depends(_page)]
