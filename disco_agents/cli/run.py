"""`disco run`."""

import gc
import logging
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

log = logging.getLogger(__name__)

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000  # Imports and rules make many objects, and few cycles.
_CHATTY_LIBRARIES = ("os_ken", "httpx")


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The node's configuration file.")],
    app: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE", help="Another os-ken application, as a module or a file. Repeatable."),
    ] = None,
    log_level: Annotated[
        LogLevel, typer.Option(case_sensitive=False, help="The least important messages to log.")
    ] = LogLevel.INFO,
) -> None:
    """Run a controller until SIGTERM or Ctrl-C."""
    os.environ.setdefault(
        "OPENBLAS_NUM_THREADS", "1"
    )  # Its pool spins at start-up, and nothing here uses it.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    from disco_agents.launcher import Launcher, LaunchError
    from disco_agents.schemas.config import load_config

    logging.basicConfig(level=log_level.name, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    for name in _CHATTY_LIBRARIES:
        logging.getLogger(name).setLevel(max(logging.WARNING, logging.root.level))
    launcher = Launcher(load_config(config), app or [])
    status = 0
    try:
        launcher.run()
    except (LaunchError, OSError, ValueError) as error:
        log.debug("The node could not run", exc_info=True)
        print(error, file=sys.stderr)
        status = error.status if isinstance(error, LaunchError) else 2 if isinstance(error, ValueError) else 1
    except Exception:
        log.exception("The node failed")
        status = 1
    # A normal exit would wait for threads that nothing can end: os-ken's, other applications', a resolver's.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
