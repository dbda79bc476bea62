"""Reads a YAML file into a model, with errors that name line, key and remedy.

Scalars stay text until the model converts them, so `no` and `0.10` keep their spelling. Errors never
quote the file, because any part of it may be a secret.
"""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from disco_agents.schemas.text_file import CONTROL_CHARACTER, ConfigError, read_text

__all__ = ["ConfigError", "InvalidKey", "did_you_mean", "load_model"]

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[str | int, ...]

_MAX_VALUES = 1_000_000
_STANDARD_TAG = "tag:yaml.org,2002:"
_QUOTE_IT = "Put the value in single quotes"
_SYNTAX_PROBLEMS = {
    "'\\t'": "YAML does not allow a tab here. Use spaces",
    "'`'": "a backtick cannot start a line or a value. Remove the code fence, or quote the value",
    "quoted scalar": "a quoted value is not closed or has a bad escape. Enclose it in single quotes",
    "alias": f"a leading * refers to an anchor, and there is none of that name. {_QUOTE_IT}",
    "single document": "a second document starts here. Remove the `---`",
    "flow": "a { } or [ ] is malformed. Close it, put commas between items, and quote values with , ? [ or {",
    "expected ':'": "this is not `key: value`. Put a colon and a space after the key",
    "mapping values": "a colon is out of place. Line the key up with its siblings, put a space after "
    "the colon on the line above, or quote a value that holds `: `",
    "block end": "the indentation or quoting is wrong. Line the key up with its siblings, or quote the value",
}
_SHAPES = {
    "model_type": "expected keys with values. Write `key: value` lines, with a space after each colon",
    "dict_type": "expected keys with values. Write `key: value` lines, with a space after each colon",
    "tuple_type": "expected a list. Write [first, second], or a `- item` on each line",
    "list_type": "expected a list. Write [first, second], or a `- item` on each line",
    "string_type": f"expected one piece of text. {_QUOTE_IT}",
    "path_type": f"expected a path. {_QUOTE_IT}",
    "bool_parsing": "not a yes or no. Write true or false",
}


class InvalidKey(ValueError):
    """Lets a validator of a whole section point at the key, below that section, that is at fault."""

    def __init__(self, problem: str, *location: str | int) -> None:
        super().__init__(problem)
        self.location = location


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    known = sorted(choices)
    close = get_close_matches(word.lower(), known, n=1)
    return f"Did you mean `{close[0]}`? If not, remove it" if close else f"Use one of: {', '.join(known)}"


def load_model(path: Path | str, model: type[Model]) -> Model:
    """Validators find the file's directory under "directory" in their context."""
    path = Path(path)
    document = _Document(path, model)
    try:
        return model.model_validate(document.data, context={"directory": path.absolute().parent})
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and the spelling is the better news.
        first = min(error.errors(), key=lambda details: details["type"] != "extra_forbidden")
        raise document.explain(first) from None


class _Document:
    def __init__(self, path: Path, model: type[BaseModel]) -> None:
        self._path = path
        self._model = model
        self._lines: dict[Location, int] = {}
        self._values = 0
        text = read_text(path)
        # Text copied from a web page has these, and they look exactly like the spaces that YAML needs.
        if pasted := re.search(r"^[ -]*(\w+: *)?\N{NO-BREAK SPACE}", text, re.MULTILINE):
            line = text.count("\n", 0, pasted.end()) + 1
            raise ConfigError(path, "there is a non-breaking space. Type an ordinary one", line)
        try:
            root = self._compose(text)
            self.data = {} if root is None else self._plain(root, (), root.start_mark.line + 1)
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error, text) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise ConfigError(path, "there is a control character. Remove it", line) from None
        except RecursionError:
            raise ConfigError(
                path, "values nest too deeply. Remove the alias to itself, or some brackets", 1
            ) from None

    def _compose(self, text: str) -> yaml.Node | None:
        loader = yaml.SafeLoader(text)
        try:
            return loader.get_single_node()
        except (ValueError, OverflowError):  # PyYAML does not check the numbers in escapes and directives.
            problem = f"an escape or a directive has a number that is too large. {_QUOTE_IT}"
            raise ConfigError(self._path, problem, loader.line + 1) from None

    def _plain(self, node: yaml.Node, location: Location, line: int) -> Any:
        self._lines[location] = line
        self._values += 1
        if self._values > _MAX_VALUES:
            raise self._error("aliases expand to too many values. Use fewer", location[:1])
        if not node.tag.startswith(_STANDARD_TAG):
            raise self._error(f"a leading ! makes a YAML tag. {_QUOTE_IT}", location)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, location)
        if isinstance(node, yaml.SequenceNode):
            return [
                self._plain(item, (*location, index), item.start_mark.line + 1)
                for index, item in enumerate(node.value)
            ]
        if CONTROL_CHARACTER.search(node.value):
            raise self._error(f"a backslash makes a control character here. {_QUOTE_IT}", location)
        return None if node.tag == _STANDARD_TAG + "null" else node.value

    def _mapping(self, node: yaml.MappingNode, location: Location) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(f"a key must be plain text. {_QUOTE_IT}", location, line)
            here = (*location, key.value)
            if key.value in own:
                raise self._error(f"already set on line {self._lines[here]}. Keep one of them", here, line)
            if key.tag != _STANDARD_TAG + "merge":
                own[key.value] = self._plain(value, here, line)
                continue
            merged = self._plain(value, here, line)
            for source in merged if isinstance(merged, list) else [merged]:
                if not isinstance(source, dict):
                    raise self._error("only mappings can be merged. Refer to one, as in `<<: *name`", here)
                inherited = source | inherited
        return inherited | own

    def explain(self, details: ErrorDetails) -> ConfigError:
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
            return self._error(problem, location[:-1], self._lines.get(location))
        if key in _all_keys(self._model):
            problem = f"unknown key in this place. Check its indentation; keys here: {', '.join(known)}"
            return self._error(problem, location)
        return self._error(f"unknown key. {did_you_mean(key, known)}", location)

    def _error(self, problem: str, location: Location, line: int | None = None) -> ConfigError:
        nearest = location
        while nearest and nearest not in self._lines:
            nearest = nearest[:-1]
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
        key = key.removeprefix(".").removesuffix(".[key]")
        return ConfigError(self._path, problem, line or self._lines.get(nearest, 1), key)

    def _syntax_error(self, error: yaml.MarkedYAMLError, text: str) -> ConfigError:
        said = f"{error.context} {error.problem}"
        sign = next((sign for sign in _SYNTAX_PROBLEMS if sign in said), "")
        unclosed = sign in ("quoted scalar", "flow", "expected ':'")
        mark = (error.context_mark if unclosed else None) or error.problem_mark
        lines = text.rstrip("\n").split("\n")
        index = min(mark.line if mark else 0, len(lines) - 1)
        word = re.match(r"[\s-]*(\w+)", lines[index])
        key = word[1] if word and word[1] in _all_keys(self._model) else ""
        problem = _SYNTAX_PROBLEMS.get(sign, f"this is not valid YAML. {_QUOTE_IT}")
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
