"""Whether nodes stay flat, and switches right, through a long time of churn and faults.

Three areas in a ring under a rooter, on real Open vSwitch and RabbitMQ. The rooter, area b, and area a's
leader and standby live throughout, and are sampled every 5 s. Meanwhile new hosts come, move and age out;
reservations are made, changed and deleted; links are cut and mended; switches reconnect; area c's leader is
killed again and again; and the broker is killed twice.

The first third is warm-up. A node is flat if the median of the last quarter of the rest exceeds that of its
first quarter by at most 2 MB, no thread and no descriptor. Then the churn stops, and all must come right by
itself. Last, the reservations are deleted and the switches are read. All controllers are killed, the switches
are wiped, and new controllers must install the very same rules, groups and meters. The exit status is 1 if
any check fails.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.soaking import checks
from benchmarks.soaking.churn import NETWORK, Churn
from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.lab import LabFile

WATCHED = ("core-1", "a-1", "a-2", "b-1")
SAMPLE_PERIOD = 5.0
REPORT_PERIOD = 60.0


class Usage(NamedTuple):
    megabytes: float
    threads: float
    descriptors: float


ALLOWED_GROWTH = Usage(2.0, 0, 0)


def usage(lab: Lab, name: str) -> Usage:
    instance = lab.instances[name]
    if not (instance.process and instance.running):
        raise LabError(f"{name} has ended by itself:\n{instance.log[-2000:]}")
    process = Path("/proc", str(instance.process.pid))
    status = dict(
        line.split(":", 1) for line in lab.sandbox.call(Path.read_text, process / "status").splitlines()
    )
    kilobytes = sum(int(status[key].split()[0]) for key in ("VmRSS", "VmSwap"))
    return Usage(
        kilobytes * 1024 / 1e6, int(status["Threads"]), len(lab.sandbox.call(os.listdir, process / "fd"))
    )


def soak(lab: Lab, churn: Churn, seconds: float) -> dict[str, list[Usage]]:
    samples: dict[str, list[Usage]] = {name: [] for name in WATCHED}
    began, sampled, reported = time.monotonic(), -SAMPLE_PERIOD, -REPORT_PERIOD
    while (now := time.monotonic() - began) < seconds:
        churn.step(now)
        if now >= sampled + SAMPLE_PERIOD:
            sampled = now
            for name, series in samples.items():
                series.append(usage(lab, name))
            if now >= reported + REPORT_PERIOD:
                reported = now
                latest = ("{} {:.1f} MB {} {}".format(name, *series[-1]) for name, series in samples.items())
                print(f"{now / 60:4.0f} min: {'; '.join(latest)}", flush=True)
        time.sleep(0.2)
    return samples


def ends(series: Sequence[Usage]) -> tuple[Usage, Usage]:
    """The medians just after the warm-up and at the end."""
    warm = series[len(series) // 3 :]
    quarter = max(len(warm) // 4, 1)
    first, last = (
        Usage(*map(statistics.median, zip(*part, strict=True))) for part in (warm[:quarter], warm[-quarter:])
    )
    return first, last


def are_flat(samples: dict[str, list[Usage]]) -> None:
    grown = []
    for name, series in samples.items():
        columns = list(zip(Usage._fields, *ends(series), ALLOWED_GROWTH, strict=True))
        print(
            f"{name:8}" + "".join(f"{first:9.4g} -> {last:<5.4g} {what}" for what, first, last, _ in columns)
        )
        grown += [f"the {what} of {name}" for what, first, last, most in columns if last - first > most]
    if grown:
        raise Unmet(f"{', '.join(grown)} grew")


def holds(claim: str, check: Callable[[], object]) -> bool:
    try:
        check()
    except Unmet as failure:
        print(f"FAILS  {claim}: {failure}", flush=True)
        return False
    print(f"holds  {claim}", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--minutes", type=float, default=20, help="below 10 or so, nodes are still warming up"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logs", type=Path, metavar="DIRECTORY", help="keep the controllers' logs there")
    options = parser.parse_args()
    if not options.minutes > 0:
        parser.error("--minutes must be above 0")
    file, seconds = LabFile.model_validate(NETWORK), options.minutes * 60
    with Lab(file.topology(), silent=file.hosts) as lab:
        lab.wait_connected()
        churn = Churn(lab, seconds, options.seed)
        try:
            samples = soak(lab, churn, seconds)
            churn.stop()
            print(", ".join(f"{count} {what}" for what, count in churn.done.items()))
            verdicts = [
                holds("memory, threads and descriptors are flat", lambda: are_flat(samples)),
                holds("each request was answered", churn.all_were_answered),
                holds("all hosts ping", lab.wait_connected),
                holds("all nodes are at rest, and know the true hosts", lambda: checks.wait_for_rest(lab)),
                holds(
                    "reservations are enforced or pre-empted, and can be deleted",
                    lambda: checks.delete_reservations(lab),
                ),
                holds("no node has logged an exception", lambda: checks.no_exceptions(lab)),
                holds("each switch holds what new controllers install", lambda: checks.compare_with_new(lab)),
            ]
        finally:
            if options.logs:
                options.logs.mkdir(parents=True, exist_ok=True)
                for name, instance in lab.instances.items():
                    (options.logs / f"{name}.log").write_text(instance.log)
    outcome = "passed" if all(verdicts) else "FAILED"
    print(f"The soak of {options.minutes:g} minutes {outcome}; load average {os.getloadavg()[0]:.1f}")
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
