"""`disco run`."""

import gc
import logging
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from disco_agents.cli.errors import UserError

log = logging.getLogger(__name__)

COLLECTION_THRESHOLDS = 50_000, -1, 120
"""Imports and rules make many objects, and few cycles. With no middle generation, each is examined once."""


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The node's configuration file.")],
    app: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE", help="Another os-ken application, as a module or a file. Repeatable."),
    ] = None,
    log_level: Annotated[
        LogLevel | None, typer.Option(case_sensitive=False, help="Overrides the file's log.level.")
    ] = None,
    log_format: Annotated[
        LogFormat | None, typer.Option(case_sensitive=False, help="Overrides the file's log.format.")
    ] = None,
) -> None:
    """Run a controller until SIGTERM or Ctrl-C. SIGHUP reloads its configuration."""
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # Its pool spins at start-up, and nothing here uses it.
    gc.set_threshold(*COLLECTION_THRESHOLDS)
    from disco_agents import logs
    from disco_agents.launcher import Launcher, LaunchError
    from disco_agents.schemas.config import ConfigError, doubts, load_config

    try:
        settings = load_config(config, warn=False)
    except ConfigError as error:
        raise UserError(logs.with_priority(str(error), logging.ERROR), 2) from None
    logs.start(settings, log_level, log_format)
    for doubt in doubts(settings):
        log.warning("%s: %s", config, doubt)
    os.environ["DISCO_CONFIG"] = str(config.absolute())  # What a reload reads, under any launcher.
    launcher = Launcher(settings, app or [])
    status = 0
    try:
        launcher.run()
    except (LaunchError, OSError, ValueError) as error:
        log.debug("The node could not run", exc_info=True)
        print(logs.with_priority(str(error), logging.ERROR), file=sys.stderr)
        # Status 2 tells a service manager that a restart would not help.
        status = error.status if isinstance(error, LaunchError) else 2 if isinstance(error, ValueError) else 1
    except Exception:
        log.exception("The node failed")
        status = 1
    # A normal exit would wait for threads that nothing can end: os-ken's, other applications', a resolver's.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
