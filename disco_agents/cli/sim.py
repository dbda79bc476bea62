"""`disco sim`."""

import json
from typing import Annotated

import typer

from disco_agents.cli.errors import UserError
from disco_agents.cli.sim_te import te

app = typer.Typer(help="Run real controllers on model switches and a virtual clock.", no_args_is_help=True)
app.command()(te)


@app.command()
def paths(
    file: Annotated[str, typer.Argument(help="A GML, GraphML, DOT or lab file, or a topohub name.")],
    cut: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="A B", help="Take this link down at the end, with every controller frozen."),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same run.")] = 0,
    areas: Annotated[int | None, typer.Option(min=1, help="Split the graph into this many areas.")] = None,
    tiers: Annotated[int, typer.Option(min=1, max=16, help="Each above 1 adds a level of rooters.")] = 1,
) -> None:
    """Print the path that the installed rules give each ordered pair of switches, one JSON line each."""
    from disco_agents.lab.graphs import load_topology
    from disco_agents.sim.clock import run
    from disco_agents.sim.paths import check_link, switch_paths
    from disco_agents.sim.wire import SimulationError

    topology = load_topology(file, areas, tiers)
    try:
        if cut:
            check_link(topology, *cut)
    except ValueError as error:
        raise UserError(f"--cut: {error}", 2) from None
    try:
        found = run(switch_paths(topology, cut, seed), seed)
    except SimulationError as error:
        raise UserError(f"The simulation with --seed {seed} failed: {error}") from None
    for (src, dst), path in found.items():
        print(json.dumps({"src": src, "dst": dst, "path": path}))


@app.command()
def faults(
    seed: Annotated[int, typer.Option(help="The first schedule. The same seed gives the same run.")] = 0,
    count: Annotated[int, typer.Option(min=1, help="How many. A single one is shown step by step.")] = 1,
) -> None:
    """Play random faults on random small networks. A broken invariant gives the status 1."""
    import logging

    from disco_agents.sim.faults import play

    logging.disable(logging.WARNING)
    failed = []
    for number in range(seed, seed + count):
        try:
            play(number, print if count == 1 else lambda _: None)
        except Exception as error:
            print(f"Seed {number}: {type(error).__name__}: {error}", flush=True)
            failed.append(number)
    if failed:
        raise UserError(
            f"{len(failed)} of {count} schedules failed. Replay: disco sim faults --seed {failed[0]}"
        )
    print(f"{count} of {count} schedules kept every invariant.")
