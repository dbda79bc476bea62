"""What every request passes before any route sees it: tokens, Host and Origin checks, and a size limit."""

import asyncio
import hmac
import re

from pydantic import SecretStr
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from disco_agents.api.errors import failure
from disco_agents.schemas.config_api import ApiConfig
from disco_agents.schemas.fields import Address

MAX_BODY = 64 * 1024
_BODY_TIMEOUT = 10.0
READING = ("GET", "HEAD")
_OPEN_PATHS = re.compile(r"/|/ui/\w+\.(js|css|svg)|/v1/(health|ready)")
"""They say nothing about the network."""
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^\s:/@\[\]]+))(?::\d*)?")
_ANSWER_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


async def guard(app: ASGIApp, settings: ApiConfig, scope: Scope, receive: Receive, send: Send) -> None:
    async def send_with_headers(message: Message) -> None:
        if message["type"] == "http.response.start":
            MutableHeaders(scope=message).update(_ANSWER_HEADERS)
        await send(message)

    headers = Headers(scope=scope)
    try:
        _check_browser(settings, scope, headers)
        _check_token(settings, scope, headers)
        unread = [await _read_body(receive)]
    except HTTPException as error:
        more = {"Connection": "close", **(error.headers or {})}
        await failure(error.status_code, error.detail, more)(scope, receive, send_with_headers)
        return

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    await app(scope, replay, send_with_headers)


def may_write(settings: ApiConfig, headers: Headers) -> bool:
    return not settings.has_tokens or _bears(headers, settings.token)


def _check_browser(settings: ApiConfig, scope: Scope, headers: Headers) -> None:
    host = headers.get("host", "").lower()
    # Any site can point its own name at loopback. With tokens that gains it nothing, as there is no cookie.
    if not settings.has_tokens:
        name = _HOST.fullmatch(host)
        if not (name and Address(name[1] or name[2], 0).is_loopback):
            raise HTTPException(
                403, "The Host header is not a loopback address. Use 127.0.0.1, or set api.token."
            )
    foreign = headers.get("origin", f"http://{host}").lower() not in (f"http://{host}", f"https://{host}")
    embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site") and scope["path"] != "/"
    if foreign or embedded:
        raise HTTPException(403, "Another site's page may not use this API. Open the node's own page.")


def _check_token(settings: ApiConfig, scope: Scope, headers: Headers) -> None:
    reading = scope["method"] in READING
    if may_write(settings, headers) or (reading and _OPEN_PATHS.fullmatch(scope["path"])):
        return
    if not _bears(headers, settings.read_token):
        raise HTTPException(
            401,
            "The token is missing or wrong. Set DISCO_TOKEN, or send `Authorization: Bearer TOKEN`.",
            {"WWW-Authenticate": "Bearer"},
        )
    if not reading:
        raise HTTPException(403, "This token is read-only. Use the one in api.token.")


def _bears(headers: Headers, token: SecretStr | None) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    return (
        token is not None
        and scheme.lower() == "bearer"
        and hmac.compare_digest(given.strip().encode(), token.get_secret_value().encode())
    )


async def _read_body(receive: Receive) -> Message:
    body = b""
    try:
        async with asyncio.timeout(_BODY_TIMEOUT):
            while True:
                message = await receive()
                if message["type"] != "http.request":
                    raise HTTPException(400, "The request was cut short.")
                if len(body := body + message.get("body", b"")) > MAX_BODY:
                    raise HTTPException(413, f"The body is too long. Send at most {MAX_BODY} bytes.")
                if not message.get("more_body"):
                    return {"type": "http.request", "body": body}
    except TimeoutError:
        raise HTTPException(408, f"The body did not arrive within {_BODY_TIMEOUT:g} s.") from None
