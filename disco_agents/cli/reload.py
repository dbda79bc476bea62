"""`disco reload`."""

import json
from typing import Annotated, Any

import typer

from disco_agents.cli.client import ApiOption, JsonOption, call
from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import plain


def reload(
    api: ApiOption = None,
    pid: Annotated[
        int | None,
        typer.Option(min=1, max=2**31 - 1, help="Ask this process instead of the API. It needs no token."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Have a running node read its configuration file again, as SIGHUP does. A bad file changes nothing."""
    outcome = _ask_process(pid) if pid else call(api, "POST", "/v1/reload")
    if as_json:
        print(json.dumps(outcome, indent=2))
        return
    applied, waiting = (plain(", ".join(outcome[key])) for key in ("applied", "needs_restart"))
    print(f"Applied: {applied}." if applied else "Nothing to apply.")
    if waiting:
        print(f"Not applied until a restart: {waiting}.")


def _ask_process(pid: int) -> Any:
    from disco_agents.api.reload_socket import ask

    try:
        outcome = ask(pid)
    except (OSError, ValueError) as error:
        cause = error if isinstance(error, OSError) else "it has closed the connection"
        remedy = "Give the id of a running node, as its user or as root, in its network namespace."
        raise UserError(f"No answer from process {pid} ({cause}). {remedy}") from None
    if "error" in outcome:
        raise UserError(plain(outcome["error"]), outcome["status"])
    return outcome
