"""The time of day, for what an operator gives as a date. It can jump, so nothing measures a wait by it."""

import asyncio
import time
from datetime import UTC, datetime


def now() -> datetime:
    """The simulator's loop has a clock of its own."""
    return datetime.fromtimestamp(getattr(asyncio.get_running_loop(), "wall_time", time.time)(), UTC)
