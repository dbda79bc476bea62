"""`disco sim te`."""

import json
import math
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from disco_agents.cli.client import JsonOption
from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import print_table

_GENERATED_MATRICES = 100
_HEADERS = ("Method", "Mean loss %", "Most loss %", "Loss-free %", "Mean moves", "Most moves")


def te(
    source: Annotated[
        str,
        typer.Argument(
            help="YATES files, by one of them or their stem; sndlib/NAME or SNDlib's XML, with its demands; "
            "or any other graph file or topohub name, with generated ones."
        ),
    ],
    scale: Annotated[
        float, typer.Option(help="Multiplies all demands. Without YATES files, 1 fills the busiest link.")
    ] = 1.0,
    schedule: Annotated[Path | None, typer.Option(help="Write each change of paths as a JSON line.")] = None,
    areas: Annotated[int, typer.Option(min=1, help="Split the network into this many areas.")] = 1,
    flat: Annotated[bool, typer.Option("--flat", help="Give the areas no rooter.")] = False,
    matrices: Annotated[
        int | None, typer.Option(min=1, help="How many to replay. By default all, or 100.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of generated demands.")] = 0,
    compare: Annotated[bool, typer.Option(help="Also run shortest paths, ECMP, CSPF and the LP.")] = True,
    plot: Annotated[Path | None, typer.Option(help="Draw the distributions: .png, .svg or .pdf.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Replay traffic matrices through the traffic engineering, and print its loss and moves."""
    from rich.console import Console
    from rich.progress import Progress

    from disco_agents.lab.errors import LabError
    from disco_agents.lab.plot import check_plot
    from disco_agents.schemas.config import EngineeringConfig
    from disco_agents.sim import te_data, te_study
    from disco_agents.sim.te import Replay

    if not (math.isfinite(scale) and 0 < scale <= 1e12):
        raise UserError(f"--scale {scale:g} is out of range. Give a number above 0, up to 1e12.", 2)
    try:
        if plot:
            check_plot(plot)
    except LabError as error:
        raise UserError(str(error), 2) from None
    threshold = EngineeringConfig().threshold
    if stem := te_data.yates_stem(source):
        workload = te_data.read_yates(stem, areas)
        workload = replace(workload, matrices=workload.matrices[:matrices])
    else:
        workload = te_data.generate(source, areas, matrices or _GENERATED_MATRICES, seed)
        workload = te_study.filling(workload, threshold)
    workload = te_study.scaled(workload, scale)
    progress = Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    try:
        with schedule.open("w") if schedule else nullcontext() as lines, progress:
            scores = te_study.study(
                workload,
                Replay(workload, threshold, rooter=not flat),
                compare,
                lines,
                lambda results, name: progress.track(results, len(workload.matrices), description=name),
            )
    except OSError as error:
        raise UserError(f"Cannot write {schedule}: {error.strerror}. Name another file.", 2) from None
    rows = [score.summary() for score in scores]
    if as_json:
        print(json.dumps(rows))
    else:
        print_table(_HEADERS, [["-" if cell is None else str(cell) for cell in row.values()] for row in rows])
    if plot:
        te_study.draw(scores, plot)
