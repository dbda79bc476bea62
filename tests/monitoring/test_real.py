import json

import pytest

from disco_agents.lab.waiting import wait_until
from tests.labkit import topology

pytestmark = pytest.mark.real


def test_figures_of_real_links(make_lab):
    def latencies_are(interior, peering):
        links = lab.show("a", "links") + lab.show("b", "links")
        assert [link["kind"] for link in links] == ["interior", "peering", "peering"]
        measured = [link["latency_ms"] for link in links]
        assert measured == pytest.approx([interior, peering, peering], abs=2, rel=0.1)
        print(f"added {interior} and {peering} ms, measured {measured}")
        return True

    lab = make_lab(
        topology(
            areas={"a": ["s1", "s2"], "b": ["s3"]},
            links=[
                {"between": ["s1", "s2"], "delay": "5ms", "rate": "10M"},
                {"between": ["s2", "s3"], "delay": "20ms"},
            ],
            hosts={"h1": "s1", "h2": "s2"},
        )
    )
    wait_until(lambda: latencies_are(5, 20))
    lab.set_delay("s1", "s2", 0.015)
    lab.set_delay("s2", "s3", 0.05)
    wait_until(lambda: latencies_are(15, 50))
    wait_until(lambda: all(lab.show(area, "neighbours")[0]["weak"] for area in "ab"))
    assert "weak-latency" in lab.disco("a", "show", "events").stdout

    findings = json.loads(lab.disco("a", "doctor", "--json").stdout)
    assert all(finding["ok"] for finding in findings)
    assert "Open vSwitch" in next(each["detail"] for each in findings if each["check"] == "switch 1")
    assert lab.show("a", "switches")[0]["packets"]["probe"] > 0

    lab.wait_connected()
    lab.udp("h1", "h2", 5_000_000, seconds=30)
    wait_until(lambda: lab.show("a", "ports")[0]["load"] == pytest.approx(0.52, abs=0.05))
