"""How commands talk to a running node."""

import sys
from typing import Annotated, Any

import typer

from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import plain

DEFAULT_API = "http://127.0.0.1:8080"
_CONNECT_TIMEOUT = 3.0
_ANSWER_TIMEOUT = 30.0

ApiOption = Annotated[
    str | None,
    typer.Option(
        "--api", envvar="DISCO_API", metavar="URL", help="The node's API.", show_default=DEFAULT_API
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


def get(api: str | None, path: str, **params: str) -> Any:
    """The JSON answer to a request for `path`, such as "/v1/status"."""
    return call(api, "GET", path, params)


def call(
    api: str | None, method: str, path: str, params: dict[str, str] | None = None, body: Any = None
) -> Any:
    import httpx

    base = (api or DEFAULT_API).strip().rstrip("/")
    try:
        url = httpx.URL(f"{base if '://' in base else f'http://{base}'}/{path.lstrip('/')}")
        if url.scheme not in ("http", "https") or not url.host or (url.port or 0) > 65535:
            raise httpx.InvalidURL(base)
    except httpx.InvalidURL:
        raise UserError(f"The API address is not a URL. Write one such as {DEFAULT_API}.", 2) from None
    node = f"{url.scheme}://{url.netloc.decode()}"
    remedy = "Check that the node runs, and that --api or DISCO_API matches its api.listen."
    timeout = httpx.Timeout(_ANSWER_TIMEOUT, connect=_CONNECT_TIMEOUT)
    try:
        # A proxy named in the environment is meant for the internet, and cannot reach loopback.
        response = httpx.request(method, url, params=params, json=body, timeout=timeout, trust_env=False)
    except httpx.HTTPError as error:
        raise UserError(f"No answer from {node} ({error}). {remedy}") from None
    try:
        answer = response.json()
        if warning := response.headers.get("Disco-Warning"):
            print(f"warning: {plain(warning)}", file=sys.stderr)
        if response.is_success:
            return answer
        raise UserError(answer["error"], 2 if response.status_code == httpx.codes.BAD_REQUEST else 1)
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{node} is not a disco node (HTTP {response.status_code}). {remedy}") from None
