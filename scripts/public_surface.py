"""Adds today's public names to a list that only grows. Usage: public_surface.py FILE

A line is a Python name with a parameter, a command with an option, a key of a file, a route, or a field of
the API's bodies. The bus has its own documents, which wire_contract.py writes.
"""

import asyncio
import dataclasses
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import typer
from pydantic import BaseModel

import disco_agents
from disco_agents.api.live import Live, add_live_routes
from disco_agents.api.routes import create_app
from disco_agents.cli.main import app
from disco_agents.cli.show import Report
from disco_agents.messenger.access import NodeAccess
from disco_agents.messenger.replicated import RecordSet
from disco_agents.node import Node
from disco_agents.osken import Handle
from disco_agents.schemas.lab import LabFile
from disco_agents.testing import SimulatedNetwork

FOR_BUILT_IN_AGENTS = {"Agent.own", "Agent.follow"}


def parameters(name: str, function: Any) -> Iterator[str]:
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self":
            position = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({position}{parameter.name})"


def python_names() -> Iterator[str]:
    named = {name: getattr(disco_agents, name) for name in disco_agents.__all__}
    named |= {"Agent.node": NodeAccess, "Replicated()": RecordSet}
    named |= {"osken.Handle": Handle, "testing.SimulatedNetwork": SimulatedNetwork}
    for name, thing in named.items():
        if inspect.isfunction(thing):
            yield from parameters(name, thing)
            continue
        yield name
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        for member, method in vars(thing).items():
            full = f"{name}.{member}"
            if inspect.isfunction(method) and member[0] != "_" and full not in FOR_BUILT_IN_AGENTS:
                yield from parameters(full, method)


def commands(name: str, command: Any) -> Iterator[str]:
    yield name
    for parameter in command.params:
        flags = (*parameter.opts, *parameter.secondary_opts)
        yield from (f"{name} {flag}" for flag in flags if flag.startswith("-"))
    for word, below in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {word}", below)


def keys(annotation: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items() if annotation not in above else ():
            key = f"{path}{field.alias or name}"
            yield key
            yield from keys(field.annotation, f"{key}.", (*above, annotation))
    else:
        for inner in get_args(annotation):
            yield from keys(inner, path, above)


async def openapi() -> dict[str, Any]:
    node = Node(disco_agents.Config(area="a", secret="any text", messenger={"driver": "memory"}))
    api = create_app(node)
    add_live_routes(api, node, Live(node, simulated=False))
    return api.openapi()


def routes() -> Iterator[str]:
    document = asyncio.run(openapi())

    def fields(schema: Any, path: str) -> Iterator[str]:
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        for name, inner in schema.get("properties", {}).items():
            yield f"{path}{name}"
            yield from fields(inner, f"{path}{name}.")
        for inner in [*schema.get("anyOf", ()), *filter(None, [schema.get("items")])]:
            yield from fields(inner, path)

    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            yield route
            asked = operation.get("parameters", ())
            yield from (f"{route} ?{each['name']}" for each in asked if each["in"] == "query")
            answers = [body for status, body in operation["responses"].items() if status.startswith("2")]
            for verb, bodies in (("takes", [operation.get("requestBody", {})]), ("gives", answers)):
                for content in (each for body in bodies for each in body.get("content", {}).values()):
                    yield from fields(content.get("schema", {}), f"{route} {verb} ")


def surface() -> set[str]:
    kinds = {
        "python": python_names(),
        "command": [
            *commands("disco", typer.main.get_command(app)),
            *(f"disco show {each}" for each in Report),
        ],
        "configuration": keys(disco_agents.Config),
        "lab-file": keys(LabFile),
        "api": routes(),
    }
    return {f"{kind} {name}" for kind, names in kinds.items() for name in names}


if __name__ == "__main__":
    file = Path(sys.argv[1])
    listed = file.read_text().splitlines() if file.exists() else []
    file.write_text("".join(f"{line}\n" for line in sorted({*listed, *surface()})))
