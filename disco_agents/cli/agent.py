"""`disco agent`: start a plug-in's package, and load it into a running node."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from disco_agents.cli.client import ApiOption, JsonOption, call
from disco_agents.cli.errors import UserError

app = typer.Typer(help="Write plug-in agents, and load them into a running node.", no_args_is_help=True)

NameArgument = Annotated[str, typer.Argument(help="The name of the agent's entry point.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A setting, its value as in YAML. May be repeated."),
]

_FILES = {
    "pyproject.toml": "pyproject.toml",
    "README.md": "README.md",
    "agent.py": "src/{module}/__init__.py",
    "test_agent.py": "tests/test_{module}.py",
}


@app.command()
def new(name: Annotated[str, typer.Argument(help="Letters, digits, `-` and `_`.")]) -> None:
    """Write an installable plug-in package, with a test, to ./NAME."""
    from importlib.metadata import distribution
    from importlib.resources import files
    from string import Template

    if not re.fullmatch(r"[A-Za-z]([A-Za-z0-9_-]{0,61}[A-Za-z0-9])?", name):
        raise UserError(
            "That is not a valid name. Use up to 63 letters, digits, `-` and `_`, as in `link-watch`.", 2
        )
    if name in distribution("disco-agents").entry_points.select(group="disco_agents.agents").names:
        raise UserError(f"A built-in agent is named {name}. Choose another name.", 2)
    words = re.split(r"[-_]+", name.lower())
    module, root = "_".join(["disco_agent", *words]), Path(name)
    values = {"name": name, "module": module, "agent": "".join(map(str.capitalize, words)) + "Agent"}
    try:
        if root.exists() and (not root.is_dir() or any(root.iterdir())):
            raise UserError(f"./{name} exists already. Remove it, or choose another name.", 2)
        for template, target in _FILES.items():
            text = (files(__package__) / "templates" / f"{template}.in").read_text(encoding="utf-8")
            path = root / target.format(module=module)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(Template(text).substitute(values), encoding="utf-8")
    except OSError as error:
        raise UserError(f"Cannot write ./{name}: {error.strerror}. Use a directory of your own.") from None
    print(f"Wrote ./{name}. The agent is in {name}/src/{module}/__init__.py. Next:\n")
    print(f"  pip install -e './{name}[test]'\n  pytest {name}\n  disco agent load {name}")


@app.command()
def load(
    name: NameArgument, settings: SetOption = None, api: ApiOption = None, as_json: JsonOption = False
) -> None:
    """Start an installed plug-in. To keep it over a restart, list it under `plugins`."""
    _change(api, "PUT", name, _body(settings), "runs", as_json)


@app.command()
def reload(
    name: NameArgument, settings: SetOption = None, api: ApiOption = None, as_json: JsonOption = False
) -> None:
    """Restart a plug-in with its code as it is on disk now."""
    _change(api, "POST", name, _body(settings), "runs again", as_json)


@app.command()
def unload(name: NameArgument, api: ApiOption = None, as_json: JsonOption = False) -> None:
    """Stop a plug-in, and withdraw its records, drop rules, routes and metrics."""
    _change(api, "DELETE", name, None, "is unloaded", as_json)


def _change(api: str | None, method: str, name: str, body: Any, done: str, as_json: bool) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
        raise UserError("That is not an agent's name. Give the name of its entry point, not a path.", 2)
    view = call(api, method, f"/v1/agents/{name}", body=body)
    print(json.dumps(view, indent=2) if as_json else f"The agent {name} {done}.")


def _body(settings: list[str] | None) -> dict[str, Any]:
    import yaml

    values = {}
    for setting in settings or ():
        key, equals, text = setting.partition("=")
        if not (key and equals):
            raise UserError("A setting lacks its key or its `=`. Write --set KEY=VALUE.", 2)
        try:
            # As in a configuration file, scalars stay text until the agent's model converts them.
            values[key] = yaml.load(text, yaml.BaseLoader) if text.startswith(("[", "{")) else text
        except yaml.YAMLError:
            raise UserError(f"The value of `{key}` is not valid YAML. Close each [ and {{.", 2) from None
    return {"settings": values}
