"""What is wrong with the broker, told once: in the log, as the driver's problem and to the doctor."""

import logging
from collections.abc import Callable
from contextvars import ContextVar

from disco_agents.messenger.driver import BusError
from disco_agents.schemas.doctor import Finding

log = logging.getLogger("disco_agents.drivers")

_LIBRARY_LOGGERS = ("aiormq.connection", "aiormq.channel", "aio_pika.connection", "aio_pika.channel", "httpx")
_in_driver = ContextVar("in_driver", default=False)


def _not_from_driver(_: logging.LogRecord) -> bool:
    return not _in_driver.get()


def silence_libraries() -> None:
    """They log every retry, with URLs and frames. Only this task and its offspring are silenced."""
    _in_driver.set(True)
    for name in _LIBRARY_LOGGERS:
        logging.getLogger(name).addFilter(_not_from_driver)


class Trouble(BusError):
    """Never quotes an error text that could hold a URL, and so a password."""

    def __init__(self, check: str, cause: str, remedy: str) -> None:
        super().__init__(f"{cause} {remedy}")
        self.check, self.cause, self.remedy = check, cause, remedy


class Health:
    """The latest findings of each part of the driver."""

    def __init__(self, show_problem: Callable[[str | None], None]) -> None:
        self._show_problem = show_problem
        self._findings: dict[str, dict[str, str] | Trouble] = {}
        self._logged: dict[str, set[str]] = {}

    def works(self, part: str, details: dict[str, str]) -> None:
        """`details` has a line for each check that passed."""
        if self._logged.pop(part, None):
            log.info("Working again: %s", next(iter(details.values())))
        self._findings[part] = details
        self._changed()

    def fails(self, part: str, trouble: Trouble) -> None:
        logged = self._logged.setdefault(part, set())
        if str(trouble) not in logged:
            logged.add(str(trouble))
            log.warning("%s", trouble)
        self._findings[part] = trouble
        self._changed()

    def is_failing(self, part: str) -> bool:
        return part in self._logged

    def forget(self, part: str) -> None:
        self._findings.pop(part, None)
        self._logged.pop(part, None)
        self._changed()

    def findings(self) -> list[Finding]:
        findings = []
        for state in self._findings.values():
            if isinstance(state, Trouble):
                findings.append(Finding(check=state.check, ok=False, detail=state.cause, remedy=state.remedy))
            else:
                findings += [Finding(check=check, ok=True, detail=detail) for check, detail in state.items()]
        return findings

    def _changed(self) -> None:
        troubles = (str(state) for state in self._findings.values() if isinstance(state, Trouble))
        self._show_problem(next(troubles, None))
