"""`disco reserve`: bandwidth between two hosts."""

import json
import sys
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any
from urllib.parse import quote

import typer

from disco_agents.cli.client import ApiOption, JsonOption, call
from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import plain, print_table

app = typer.Typer(help="Reserve bandwidth between two hosts.", no_args_is_help=True)

_PATH = "/v1/reservations"
_NONE = "none"

Id = Annotated[str, typer.Argument(metavar="ID", help="As in `disco show reservations`.")]
_BANDWIDTH = typer.Option(metavar="RATE", help="Of Ethernet frames, such as 10M.")
Priority = Annotated[int | None, typer.Option(help="0 (the default) to 7. Higher wins.")]
Bound = Annotated[str | None, typer.Option(metavar="DURATION", help="One way, such as 20ms.")]
AvoidAreas = Annotated[list[str] | None, typer.Option(metavar="AREA", help="May be repeated.")]
AvoidLinks = Annotated[list[str] | None, typer.Option(metavar="AREA/SWITCH:PORT", help="May be repeated.")]
Until = Annotated[
    str | None, typer.Option(metavar="END", help="A time such as 2030-01-31T18:00, or a duration such as 2h.")
]


@app.command()
def add(
    src: Annotated[str, typer.Argument(help="The sender's IP or MAC address.")],
    dst: Annotated[str, typer.Argument(help="The receiver's.")],
    bandwidth: Annotated[str, _BANDWIDTH],
    priority: Priority = None,
    max_latency: Bound = None,
    two_way: Annotated[bool, typer.Option("--two-way", help="Reserve as much from DST to SRC.")] = False,
    protocol: Annotated[str | None, typer.Option(help="Only tcp, udp or icmp.")] = None,
    src_port: Annotated[int | None, typer.Option(help="Only this port at SRC.")] = None,
    dst_port: Annotated[int | None, typer.Option(help="Only this port at DST.")] = None,
    avoid_area: AvoidAreas = None,
    avoid_link: AvoidLinks = None,
    until: Until = None,
    key: Annotated[
        str | None, typer.Option(help="Any text. Repeating the command then adds no second one.")
    ] = None,
    api: ApiOption = None,
    as_json: JsonOption = False,
) -> None:
    """Make a reservation. A refusal exits with 1."""
    body = _terms(bandwidth, priority, max_latency, avoid_area, avoid_link, until)
    body |= {"src": src, "dst": dst, "two_way": two_way, "protocol": protocol, "key": key}
    body |= {"src_port": src_port, "dst_port": dst_port}
    _print(call(api, "POST", _PATH, body=body), as_json)


@app.command()
def update(
    name: Id,
    bandwidth: Annotated[str | None, _BANDWIDTH] = None,
    priority: Priority = None,
    max_latency: Bound = None,
    avoid_area: AvoidAreas = None,
    avoid_link: AvoidLinks = None,
    until: Until = None,
    api: ApiOption = None,
    as_json: JsonOption = False,
) -> None:
    """Change a reservation, or leave it as it is. `none` removes a bound, an end or what is avoided."""
    body = _terms(bandwidth, priority, max_latency, avoid_area, avoid_link, until)
    _print(call(api, "PATCH", f"{_PATH}/{quote(name, safe='')}", body=body), as_json)


@app.command()
def delete(name: Id, api: ApiOption = None, as_json: JsonOption = False) -> None:
    """End a reservation."""
    view = call(api, "DELETE", f"{_PATH}/{quote(name, safe='')}")
    print(json.dumps(view, indent=2) if as_json else f"{plain(view['id'])} is deleted.")


def print_reservations(views: list[dict[str, Any]]) -> None:
    headers = "ID", "FROM", "TO", "BANDWIDTH", "PRIORITY", "STATE", "PATH", "LATENCY", "NOTE"
    print_table(headers, map(_row, views))


def _row(view: dict[str, Any]) -> list[str]:
    from disco_agents.schemas.units import rate_text

    ends = [
        view[end] + (f" port {view[f'{end}_port']}" if view[f"{end}_port"] else "") for end in ("src", "dst")
    ]
    amount = rate_text(view["bandwidth"]), view["protocol"], view["two_way"] and "both ways"
    state = view["state"] + (", not enforced" if view["state"] == "active" and not view["enforced"] else "")
    latency = "-" if view["latency"] is None else f"{view['latency'] * 1000:.1f} ms"
    note = " ".join([view["history"][-1]["reason"] + ".", *view["warnings"]])
    path = " ".join(view["path"]) or "-"
    return [
        view["id"],
        *ends,
        " ".join(filter(None, amount)),
        str(view["priority"]),
        state,
        path,
        latency,
        note,
    ]


def _terms(
    bandwidth: str | None,
    priority: int | None,
    bound: str | None,
    areas: list[str] | None,
    links: list[str] | None,
    until: str | None,
) -> dict[str, Any]:
    given = {"bandwidth": bandwidth, "priority": priority, "max_latency": bound, "until": _end(until)}
    terms: dict[str, Any] = {
        key: None if value == _NONE else value for key, value in given.items() if value is not None
    }
    for key, names in (("avoid_areas", areas), ("avoid_links", links)):
        if names:
            terms[key] = [name for name in names if name != _NONE]
    return terms


def _end(text: str | None) -> str | None:
    from disco_agents.schemas.units import parse_duration

    if text is None or text == _NONE:
        return text
    try:
        try:
            return (datetime.now(UTC) + timedelta(seconds=parse_duration(text))).isoformat()
        except ValueError:
            return datetime.fromisoformat(text).astimezone().isoformat()
    except (ValueError, OverflowError):
        raise UserError("--until: not a time or a duration. Write 2030-01-31T18:00 or 2h.", 2) from None


def _print(view: dict[str, Any], as_json: bool) -> None:
    from disco_agents.schemas.units import rate_text

    latency = "" if view["latency"] is None else f", {view['latency'] * 1000:.1f} ms"
    line = (
        f"{view['id']} is {view['state']}: {rate_text(view['bandwidth'])} from {view['src']} to {view['dst']}"
        f"{' and back' if view['two_way'] else ''}, by {', '.join(view['path']) or 'no path'}{latency}"
    )
    print(json.dumps(view, indent=2) if as_json else plain(line))
    for warning in view["warnings"]:
        print(f"warning: {plain(warning)}", file=sys.stderr)
