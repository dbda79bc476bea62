"""The `disco` command. Its modules import heavy libraries inside their commands, to start fast."""

import io
import os
import sys
from typing import Annotated

import typer

from disco_agents.cli import agent, bus, drain, forget, lab, reserve, sim, store
from disco_agents.cli.check import check
from disco_agents.cli.demo import demo
from disco_agents.cli.doctor import doctor
from disco_agents.cli.errors import UserError
from disco_agents.cli.reload import reload
from disco_agents.cli.run import run
from disco_agents.cli.show import show, show_directly
from disco_agents.cli.trace import trace
from disco_agents.schemas.text_file import ConfigError

app = typer.Typer(
    help="A multi-controller SDN control plane for os-ken.",
    no_args_is_help=True,
    # Decorated tracebacks can show local variables, and with them secrets.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(run)
app.command()(check)
app.command()(reload)
app.command()(show)
app.command()(trace)
app.command()(doctor)
app.command()(demo)
app.add_typer(agent.app, name="agent")
app.add_typer(bus.app, name="bus")
app.add_typer(drain.drain, name="drain")
app.add_typer(drain.undrain, name="undrain")
app.add_typer(forget.app, name="forget")
app.add_typer(reserve.app, name="reserve")
app.add_typer(store.app, name="store")
app.add_typer(lab.app, name="lab")
app.add_typer(sim.app, name="sim")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"disco {version('disco-agents')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's character set lacks must not end a command.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if not show_directly(sys.argv[1:]):
            app(prog_name="disco")
        sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os._exit(1)  # The reader has seen enough, and a normal exit would try to flush again.
    except (UserError, ConfigError) as error:
        print(error, file=sys.stderr)
        sys.exit(error.status if isinstance(error, UserError) else 2)
