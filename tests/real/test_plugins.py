"""The main scenario over AMQP 1.0, and then a hot-loaded agent's drop rules on real switches."""

import os
from dataclasses import replace

import pytest

from disco_agents.cli.client import call
from disco_agents.lab.player import Player
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import load_lab
from tests.authoring.conftest import QUARANTINE, ROOT, write_plugin


@pytest.mark.real
def test_three_areas_over_amqp10_and_a_quarantine(make_lab, tmp_path):
    file = load_lab(ROOT / "examples/three-areas.yaml")
    network = file.topology()
    areas = tuple(replace(area, config={"messenger": {"driver": "amqp10"}}) for area in network.areas)
    lab = make_lab(replace(network, areas=areas), start_controllers=False)
    for controller in lab.controllers.values():
        controller.environment["PYTHONPATH"] = os.pathsep.join(map(str, (tmp_path, ROOT)))
    lab.start_controllers()
    player = Player(lab)
    for step in file.steps:
        player.play(step)
    assert any("by AMQP 1.0" in finding["detail"] for finding in lab.show("a", "doctor"))

    def ask(area, method, path=""):
        return lab.sandbox.call(call, lab.controller(area).api, method, f"/v1/agents/quarantine{path}")

    write_plugin(tmp_path, "quarantine", QUARANTINE)
    for area in "abc":
        ask(area, "PUT")
    mac = ask("a", "PUT", "/hosts/10.0.0.4")
    wait_until(lambda: all(mac in lab.ofctl(at, "dump-flows", "table=0") for at in ("a3", "b1", "c2")))
    assert not lab.ping("h4", "h5", timeout=0.3) and lab.ping("h5", "h9")
    ask("a", "DELETE")
    wait_until(lambda: lab.ping("h4", "h9"), what="the end of the quarantine")
