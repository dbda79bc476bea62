"""Turns YAML into text, lists and dictionaries, in bounded time and memory, and remembers their lines.

It works on the parser's events, so a file is refused as soon as it passes a limit, and an alias costs no
more than a look-up.
"""

from typing import Any, NamedTuple

import yaml

from disco_agents.schemas.text_file import CONTROL_CHARACTER

Location = tuple[str | int, ...]
Lines = dict[str | int, tuple[int, "Lines | None"]]
"""For each key or index, its line and those of its content."""

QUOTE_IT = "Put the value in single quotes"
_MOST_CHARACTERS = 64 << 20
_DEEPEST = 100
_LONGEST_FOR_PYTHON = 100_000
"""PyYAML's own parser reads this many characters in about a second. libyaml is over ten times as fast."""
_STANDARD_TAG = "tag:yaml.org,2002:"
_NULLS = {"", "~", "null", "Null", "NULL"}


class Unusable(Exception):
    def __init__(self, problem: str, line: int, location: Location = ()) -> None:
        super().__init__(problem)
        self.line, self.location = line, location


class _Anchored(NamedTuple):
    value: Any
    lines: Lines | None
    values: int
    characters: int
    height: int


def parse(text: str, most_values: int) -> tuple[Any, Lines]:
    """The document, and its lines under the index 0. Raises Unusable or yaml.YAMLError."""
    if yaml.__with_libyaml__:
        try:
            return _Parser(yaml.CSafeLoader(text), most_values).document()
        except (yaml.YAMLError, UnicodeError):
            # The other parser accepts a little more, and tells its errors apart better.
            if len(text) > _LONGEST_FOR_PYTHON:
                raise
    loader = yaml.SafeLoader(text)
    try:
        return _Parser(loader, most_values).document()
    except (ValueError, OverflowError):  # PyYAML does not check the numbers in escapes and directives.
        problem = f"an escape or a directive has a number that is too large. {QUOTE_IT}"
        raise Unusable(problem, loader.line + 1) from None


class _Parser:
    def __init__(self, loader: Any, most_values: int) -> None:
        self._next, self._most_values = loader.get_event, most_values
        self._location: list[str | int] = []
        self._anchors: dict[str, _Anchored | None] = {}
        """None while the value is still being read."""
        self._values = self._characters = self._aliased = self._depth = 0

    def document(self) -> tuple[Any, Lines]:
        self._next()
        if isinstance(self._next(), yaml.StreamEndEvent):
            return {}, {}
        line = _line(first := self._next())
        value, lines = self._value(first, line)
        self._next()
        if not isinstance(after := self._next(), yaml.StreamEndEvent):
            raise Unusable("a second document starts here. Remove the `---`", _line(after))
        return value, {0: (line, lines)}

    def _value(self, event: Any, line: int) -> tuple[Any, Lines | None]:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.anchor is None:
            return self._content(event, line)
        self._anchors[event.anchor] = None
        values, characters, depth = self._values, self._characters, self._depth
        self._depth = level = len(self._location)
        content = self._content(event, line)
        size = self._values - values, self._characters - characters, self._depth - level
        self._anchors[event.anchor] = _Anchored(*content, *size)
        self._depth = max(depth, self._depth)
        return content

    def _alias(self, event: Any) -> tuple[Any, Lines | None]:
        """Shares the value, but counts it in full: whoever validates it will walk it each time."""
        line = _line(event)
        if event.anchor not in self._anchors:
            problem = f"a leading * refers to an anchor, and there is none of that name. {QUOTE_IT}"
            raise Unusable(problem, line)
        if (anchored := self._anchors[event.anchor]) is None:
            raise _too_deep()
        self._reach(anchored.height)
        self._aliased += anchored.values
        self._count(anchored.values, anchored.characters, line)
        return anchored.value, anchored.lines

    def _content(self, event: Any, line: int) -> tuple[Any, Lines | None]:
        if event.tag not in (None, "!") and not event.tag.startswith(_STANDARD_TAG):
            raise self._fault(f"a leading ! makes a YAML tag. {QUOTE_IT}", line)
        if isinstance(event, yaml.ScalarEvent):
            text = event.value
            self._count(1, len(text), line)
            if CONTROL_CHARACTER.search(text):
                raise self._fault(f"a backslash makes a control character here. {QUOTE_IT}", line)
            is_null = text in _NULLS if event.implicit[0] else event.tag == _STANDARD_TAG + "null"
            return None if is_null else text, None
        self._count(1, 0, line)
        self._reach(1)
        return self._mapping() if isinstance(event, yaml.MappingStartEvent) else self._sequence()

    def _sequence(self) -> tuple[list[Any], Lines]:
        items: list[Any] = []
        lines: Lines = {}
        while not isinstance(event := self._next(), yaml.SequenceEndEvent):
            items.append(self._child(len(items), event, _line(event), lines))
        return items, lines

    def _mapping(self) -> tuple[dict[str, Any], Lines]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        lines: Lines = {}
        while not isinstance(event := self._next(), yaml.MappingEndEvent):
            line = _line(event)
            key = self._key(event, line)
            if key in own:
                raise self._fault(f"already set on line {lines[key][0]}. Keep one of them", line, key)
            value = self._child(key, self._next(), line, lines)
            if key != "<<" or getattr(event, "style", None):
                own[key] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    problem = "only mappings can be merged. Refer to one, as in `<<: *name`"
                    raise self._fault(problem, line, key)
                for name, merged in source.items():
                    inherited.setdefault(name, merged)
        return inherited | own, lines

    def _key(self, event: Any, line: int) -> str:
        if isinstance(event, yaml.ScalarEvent):
            if event.anchor is not None:
                self._anchors[event.anchor] = _Anchored(event.value, None, 1, len(event.value), 0)
            self._count(0, len(event.value), line)
            return str(event.value)
        if isinstance(event, yaml.AliasEvent) and isinstance(key := self._alias(event)[0], str):
            return key
        raise self._fault(f"a key must be plain text. {QUOTE_IT}", line)

    def _child(self, key: str | int, event: Any, line: int, lines: Lines) -> Any:
        self._location.append(key)
        value, below = self._value(event, line)
        self._location.pop()
        lines[key] = line, below
        return value

    def _reach(self, height: int) -> None:
        self._depth = max(self._depth, len(self._location) + height)
        if self._depth > _DEEPEST:
            raise _too_deep()

    def _count(self, values: int, characters: int, line: int) -> None:
        self._values += values
        self._characters += characters
        if self._characters > _MOST_CHARACTERS:  # The file itself is no larger.
            problem = f"aliases expand to over {_MOST_CHARACTERS >> 20} MiB of text. Use fewer"
        elif self._values <= self._most_values:
            return
        elif self._aliased > self._values / 2:
            problem = f"aliases expand to too many values, over {self._most_values:,}. Use fewer"
        else:
            problem = f"the file has over {self._most_values:,} values. Check that this is the right file"
        raise Unusable(problem, line, tuple(self._location[:1]))

    def _fault(self, problem: str, line: int, *below: str) -> Unusable:
        return Unusable(problem, line, (*self._location, *below))


def _line(event: Any) -> int:
    return int(event.start_mark.line + 1)


def _too_deep() -> Unusable:
    return Unusable("values nest too deeply. Remove the alias to itself, or some brackets", 1)
