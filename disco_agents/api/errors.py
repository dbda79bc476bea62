"""Every answer that is not a success has one shape."""

import json
from collections.abc import Mapping

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from disco_agents.network.store import StoreError


class Failure(BaseModel):
    """The body of every response that is not a success."""

    error: str


def failure(status: int, text: str, headers: Mapping[str, str] | None = None) -> Response:
    """In ASCII, because the text may quote input that is not valid Unicode."""
    return Response(json.dumps({"error": text}), status, headers, "application/json")


def add_error_handlers(app: FastAPI) -> None:
    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> Response:
        return failure(error.status_code, str(error.detail), error.headers)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> Response:
        # FastAPI parses a body only if it is declared as JSON.
        if isinstance(error.body, bytes) and any(each["loc"][0] == "body" for each in error.errors()):
            stated = request.headers.get("content-type", "missing")[:100]
            remedy = "Send the header `Content-Type: application/json`."
            return failure(400, f"The body must be JSON, but its Content-Type is {stated}. {remedy}")
        problems = (
            f"{[key for key in problem['loc'] if isinstance(key, str)][-1]}: "
            + problem["msg"].removeprefix("Value error, ")
            for problem in error.errors()[:10]
        )
        return failure(400, "; ".join(problems))

    @app.exception_handler(StoreError)
    async def unstored(request: Request, error: StoreError) -> Response:
        return failure(507, str(error))

    @app.exception_handler(Exception)
    async def crashed(request: Request, error: Exception) -> Response:
        return failure(500, "The node could not answer. Its log has the cause.")
