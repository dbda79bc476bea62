"""Runs the named benchmarks in turn. What follows `--` goes to each."""

import subprocess
import sys
from pathlib import Path


def _ticks() -> tuple[int, int]:
    """Of all cores so far: those that a virtual machine's host gave to other guests, and all."""
    counts = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return counts[-1], sum(counts)


def main() -> None:
    words = [*sys.argv[1:], "--"]
    names, arguments = words[: words.index("--")], words[words.index("--") + 1 : -1]
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        before = _ticks()
        if subprocess.call([sys.executable, "-u", "-m", f"benchmarks.{name}", *arguments]):
            failed.append(name)
        stolen, total = (now - then for now, then in zip(_ticks(), before, strict=True))
        print(f"Other guests took {stolen / max(total, 1):.0%} of the cores' time.", flush=True)
    if failed:
        raise SystemExit(f"Failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
