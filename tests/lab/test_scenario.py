"""Failure scenarios, on real switches."""

import pytest

from disco_agents.lab.errors import Unmet
from disco_agents.lab.player import Player
from disco_agents.lab.scenario import half_width
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.lab_steps import Scenario, Step
from tests.labkit import topology


def test_the_interval_is_students():
    assert half_width([1, 2, 3, 4, 5]) == pytest.approx(2.776 * 1.5811 / 5**0.5, rel=1e-3)


@pytest.mark.real
def test_a_scenario_times_what_it_expects_and_fails_on_anything_else(make_lab):
    lab = make_lab(
        topology(
            areas={"a": {"switches": ["s1", "s2"], "instances": 2}},
            links=[{"between": ["s1", "s2"], "bfd": "1s"}],
            hosts={"h1": "s1", "h2": "s2"},
        )
    )
    lab.wait_connected()
    wait_until(lambda: lab.show("a", "status")["standbys"], what="a standby")
    assert "Forwarding: true" in lab.network.ovs.appctl("bfd/show")
    player = Player(lab)
    stages = [
        {"name": "crash", "do": [{"kill": "a"}], "events": {"takeover": "a"}, "max_lost": 0},
        {"name": "return", "do": [{"start": "a"}], "events": {"join": "a"}},
    ]
    run = player.measure(Scenario(stages=stages, ping=("h1", "h2")))
    detection, change, recovery = (
        run.samples["crash", "takeover", f"{name} (ms)"][0]
        for name in ("detection", "role change", "recovery")
    )
    assert min(detection, change) > 0 and recovery == pytest.approx(detection + change)
    assert "start-up (ms)" in run.report()

    with pytest.raises(Unmet, match="no reroute at a"):
        player.measure(
            Scenario(
                stages=[{"name": "x", "do": [{"wait": "0s"}], "events": {"reroute": "a"}, "within": 0.2}]
            )
        )
    hang = [{"freeze": "a"}, {"expect": {"show": "status"}}, {"thaw": "a"}]
    with pytest.raises(Unmet, match="unexpected takeover in a"):
        player.measure(Scenario(stages=[{"name": "hang", "do": hang}]))

    def standbys():
        return lab.show("a", "status")["standbys"]

    (standby,) = wait_until(standbys, what="the thawed instance to stand by")
    player.play(Step.model_validate({"partition": standby}))
    wait_until(lambda: not standbys(), what="the standby to fall silent")
    player.play(Step.model_validate({"heal": standby}))
    wait_until(standbys, 30, "the standby to be heard again")
