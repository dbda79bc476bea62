"""`disco reload`."""

import json

from disco_agents.cli.client import ApiOption, JsonOption, call
from disco_agents.cli.tables import plain


def reload(api: ApiOption = None, as_json: JsonOption = False) -> None:
    """Have a running node read its configuration file again, as SIGHUP does. A bad file changes nothing."""
    outcome = call(api, "POST", "/v1/reload")
    if as_json:
        print(json.dumps(outcome, indent=2))
        return
    applied, waiting = (plain(", ".join(outcome[key])) for key in ("applied", "needs_restart"))
    print(f"Applied: {applied}." if applied else "Nothing to apply.")
    if waiting:
        print(f"Not applied until a restart: {waiting}.")
