"""Working a lab by hand: its prompt, and commands from other terminals."""

import io
import json
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from disco_agents.lab.controllers import DISCO
from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.network import look_up
from disco_agents.lab.player import Player
from disco_agents.lab.sandbox import PREFIX, ROOT, entry_command
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.lab_steps import Step
from disco_agents.schemas.yaml_file import ConfigError, load_model

_PLACES_FILE = "places.json"
_HELP = """\
HOST COMMAND      run a command on a host; host names become addresses    h1 ping -c3 h2
AREA COMMAND      run a disco command against an area's controller        a show links
SWITCH COMMAND    run ovs-ofctl on a switch                               s1 dump-flows
VERB: VALUE       play a step of a lab file                               cut: [s1, s2]
nodes             list the areas, switches and hosts
exit              take the lab down (so do Ctrl-D and, at the prompt, Ctrl-C)"""


def publish(lab: Lab) -> str:
    """Lets `command_for` find this lab, and returns the name by which it does."""
    places = {name: lab.place(name) for name in [*lab.controllers, *lab.hosts]}
    draft = lab.sandbox.new_path("places")
    draft.write_text(json.dumps(places))
    draft.rename(lab.sandbox.directory / _PLACES_FILE)
    return lab.sandbox.directory.name.removeprefix(PREFIX)


def command_for(place: str, lab: str | None) -> list[str]:
    """A prefix that runs a command on a host, or beside a controller, of a lab that this user has up."""
    labs = {}
    for directory in ROOT.glob(f"{PREFIX}*"):
        with suppress(OSError):  # Not published, or left by a machine that lost its power.
            if directory.lstat().st_uid == os.geteuid() and entry_command(directory, None):
                labs[directory.name.removeprefix(PREFIX)] = (directory / _PLACES_FILE).read_text()
    if not labs:
        raise LabError("No lab of yours is up. Start one with `disco lab up FILE`, as the same user.")
    name = lab or next(iter(labs))
    if name not in labs or (lab is None and len(labs) > 1):
        raise LabError(f"Say which lab is meant. Give --lab one of: {', '.join(labs)}.")
    namespace, environment = look_up("host or area", place, json.loads(labs[name]))
    return _prefix(ROOT / f"{PREFIX}{name}", namespace, environment)


def describe(lab: Lab) -> str:
    lines = []
    for area in lab.topology.areas:
        switches = [f"{s.name} ({s.dpid})" for s in lab.topology.switches if s.area == area.name]
        parent = f", under {area.parent}" if area.parent else ""
        lines.append(f"area {area.name}{parent}: {', '.join(switches) or 'a rooter'}")
    lines += [f"host {h.name} at {h.at}: {h.mac} {' '.join(h.addresses)}" for h in lab.hosts.values()]
    return "\n".join(lines)


class Shell:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._player = Player(lab)
        self._interactive = sys.stdin.isatty()

    def serve(self) -> bool:
        """Reads commands until `exit` or the end of input. False if a piped one failed."""
        succeeded = True
        for line in self._lines():
            try:
                succeeded &= self._execute(line)
            except (LabError, Unmet, ConfigError, ValueError) as error:
                print(error, file=sys.stderr, flush=True)
                succeeded = False
        self._player.finish()
        return succeeded or self._interactive

    def _lines(self) -> Iterator[str]:
        if self._interactive:
            with suppress(ImportError):
                import readline  # noqa: F401  (gives `input` editing and history)
        with suppress(EOFError):
            while (line := input("lab> " if self._interactive else "").strip()) not in ("exit", "quit"):
                if line and not line.startswith("#"):
                    yield line

    def _execute(self, line: str) -> bool:
        lab = self._lab
        if line in ("help", "nodes"):
            print(_HELP if line == "help" else describe(lab), flush=True)
            return True
        if re.match(r"\w+:", line):
            file = lab.sandbox.new_path("step")
            file.write_text(line)
            self._player.play(load_model(file, Step))
            return True
        name, command = _first_word(line)
        if command and name in lab.hosts:
            return self._foreground(name, lab.with_addresses(command))
        if command and name in lab.controllers:
            arguments = lab.with_addresses(command.removeprefix("disco "))
            return self._foreground(name, f"{shlex.join(DISCO)} {arguments}")
        if command and any(switch.name == name for switch in lab.topology.switches):
            print(lab.ofctl(name, *shlex.split(command)), end="", flush=True)
            return True
        raise LabError("Start with a host, area or switch, then a command. Try `help` and `nodes`.")

    def _foreground(self, place: str, command: str) -> bool:
        argv = [*_prefix(self._lab.sandbox.directory, *self._lab.place(place)), "sh", "-c", command]
        process = subprocess.Popen(argv, stdin=None if self._interactive else subprocess.DEVNULL)
        while True:
            try:
                return process.wait() == 0
            except KeyboardInterrupt:
                if not self._interactive:  # At a terminal, Ctrl-C ends only the command.
                    raise


def _first_word(line: str) -> tuple[str, str]:
    """It may be quoted, as in `"New York" dump-flows`. The rest stays as typed."""
    rest = io.StringIO(line)
    lexer = shlex.shlex(rest, posix=True)
    lexer.whitespace_split = True
    return lexer.get_token() or "", rest.read().strip()


def _prefix(directory: Path, namespace: str | None, environment: Mapping[str, str]) -> list[str]:
    return [*entry_command(directory, namespace), *(f"{key}={value}" for key, value in environment.items())]
