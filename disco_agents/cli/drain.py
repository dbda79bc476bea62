"""`disco drain` and `disco undrain`: move traffic off a link or a switch, or the lead off an instance."""

import json
from typing import Annotated

import typer

from disco_agents.cli.client import ApiOption, JsonOption, call

SwitchArgument = Annotated[str, typer.Argument(help="The datapath id, as in `disco show switches`.")]
PortArgument = Annotated[int, typer.Argument(help="The port at this area's end of the link.")]


def _commands(method: str, done: str, summary: str) -> typer.Typer:
    app = typer.Typer(help=summary, no_args_is_help=True)

    def change(path: str, what: str, api: str | None, as_json: bool) -> None:
        drains = call(api, method, f"/v1/drains/{path}")
        print(json.dumps(drains, indent=2) if as_json else f"{what} is {done}.")

    @app.command(help="One link.")
    def link(
        switch: SwitchArgument, port: PortArgument, api: ApiOption = None, as_json: JsonOption = False
    ) -> None:
        change(f"{switch}/{port}", f"The link at switch {switch} port {port}", api, as_json)

    @app.command(help="All links of a switch. Its own hosts stay reachable.")
    def switch(switch: SwitchArgument, api: ApiOption = None, as_json: JsonOption = False) -> None:
        change(switch, f"Switch {switch}", api, as_json)

    @app.command(help="The instance that --api names. While drained, it leads only if no other can.")
    def instance(api: ApiOption = None, as_json: JsonOption = False) -> None:
        status = call(api, method, "/v1/instance/drain")
        text = (
            f"Instance {status['instance']} is {done}. The leader is {status['leader'] or 'not known yet'}."
        )
        print(json.dumps(status, indent=2) if as_json else text)

    return app


drain = _commands("PUT", "drained", "Move traffic away, without loss, where there is another way.")
undrain = _commands("DELETE", "in use again", "Undo a drain.")
