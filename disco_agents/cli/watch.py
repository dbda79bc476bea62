"""`--watch`."""

import io
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress

from disco_agents.cli.errors import UserError

_PERIOD = 1.0
_CLEAR_SCREEN = "\x1b[H\x1b[J"


def keep_showing(show: Callable[[], None], redraw: bool) -> None:
    """Prints what `show` prints whenever that changes. A node that is down is waited for."""
    redraw, last = redraw and sys.stdout.isatty(), None
    with suppress(KeyboardInterrupt):
        while True:
            try:
                with redirect_stdout(io.StringIO()) as output:
                    show()
                text, stream = output.getvalue(), sys.stdout
            except UserError as error:
                if error.status != 1:
                    raise
                text, stream = f"{error}\n", sys.stderr
            if text != last:
                print(_CLEAR_SCREEN + _screenful(text) if redraw else text, end="", file=stream, flush=True)
            last = text
            time.sleep(_PERIOD)


def _screenful(text: str) -> str:
    lines, room = text.splitlines(keepends=True), max(1, shutil.get_terminal_size().lines - 2)
    return text if len(lines) <= room else "".join(lines[:room]) + f"... and {len(lines) - room} more lines\n"
