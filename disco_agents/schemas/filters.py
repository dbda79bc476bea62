"""Filters for the API's lists. The command line reads them too, so this imports no heavy library."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple, Self

MOST_FILTERS = 8
_LONGEST = 200


class Filter(NamedTuple):
    field: str
    pattern: str

    @classmethod
    def parse(cls, text: str) -> Self:
        field, equals, pattern = text.partition("=")
        if not (field and equals) or len(text) > _LONGEST:
            raise ValueError(
                f"Write a filter as FIELD=VALUE, such as area=a, in up to {_LONGEST} characters."
            )
        return cls(field.lower(), pattern.lower())

    def matches(self, row: Mapping[str, object]) -> bool:
        """`row` is decoded JSON."""
        return any(fnmatchcase(text.lower(), self.pattern) for text in _spellings(row.get(self.field)))


def _spellings(value: object) -> list[str]:
    """Those of JSON, and those of the tables of `disco show`."""
    match value:
        case None | []:
            return ["null", "-"]
        case bool():
            return ["true", "yes"] if value else ["false", "no"]
        case list():
            return [text for each in value for text in _spellings(each)]
        case {"area": area, "switch": switch, "port": port}:
            return [f"{area}/{switch}:{port}"]
        case float():
            return [str(value), f"{round(value, 3):g}"]
    return [str(value)]
