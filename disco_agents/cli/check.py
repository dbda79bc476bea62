"""`disco check`: validates a configuration and prints what a node would use."""

import json
from pathlib import Path
from typing import Annotated

import typer

from disco_agents.cli.client import JsonOption


def check(
    config: Annotated[Path, typer.Argument(help="The node's YAML file.")], as_json: JsonOption = False
) -> None:
    """Validate a configuration and print it with defaults filled in and secrets masked."""
    import yaml

    from disco_agents.schemas.config import load_config

    effective = load_config(config).model_dump(mode="json")
    if as_json:
        print(json.dumps(effective, indent=2))
    else:
        print(yaml.safe_dump(effective, sort_keys=False, allow_unicode=True), end="")
