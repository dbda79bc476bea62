"""Reads a YAML file into a model, with errors that name line, key and remedy.

Scalars stay text until the model converts them, so `no` and `0.10` keep their spelling. Errors never
quote the file, because any part of it may be a secret.
"""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from disco_agents.schemas.text_file import ConfigError, read_text
from disco_agents.schemas.yaml_parser import QUOTE_IT, Lines, Location, Unusable, parse

__all__ = ["ConfigError", "InvalidKey", "did_you_mean", "load_model"]

Model = TypeVar("Model", bound=BaseModel)

_MAX_VALUES = 1_000_000
_SAMPLE_SIZE = 100
"""More than any section has keys."""
_SYNTAX_PROBLEMS = {
    "'\\t'": "YAML does not allow a tab here. Use spaces",
    "tab character": "YAML does not allow a tab here. Use spaces",
    "'`'": "a backtick cannot start a line or a value. Remove the code fence, or quote the value",
    "quoted scalar": "a quoted value is not closed or has a bad escape. Enclose it in single quotes",
    "alias": f"a leading * refers to an anchor, and there is none of that name. {QUOTE_IT}",
    "nesting": "values nest too deeply. Remove some brackets",
    "flow": "a { } or [ ] is malformed. Close it, put commas between items, and quote values with , ? [ or {",
    "expected ':'": "this is not `key: value`. Put a colon and a space after the key",
    "mapping values": "a colon is out of place. Line the key up with its siblings, put a space after "
    "the colon on the line above, or quote a value that holds `: `",
    "parsing a block": "the indentation or quoting is wrong. Line the key up with its siblings, or "
    "quote the value",
}
_SHAPES = {
    "model_type": "expected keys with values. Write `key: value` lines, with a space after each colon",
    "dict_type": "expected keys with values. Write `key: value` lines, with a space after each colon",
    "tuple_type": "expected a list. Write [first, second], or a `- item` on each line",
    "list_type": "expected a list. Write [first, second], or a `- item` on each line",
    "string_type": f"expected one piece of text. {QUOTE_IT}",
    "path_type": f"expected a path. {QUOTE_IT}",
    "bool_parsing": "not a yes or no. Write true or false",
}


class InvalidKey(ValueError):
    """Lets a validator of a whole section point at the key, below that section, that is at fault."""

    def __init__(self, problem: str, *location: str | int) -> None:
        super().__init__(problem)
        self.location = location


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    known = sorted(choices)
    close = get_close_matches(word[:100].lower(), known, n=1)
    return f"Did you mean `{close[0]}`? If not, remove it" if close else f"Use one of: {', '.join(known)}"


def load_model(path: Path | str, model: type[Model]) -> Model:
    """Validators find the file's directory under "directory" in their context."""
    path = Path(path)
    document = _Document(path, model)
    context = {"directory": path.absolute().parent}
    # pydantic gathers every error, which takes gigabytes for a long list of the wrong thing.
    if (sample := _sample(document.data)) != document.data:
        try:
            model.model_validate(sample, context=context)
        except ValidationError as error:
            # Our own validators may miss what the sample lacks, but a wrong shape is wrong in the whole too.
            if shapes := [details for details in error.errors() if details["type"] != "value_error"]:
                raise document.explain(shapes) from None
    try:
        return model.model_validate(document.data, context=context)
    except ValidationError as error:
        raise document.explain(error.errors(include_url=False)) from None


def _sample(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _sample(item) for key, item in islice(value.items(), _SAMPLE_SIZE)}
    return [_sample(item) for item in value[:_SAMPLE_SIZE]] if isinstance(value, list) else value


class _Document:
    def __init__(self, path: Path, model: type[BaseModel]) -> None:
        self._path = path
        self._model = model
        text = read_text(path)
        # Text copied from a web page has these, and they look exactly like the spaces that YAML needs.
        if pasted := re.search(r"^[ -]*(\w+: *)?\N{NO-BREAK SPACE}", text, re.MULTILINE):
            line = text.count("\n", 0, pasted.end()) + 1
            raise ConfigError(path, "there is a non-breaking space. Type an ordinary one", line)
        try:
            self.data, self._lines = parse(text, _MAX_VALUES)
        except Unusable as error:
            raise self._error(str(error), error.location, error.line) from None
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except yaml.reader.ReaderError as error:
            # Not `error.position`, which counts bytes in one parser and characters in the other.
            line = text.count("\n", 0, text.find(chr(error.character))) + 1
            raise ConfigError(path, "there is a control character. Remove it", line) from None

    def explain(self, errors: list[ErrorDetails]) -> ConfigError:
        # A misspelt key also makes the right one missing, and the spelling is the better news.
        details = min(errors, key=lambda details: details["type"] != "extra_forbidden")
        location, kind = details["loc"], details["type"]
        cause = details.get("ctx", {}).get("error")
        if isinstance(cause, InvalidKey):
            return self._error(str(cause), (*location, *cause.location))
        if cause is not None:
            return self._error(str(cause), location)
        if kind == "extra_forbidden":
            return self._unknown_key(location, has_value=details["input"] is not None)
        if kind == "missing":
            return self._error(f"required, but not set. Add `{location[-1]}:` with a value", location)
        demand = re.sub(r"^\w+ should", "must", details["msg"])
        return self._error(_SHAPES.get(kind, f"{demand}. Change the value"), location)

    def _unknown_key(self, location: Location, has_value: bool) -> ConfigError:
        key, known = str(location[-1]), _keys_at(self._model, location[:-1])
        # A comma inside { } cuts a value in two, and the tail of a password then looks like a bare key.
        if not (has_value or get_close_matches(key, known)) or not re.fullmatch(r"[\w -]{1,40}", key):
            problem = "a key is unknown. Put a space after each colon, and quote values that hold a comma"
            return self._error(problem, location[:-1], self._line(location))
        if key in _all_keys(self._model):
            problem = f"unknown key in this place. Check its indentation; keys here: {', '.join(known)}"
            return self._error(problem, location)
        return self._error(f"unknown key. {did_you_mean(key, known)}", location)

    def _error(self, problem: str, location: Location, line: int | None = None) -> ConfigError:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
        key = key.removeprefix(".").removesuffix(".[key]")
        return ConfigError(self._path, problem, line or self._line(location), key)

    def _line(self, location: Location) -> int:
        """Of the nearest value that the file has."""
        line = 1
        lines: Lines | None = self._lines
        for part in (0, *location):
            if not lines or part not in lines:
                break
            line, lines = lines[part]
        return line

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> ConfigError:
        said = f"{error.context} {error.problem}"
        sign = next((sign for sign in _SYNTAX_PROBLEMS if sign in said), "")
        unclosed = sign in ("quoted scalar", "flow", "expected ':'")
        mark = (error.context_mark if unclosed else None) or error.problem_mark
        lines = text.rstrip("\n").split("\n")
        index = min(mark.line if mark else 0, len(lines) - 1)
        word = re.match(r"[\s-]*(\w+)", lines[index])
        key = word[1] if word and word[1] in _all_keys(self._model) else ""
        problem = _SYNTAX_PROBLEMS.get(sign, f"this is not valid YAML. {QUOTE_IT}")
        return ConfigError(self._path, problem, index + 1, key)


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]


def _fields(models: list[type[BaseModel]]) -> dict[str, list[type[BaseModel]]]:
    """The keys of these models, each with the models that its value may hold."""
    return {
        field.alias or name: _models_in(field.annotation)
        for model in models
        for name, field in model.model_fields.items()
    }


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    fields = _fields([model])
    for part in location:
        if part in fields:
            fields = _fields(fields[str(part)])
    return list(fields)


def _all_keys(model: type[BaseModel]) -> set[str]:
    models = [model]
    for outer in models:
        models += [inner for held in _fields([outer]).values() for inner in held if inner not in models]
    return set(_fields(models))
