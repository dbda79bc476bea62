"""Sends a plug-in's long list in slices, as FastAPI would have sent it in one step."""

from collections.abc import Callable
from typing import Any, get_args, get_origin

from fastapi.encoders import jsonable_encoder
from fastapi.responses import JSONResponse
from pydantic import TypeAdapter

LONG_LIST = 100


def row_encoder(returns: Any) -> Callable[[Any], bytes] | None:
    """For a route with this return annotation, or with None for none. No encoder means no list."""
    if returns in (None, list):
        return lambda row: bytes(JSONResponse(jsonable_encoder(row)).body)
    if get_origin(returns) is not list:
        return None
    adapter: TypeAdapter[Any] = TypeAdapter(*get_args(returns))
    return lambda row: adapter.dump_json(adapter.validate_python(row, from_attributes=True), by_alias=True)
