"""One line a record, as text or JSON. What came from the network can forge no line and work no terminal."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from disco_agents.cli.tables import plain
from disco_agents.schemas.config import Config

_CHATTY_LIBRARIES = ("os_ken", "httpx")
_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}
_SYSLOG_DEBUG = 7


def with_priority(text: str, level: int) -> str:
    """For standard error. systemd's journal files each line as `info` unless it starts with a priority."""
    if not _goes_to_journal():
        return text
    priority = next((code for least, code in _SYSLOG_PRIORITIES.items() if level >= least), _SYSLOG_DEBUG)
    return "\n".join(f"<{priority}>{line}" for line in text.split("\n"))


def _goes_to_journal() -> bool:
    """The variable alone proves nothing: a process inherits it also when its output is sent elsewhere."""
    if not (journal := os.environ.get("JOURNAL_STREAM")):
        return False
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return journal == f"{stream.st_dev}:{stream.st_ino}"


class _Formatter(logging.Formatter):
    def __init__(self, config: Config, as_json: bool) -> None:
        super().__init__()
        self._origin, self._as_json = {"area": config.area, "instance": config.instance}, as_json

    def format(self, record: logging.LogRecord) -> str:
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if not self._as_json:
            line = f"{self.formatTime(record)} {record.levelname} {record.name}: {record.getMessage()}"
            return "\n  ".join(map(plain, [line, *trace.splitlines()]))
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        return json.dumps(entry | self._origin | ({"exception": trace} if trace else {}))


class _Handler(logging.StreamHandler):  # type: ignore[type-arg]
    def __init__(self, level: str | None, form: str | None) -> None:
        super().__init__()
        self.flags = level, form

    def format(self, record: logging.LogRecord) -> str:
        return with_priority(super().format(record), record.levelno)


def start(config: Config, level: str | None, form: str | None) -> None:
    """Takes over the process's logging. `level` and `form` win over the configuration for good."""
    logging.basicConfig(handlers=[_Handler(level, form)], force=True)
    logging.captureWarnings(True)
    apply(config)


def apply(config: Config) -> None:
    """Under another launcher, logging is that one's business, and this does nothing."""
    for handler in logging.root.handlers:
        if isinstance(handler, _Handler):
            level, form = handler.flags
            handler.setFormatter(_Formatter(config, (form or config.log.format) == "json"))
            logging.root.setLevel((level or config.log.level).upper())
            for name in _CHATTY_LIBRARIES:
                logging.getLogger(name).setLevel(max(logging.WARNING, logging.root.level))
