"""Aligned tables for text that came from the network. Rich would take longer to load than all else."""

from collections.abc import Iterable, Sequence
from unicodedata import combining, east_asian_width


def plain(text: str) -> str:
    """Escapes what a terminal would obey instead of showing."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Each row is one line, and no cell is cut short."""
    lines = [list(map(plain, row)) for row in ((headers, *rows) if any(headers) else rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (cell + " " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True))
        print("  ".join(cells).rstrip())


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (east_asian_width(char) in "WF") for char in text if not combining(char))
