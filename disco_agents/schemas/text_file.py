"""Reads a text file however an editor saved it."""

import json
from pathlib import Path


class ConfigError(ValueError):
    """A file that cannot be used. The message says where, why and what to do, and holds no secret."""

    def __init__(self, path: Path | str, problem: str, line: int | None = None, key: str = "") -> None:
        place = f"{path}, line {line}" if line else str(path)
        super().__init__(": ".join(part for part in (place, key, problem.rstrip(".") + ".") if part))
        self.line = line
        self.key = key


def read_text(path: Path, fallback: str | None = None) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, else `fallback`. Lines end in a line feed."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(path, f"{error.strerror}. Give the path of a readable file") from None
    # JSON's detection suits any format that starts with an ASCII character.
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        try:
            text = raw.decode(fallback or encoding)
        except (UnicodeDecodeError, LookupError):
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ConfigError(path, "this is not Unicode text. Save the file as UTF-8", line) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
