"""Records the controllers' bus traffic, and draws it by link and kind over time."""

import os
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.testbed import Lab

_PREFIX = "bus_bytes/"
_INTERVAL = 0.5


def check_plot(path: Path) -> None:
    """Finds before the run what would spoil the drawing after it."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise LabError("Drawing needs matplotlib. Install disco-agents with its `plot` extra.") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise LabError(f"Cannot draw {path}: unknown format. End its name in .png, .svg or .pdf.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise LabError(f"Cannot write {path}. Name a file in a directory that exists and is writable.")


class BusRecorder:
    """Samples the counters `bus_bytes/NEIGHBOUR/KIND` during its `with` block."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._started = time.monotonic()
        self._totals: dict[tuple[str, str], int] = {}
        self._bytes: defaultdict[tuple[str, str], defaultdict[str, Counter[int]]] = defaultdict(
            lambda: defaultdict(Counter)
        )
        """By sender and neighbour, kind, and second."""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._record, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._sample()

    def draw(self, path: Path, changes: Sequence[tuple[float, str]]) -> bool:
        """A row for each pair of neighbours, and a column for each direction. False if there is none."""
        from matplotlib import colormaps
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        pairs = sorted({(min(link), max(link)) for link in self._bytes})
        if not pairs:
            return False
        kinds = sorted({kind for link in self._bytes.values() for kind in link})
        palette = colormaps["tab10" if len(kinds) <= 10 else "tab20"]
        colours = {kind: palette(index % palette.N) for index, kind in enumerate(kinds)}
        end = time.monotonic() - self._started + 1
        figure = Figure(figsize=(12, 1 + 2.2 * len(pairs)), layout="constrained")
        rows = figure.subplots(len(pairs), 2, sharex=True, sharey=True, squeeze=False)
        for (a, b), row in zip(pairs, rows, strict=True):
            for link, axes in zip(((a, b), (b, a)), row, strict=True):
                floor: Counter[int] = Counter()
                for kind, sizes in sorted(self._bytes[link].items()):
                    bottom = [floor[second] for second in sizes]
                    axes.bar(
                        list(sizes), list(sizes.values()), 0.9, bottom, align="edge", color=colours[kind]
                    )
                    floor += sizes
                for moment, what in changes:
                    axes.axvline(moment - self._started, color="black", linestyle=":")
                    place = (moment - self._started, 0.97)
                    axes.annotate(f" {what}", place, xycoords=("data", "axes fraction"), va="top", size=8)
                axes.set(title=" \N{RIGHTWARDS ARROW} ".join(link), xlim=(0, end))
        figure.supxlabel("seconds")
        figure.supylabel("bytes sent per second")
        figure.legend(handles=[Patch(color=colours[k], label=k) for k in kinds], loc="outside right upper")
        figure.savefig(path)
        return True

    def _record(self) -> None:
        self._sample()
        while not self._stopping.wait(_INTERVAL):
            self._sample()

    def _sample(self) -> None:
        for area in self._lab.controllers:
            with suppress(Unmet):  # A step has stopped this controller.
                for name, total in self._lab.show(area, "status")["counters"].items():
                    if name.startswith(_PREFIX):
                        self._note(area, name, total)

    def _note(self, area: str, name: str, total: int) -> None:
        before, self._totals[area, name] = self._totals.get((area, name), 0), total
        neighbour, _, kind = name.removeprefix(_PREFIX).partition("/")
        if total != before:
            restarted = total < before
            second = int(time.monotonic() - self._started)
            self._bytes[area, neighbour][kind][second] += total if restarted else total - before
