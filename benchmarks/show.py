"""How long `disco show links` takes from start to end, beside an empty Python program.

Each runs 15 times against a simulated node's real API. The figures are medians of the process's CPU time and
of the time that passes.
"""

import asyncio
import os
import resource
import statistics
import subprocess
import sys
import time

from disco_agents.schemas.lab import LabFile
from disco_agents.sim.clock import run
from disco_agents.sim.demo import served

RUNS = 15


def measure(*arguments: str) -> str:
    def cpu() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    samples = []
    for _ in range(RUNS):
        used, began = cpu(), time.monotonic()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        samples.append((cpu() - used, time.monotonic() - began))
    used, passed = (1000 * statistics.median(column) for column in zip(*samples, strict=True))
    return f"{used:.0f} ms of CPU, {passed:.0f} ms in all"


async def main() -> None:
    network = LabFile.model_validate({"areas": {"a": ["s1", "s2"]}, "links": [["s1", "s2"]]}).topology()
    async with served(network) as (sim, servers):
        await sim.converge()
        show = "-m", "disco_agents", "show", "links", "--api", servers["a-1"].url
        print(f"disco show links: {await asyncio.to_thread(measure, *show)} (target: 300 ms)")
        print(f"python -c pass:   {await asyncio.to_thread(measure, '-c', 'pass')}")
        print(f"load average:     {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    run(main(), paced=True)
