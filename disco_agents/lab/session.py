"""What `disco lab up` and `disco lab run` do."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from disco_agents.lab.errors import Unmet
from disco_agents.lab.forwarding import forwarded
from disco_agents.lab.player import Player
from disco_agents.lab.plot import BusRecorder
from disco_agents.lab.shell import Shell, describe, publish
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import LabFile

_LOG_LINES = 10


def run(file: LabFile, plot: Path | None, stay: bool = False) -> None:
    """Raises Unmet at the first broken expectation."""
    with _started(Lab(file.topology(), file.brokers, mtu=file.mtu)) as lab, ExitStack() as pages:
        urls = pages.enter_context(forwarded(lab)) if stay else {}
        _print_pages(lab, urls)
        _play(lab, file, plot)
        if stay:
            _serve(lab, urls, prompt=sys.stdin.isatty())


def _play(lab: Lab, file: LabFile, plot: Path | None) -> None:
    with ExitStack() as recording:
        lab.network.ovs.prioritise()  # A switch that waits for a core drops frames, which steps count.
        player = Player(lab)
        if plot:
            recorder = BusRecorder(lab)
            recording.callback(_draw, recorder, plot, player)
            recording.enter_context(recorder)
        where = ""
        try:
            for number, step in enumerate(file.steps, 1):
                where = f"Step {number} ({step.verb})"
                player.play(step)
            where = "A background stream"
            player.finish()
        except Unmet as error:
            _print_logs(lab)
            raise Unmet(f"{where} failed: {error}") from None
    print(f"\nAll {len(file.steps)} steps passed.")


def stay_up(lab: Lab, prompt: bool) -> bool:
    """False if a piped command failed."""
    with _started(lab), forwarded(lab) as urls:
        try:
            wait_until(lambda: _has_discovered(lab), 30, "the controllers to find the network", interval=0.2)
        except Unmet as error:
            print(f"Warning: {error}", file=sys.stderr)
        return _serve(lab, urls, prompt)


def _serve(lab: Lab, urls: dict[str, str], prompt: bool) -> bool:
    print(describe(lab))
    _print_pages(lab, urls)
    hint = "Type `help` for commands." if prompt else "Ctrl-C takes it down."
    print(f"Lab {publish(lab)} is up, with its files in {lab.sandbox.directory}. {hint}", flush=True)
    while not prompt:
        time.sleep(3600)
    return Shell(lab).serve()


def _print_pages(lab: Lab, urls: dict[str, str]) -> None:
    for name, url in urls.items():
        if lab.instances[name].running:
            print(f"page of {name}: {url}", flush=True)


@contextmanager
def _started(lab: Lab) -> Iterator[Lab]:
    topology, start = lab.topology, time.monotonic()
    print(
        f"Building the lab (areas: {len(topology.areas)}, switches: {len(topology.switches)}, "
        f"hosts: {len(topology.hosts)}). RabbitMQ takes a few seconds to boot.",
        flush=True,
    )
    with lab:
        print(f"The controllers are running after {time.monotonic() - start:.1f} s.", flush=True)
        yield lab


def _has_discovered(lab: Lab) -> bool:
    """Every controller runs, with its switches in step and the links between switches found."""
    switches = {switch.name: switch for switch in lab.topology.switches}
    found = set()
    for area in lab.controllers:
        synced = sum(switch["synced"] for switch in lab.show(area, "switches"))
        if synced < sum(switch.area == area for switch in switches.values()):
            raise Unmet(f"{area} has only {synced} switches")
        if (state := lab.show(area, "status")["state"]) != "running":
            raise Unmet(f"{area} is {state}")
        for link in lab.show(area, "links"):
            found |= {(end["switch"], end["port"]) for end in (link["local"], link["remote"])}
    for a, b in ((cable.a, cable.b) for cable in lab.network.links):
        if a.node in switches and b.node in switches and (switches[a.node].dpid, a.port) not in found:
            raise Unmet(f"the link {a.node} - {b.node} is missing")
    return True


def _draw(recorder: BusRecorder, path: Path, player: Player) -> None:
    drawn = recorder.draw(path, player.changes)
    print(
        f"\nDrew the bus traffic in {path}." if drawn else "\nNo bus traffic crossed a link: nothing to draw."
    )


def _print_logs(lab: Lab) -> None:
    for area, log in lab.logs().items():
        lines = log.splitlines()[-_LOG_LINES:]
        print(f"\nThe end of the log of controller {area}:", *lines, sep="\n  ", file=sys.stderr)
    print(file=sys.stderr)
