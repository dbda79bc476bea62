"""`disco trace`."""

import json
from typing import Annotated

import typer

from disco_agents.cli.client import ApiOption, JsonOption, get
from disco_agents.cli.tables import plain, print_table


def trace(
    src: Annotated[str, typer.Argument(help="The sender's IP or MAC address.")],
    dst: Annotated[str, typer.Argument(help="The receiver's IP or MAC address.")],
    without: Annotated[
        str | None, typer.Option(metavar="AREA/SWITCH:PORT", help="Show the detour if this link fails.")
    ] = None,
    api: ApiOption = None,
    as_json: JsonOption = False,
) -> None:
    """Follow a frame through the installed rules, across areas. Exits with 1 if it is lost."""
    found = get(api, "/v1/trace", src=src, dst=dst, **({"without": without} if without else {}))
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        keys = ("area", "switch", "in_port", "out_port", "reason")
        if rows := [["-" if hop[key] is None else str(hop[key]) for key in keys] for hop in found["hops"]]:
            print_table(("AREA", "SWITCH", "IN", "OUT", "REASON"), rows)
        if found["delivered"]:
            print(plain(f"Delivered to {found['dst']}."))
        else:
            lost = found["lost"]
            place = f" in area {lost['area']}" if lost["area"] else ""
            place += "" if lost["switch"] is None else f" at switch {lost['switch']}"
            print(plain(f"Lost{place}: {lost['reason']}."))
    raise typer.Exit(0 if found["delivered"] else 1)
