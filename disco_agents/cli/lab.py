"""`disco lab`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from disco_agents.cli.errors import UserError
from disco_agents.lab.errors import LabError, Unmet

app = typer.Typer(
    help="Build a network of real switches, hosts, brokers and controllers.", no_args_is_help=True
)


@contextmanager
def _explained(status: int = 1) -> Iterator[None]:
    try:
        yield
    except (LabError, Unmet) as error:
        raise UserError(str(error), status) from None


@app.command()
def up(
    file: Annotated[str, typer.Argument(help="A lab, GML, GraphML or DOT file, or a topohub name.")],
    areas: Annotated[int | None, typer.Option(min=1, help="Split the graph into this many areas.")] = None,
    tiers: Annotated[int, typer.Option(min=1, max=16, help="Each above 1 adds a level of rooters.")] = 1,
    prompt: Annotated[bool, typer.Option(help="Read commands, or else stay up until interrupted.")] = True,
) -> None:
    """Build the network and keep it up, to run commands on its hosts and controllers."""
    from disco_agents.lab.graphs import load_topology
    from disco_agents.lab.session import stay_up
    from disco_agents.lab.testbed import Lab
    from disco_agents.schemas.lab import load_lab

    topology = load_topology(file, areas, tiers)
    if Path(file).suffix.lower() in (".yaml", ".yml"):
        settings = load_lab(file)
        lab = Lab(topology, settings.brokers, mtu=settings.mtu)
    else:
        lab = Lab(topology)
    with _explained():
        if not stay_up(lab, prompt):
            raise typer.Exit(1)


@app.command()
def run(
    file: Annotated[Path, typer.Argument(help="A lab file.")],
    plot: Annotated[Path | None, typer.Option(help="Draw the bus traffic over time in this image.")] = None,
    stay: Annotated[
        bool, typer.Option("--stay", help="Stay up after the steps, with the web pages.")
    ] = False,
) -> None:
    """Build the network and play the file's steps. A broken expectation gives the status 1."""
    from disco_agents.lab import session
    from disco_agents.lab.plot import check_plot
    from disco_agents.schemas.lab import load_lab

    lab_file = load_lab(file)
    if not lab_file.steps:
        raise UserError(f"{file} has no steps. Add `steps:`, or use `disco lab up`.", 2)
    if plot := plot or lab_file.plot:
        if lab_file.brokers == "shared":
            raise UserError(f"A shared broker has no links to draw. Put `brokers: per-area` in {file}.", 2)
        with _explained(2):
            check_plot(plot)
    with _explained():
        session.run(lab_file, plot, stay)


@app.command("exec", context_settings={"ignore_unknown_options": True})
def execute(
    name: Annotated[str, typer.Argument(help="A host, or an area to run beside its controller.")],
    command: Annotated[list[str], typer.Argument(help="The command, after --.")],
    lab: Annotated[str | None, typer.Option(help="Which lab, if several are up.")] = None,
) -> None:
    """Run a command in a lab that is up."""
    from disco_agents.lab.shell import command_for

    with _explained():
        argv = [*command_for(name, lab), *command]
    os.execvp(argv[0], argv)
