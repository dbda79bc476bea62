from pathlib import Path

import pytest

from disco_agents.lab.player import Player
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab import load_lab

pytestmark = [pytest.mark.real, pytest.mark.exclusive]


def test_the_example_holds_and_deleting_leaves_no_meter(make_lab):
    file = load_lab(Path(__file__).parents[2] / "examples/reservations.yaml")
    lab = make_lab(file.topology())
    lab.network.ovs.prioritise()
    player = Player(lab)
    for step in file.steps:
        player.play(step)

    def meters():
        return [
            switch.name for switch in lab.topology.switches if "kbps" in lab.ofctl(switch.name, "dump-meters")
        ]

    assert len(meters()) == 5
    for reservation in lab.show("a", "reservations"):
        lab.disco("c", "reserve", "delete", reservation["id"])
    wait_until(lambda: not meters(), what="the meters to go")
