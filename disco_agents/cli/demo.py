"""`disco demo`."""

from contextlib import suppress
from typing import Annotated

import typer

from disco_agents.cli.errors import UserError


def demo(
    file: Annotated[
        str | None, typer.Argument(help="A lab or graph file, or a topohub name, instead of the tour.")
    ] = None,
    areas: Annotated[int | None, typer.Option(min=1, help="Split the graph into this many areas.")] = None,
    tiers: Annotated[int, typer.Option(min=1, max=16, help="Each above 1 adds a level of rooters.")] = 1,
    port: Annotated[int, typer.Option(min=0, max=65535, help="Of the first page, if it is free.")] = 8080,
    stay: Annotated[bool, typer.Option(help="Stay up at the end, until Ctrl-C.")] = True,
) -> None:
    """Take the tour on simulated switches, with each node's web page. It needs no root, and no broker."""
    import logging

    from disco_agents.lab.graphs import load_topology
    from disco_agents.sim.clock import run
    from disco_agents.sim.demo import demonstrate
    from disco_agents.sim.wire import SimulationError

    if file is None and (areas or tiers > 1):
        raise UserError("--areas and --tiers split a graph. Name a graph file too, or leave them out.", 2)
    topology = load_topology(file, areas, tiers) if file else None
    logging.disable(logging.WARNING)
    try:
        with suppress(KeyboardInterrupt):
            run(demonstrate(topology, port, stay), paced=True)
    except SimulationError as error:
        raise UserError(f"The simulation failed: {error}") from None
