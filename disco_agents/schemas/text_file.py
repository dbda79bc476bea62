"""Reads a text file however an editor saved it."""

import io
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)

CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f\x7f\ud800-\udfff]")
"""Or half a character. Neither can be printed, stored or used in a path."""
_MOST_MEBIBYTES = 64
_LONGEST_MESSAGE = 1000


class ConfigError(ValueError):
    """A file that cannot be used. The message says where, why and what to do, and holds no secret."""

    def __init__(self, path: Path | str, problem: str, line: int | None = None, key: str = "") -> None:
        place = f"{path}, line {line}" if line else str(path)
        text = ": ".join(part for part in (place, _short(key), _short(problem.rstrip(".") + ".")) if part)
        super().__init__(_printable(text))
        self.line = line
        self.key = key


def warn(path: Path | str, problem: str) -> None:
    """For a file that can be used, but not all of it."""
    log.warning("%s", _printable(f"{path}: warning: {_short(problem)}"))


def _printable(text: str) -> str:
    return CONTROL_CHARACTER.sub(lambda found: ascii(found[0])[1:-1], text)


def _short(text: str) -> str:
    """A message may quote a value of any length. Its start has the cause, and its end the remedy."""
    half = _LONGEST_MESSAGE // 2
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"


def read_text(path: Path, fallback: str | None = None) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, else `fallback`. Lines end in a line feed."""
    try:
        with path.open("rb") as file:
            raw = file.read((_MOST_MEBIBYTES << 20) + 1)
    except OSError as error:
        raise ConfigError(path, f"{error.strerror}. Give the path of a readable file") from None
    if len(raw) > _MOST_MEBIBYTES << 20:
        raise ConfigError(path, f"it is larger than {_MOST_MEBIBYTES} MiB. Check that this is the right file")
    # JSON's detection suits any format that starts with an ASCII character.
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        try:
            text = raw.decode(fallback or encoding)
        except (UnicodeError, LookupError):
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ConfigError(path, "this is not Unicode text. Save the file as UTF-8", line) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_lines(path: Path) -> Iterator[str]:
    """Like `read_text`, for data of any size. What cannot be decoded becomes U+FFFD. Raises OSError."""
    with path.open("rb") as file:
        for line in io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "replace"):
            yield line.lstrip("\ufeff")  # Files that were joined have a mark each.
