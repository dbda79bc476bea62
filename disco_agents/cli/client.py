"""How commands talk to a running node. The standard library's client loads fastest, and knows no proxy."""

import json
import os
import sys
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote, urlencode, urlsplit

import typer

from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import plain

if TYPE_CHECKING:
    from http.client import HTTPConnection

DEFAULT_API = "http://127.0.0.1:8080"
_CONNECT_TIMEOUT = 3.0
_ANSWER_TIMEOUT = 30.0
_REMEDY = "Check that the node runs, and that --api or DISCO_API matches its api.listen."

ApiOption = Annotated[
    str | None,
    typer.Option(
        "--api",
        envvar="DISCO_API",
        metavar="URL",
        help="The node's API. A token goes in DISCO_TOKEN.",
        show_default=DEFAULT_API,
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]


def get(api: str | None, path: str, **params: str) -> Any:
    """The JSON answer to a request for `path`, such as "/v1/status"."""
    return call(api, "GET", path, params)


def call(
    api: str | None, method: str, path: str, params: dict[str, str] | None = None, body: Any = None
) -> Any:
    from http.client import HTTPException
    from ssl import SSLCertVerificationError

    connection, node, prefix = _connection(api)
    target = quote(prefix + path, "/%", errors="replace")
    target += f"?{urlencode(params, doseq=True, errors='replace')}" if params else ""
    try:
        with closing(connection):
            connection.connect()
            connection.sock.settimeout(_ANSWER_TIMEOUT)
            connection.request(method, target, None if body is None else json.dumps(body), _headers())
            response = connection.getresponse()
            content = response.read()
    except SSLCertVerificationError as error:
        remedy = "Use the name in its certificate, and put its CA's file in SSL_CERT_FILE."
        raise UserError(f"{node} is not trusted ({error.verify_message}). {remedy}") from None
    except (OSError, HTTPException, UnicodeError) as error:
        raise UserError(f"No answer from {node} ({plain(str(error))}). {_REMEDY}") from None
    if warning := response.headers.get("Disco-Warning"):
        print(f"warning: {plain(warning)}", file=sys.stderr)
    try:
        answer = json.loads(content)
        if response.status < 300:
            return answer
        raise UserError(plain(str(answer["error"])), 2 if response.status == 400 else 1)
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{node} is not a disco node (HTTP {response.status}). {_REMEDY}") from None


def _connection(api: str | None) -> tuple["HTTPConnection", str, str]:
    """With the node's name for messages, which has no login, and the path that a proxy puts it under."""
    from http.client import HTTPConnection, HTTPSConnection, InvalidURL

    base = (api or DEFAULT_API).strip()
    try:
        url = urlsplit(base if "://" in base else f"http://{base}")
        kind = {"http": HTTPConnection, "https": HTTPSConnection}[url.scheme]
        port = url.port or (443 if url.scheme == "https" else 80)
        if not url.hostname:
            raise InvalidURL
        connection = kind(url.hostname, port, timeout=_CONNECT_TIMEOUT)
    except (ValueError, KeyError, InvalidURL):
        raise UserError(f"The API address is not a URL. Write one such as {DEFAULT_API}.", 2) from None
    return connection, f"{url.scheme}://{url.netloc.rpartition('@')[2]}", url.path.rstrip("/")


def _headers() -> dict[str, str]:
    token = os.environ.get("DISCO_TOKEN", "").strip()
    if not (token.isascii() and token.isprintable()):
        raise UserError("DISCO_TOKEN is not a token. Set it to the text of the node's api.token.", 2)
    return {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
