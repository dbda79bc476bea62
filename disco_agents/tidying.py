"""Gives back the memory that a steady node no longer needs.

Collections are set off by growth, so without this dead cycles would pile up for hours.
"""

import asyncio
import gc
import sys

from disco_agents.openflow import caches

_PERIOD = 60.0
_MOST_BLOCKS = 150_000
"""No thread runs during a collection. With more to examine, frames would wait and a standby miss pulses."""


async def keep_tidy() -> None:
    modules = frozen = 0
    while True:
        if modules != len(sys.modules):  # Most objects are the imports', and would slow each full collection.
            gc.collect(1)
            gc.freeze()
            modules, frozen = len(sys.modules), sys.getallocatedblocks()
        else:  # An allocator that does not count gives 0.
            gc.collect(2 if 0 < sys.getallocatedblocks() < frozen + _MOST_BLOCKS else 1)
        await asyncio.sleep(_PERIOD)
        caches.empty()


def collect_everything() -> None:
    gc.unfreeze()
    gc.collect()
    gc.freeze()
