"""`disco forget`: take what is gone for good out of a node's reports."""

import json

import typer

from disco_agents.cli.client import ApiOption, JsonOption, call
from disco_agents.cli.drain import PortArgument, SwitchArgument

app = typer.Typer(help="Take what is gone for good out of the reports.", no_args_is_help=True)


@app.command(help="A disconnected switch, with its links and hosts. It can connect again at any time.")
def switch(switch: SwitchArgument, api: ApiOption = None, as_json: JsonOption = False) -> None:
    remaining = call(api, "DELETE", f"/v1/switches/{switch}")
    print(json.dumps(remaining, indent=2) if as_json else f"Switch {switch} is forgotten.")


@app.command(help="A failed link, so that `disco doctor` no longer misses what lay behind it.")
def link(
    switch: SwitchArgument, port: PortArgument, api: ApiOption = None, as_json: JsonOption = False
) -> None:
    status = call(api, "DELETE", f"/v1/links/{switch}/{port}")
    print(
        json.dumps(status, indent=2) if as_json else f"The link at switch {switch} port {port} is forgotten."
    )
