"""Checks a plug-in's topic rules, and its settings against the model that its agent declares."""

import re
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from pydantic import BaseModel, ValidationError

from disco_agents.schemas.yaml_file import InvalidKey, did_you_mean


def check_pattern(pattern: str) -> str:
    if not all(re.fullmatch(r"[*#]|[^\s*#]+", word) for word in pattern.split(".")):
        raise ValueError("not a topic pattern. Join words by dots; `*` is one word, and `#` any number")
    return pattern


def settings_model(name: str) -> type[BaseModel] | None:
    """None for a plug-in that is broken. The node reports that, and runs without it."""
    try:
        model = entry_points(group="disco_agents.agents")[name].load().Settings
    except (Exception, SystemExit):
        return None
    return model if isinstance(model, type) and issubclass(model, BaseModel) else None


def parse_settings(model: type[BaseModel], settings: Mapping[str, Any]) -> BaseModel:
    """Raises InvalidKey, which never quotes a value: any may be a secret."""
    known = [field.alias or name for name, field in model.model_fields.items()]
    for key in () if model.model_config.get("extra") == "allow" else settings:
        if key not in known:
            remedy = did_you_mean(key, known) if known else "This agent has no settings; remove it"
            raise InvalidKey(f"unknown key. {remedy}", key)
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        first = error.errors()[0]
    if first["type"] == "missing":
        raise InvalidKey(f"required, but not set. Give `{first['loc'][-1]}` a value", *first["loc"])
    demand = re.sub(r"^\w+ should", "must", first["msg"])
    raise InvalidKey(str(first.get("ctx", {}).get("error") or f"{demand}. Change the value"), *first["loc"])
