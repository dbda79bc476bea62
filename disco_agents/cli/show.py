"""`disco show`: what a running node knows."""

import json
import os
from enum import StrEnum, auto
from typing import Annotated, Any

import typer

from disco_agents.cli.client import ApiOption, JsonOption, get
from disco_agents.cli.errors import UserError
from disco_agents.cli.reserve import print_reservations
from disco_agents.cli.tables import plain, print_table
from disco_agents.cli.watch import keep_showing
from disco_agents.schemas.filters import Filter


class Report(StrEnum):
    STATUS = auto()
    AREAS = auto()
    NEIGHBOURS = auto()
    SWITCHES = auto()
    LINKS = auto()
    HOSTS = auto()
    RESERVATIONS = auto()
    AGENTS = auto()
    DRAINS = auto()
    PORTS = auto()
    TRANSIT = auto()
    EVENTS = auto()
    MOVES = auto()
    THRESHOLDS = auto()
    JOURNAL = auto()


def show(
    report: Annotated[Report, typer.Argument(help="What to show.")],
    api: ApiOption = None,
    as_json: JsonOption = False,
    watch: Annotated[
        bool, typer.Option("--watch", "-w", help="Show it again whenever it changes, until Ctrl-C.")
    ] = False,
    filters: Annotated[
        list[str] | None,
        typer.Option(
            "--filter", metavar="FIELD=VALUE", help="Only the rows that match; * is any text. Repeatable."
        ),
    ] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="At most this many rows.")] = None,
    offset: Annotated[int, typer.Option(min=0, help="Skip this many rows.")] = 0,
) -> None:
    """Show what a running node knows."""
    options = {"filter": filters, "limit": limit, "offset": offset}
    query = {name: value for name, value in options.items() if value}
    if query and report is Report.STATUS:
        raise UserError(f"The status is no list. Leave out --{next(iter(query))}.", 2)
    if watch:
        keep_showing(lambda: _show(report, api, query, as_json, indent=None), redraw=not as_json)
    else:
        _show(report, api, query, as_json, indent=2)


def show_directly(arguments: list[str]) -> bool:
    """Serves the plain forms, as Typer's parser would double their time. False leaves the rest to it."""
    words, api = [word for word in arguments if word != "--json"], os.environ.get("DISCO_API")
    if len(words) == 4 and words[2] == "--api":
        words, api = words[:2], words[3]
    if len(words) != 2 or arguments[0] != "show" or words[1] not in list(Report):
        return False
    show(Report(words[1]), api, "--json" in arguments)
    return True


def _show(report: Report, api: str | None, query: dict[str, Any], as_json: bool, indent: int | None) -> None:
    try:
        filters = list(map(Filter.parse, query.get("filter", ())))
    except ValueError as error:
        raise UserError(str(error), 2) from None
    body = get(api, f"/v1/{report}", **query)
    if not _has_shape(report, body):
        raise UserError("The server that answered is not a disco node. Check --api or DISCO_API.")
    if not all(each.matches(row) for each in filters for row in body):
        raise UserError("The node runs a release that cannot filter. Upgrade it, or leave out --filter.")
    if as_json:
        print(json.dumps(body, indent=indent))
    elif report is Report.STATUS:
        _print_status(body)
    elif body and report is Report.RESERVATIONS:
        print_reservations(body)
    elif body:
        keys = [key for key in body[0] if key != "packets"]  # Too wide for a table.
        headers = [plain(key).replace("_", " ").upper() for key in keys]
        print_table(headers, ([_cell(row.get(key)) for key in keys] for row in body))
    else:
        print(f"No {report}{' match' if query else ''}.")


def _has_shape(report: Report, body: object) -> bool:
    if report is Report.STATUS:
        return isinstance(body, dict) and body.keys() >= {"uptime", "problems", "counters"}
    return isinstance(body, list) and all(isinstance(row, dict) for row in body)


def _print_status(status: dict[str, Any]) -> None:
    problems, counters = status.pop("problems"), status.pop("counters")
    status["uptime"] = f"{status['uptime']:.0f} s"
    rows = [(key.replace("_", " "), _cell(value)) for key, value in status.items()]
    rows += [("problem", problem) for problem in problems]
    rows += [("counter", f"{name} = {count}") for name, count in sorted(counters.items())]
    print_table(("", ""), rows)


def _cell(value: object) -> str:
    match value:
        case None | []:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{round(value, 3):g}"
        case list():
            return ", ".join(map(_cell, value))
        case {"area": area, "switch": switch, "port": port}:
            return f"{area}/{switch}:{port}"
    return str(value)
