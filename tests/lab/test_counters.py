"""A `counter` step cannot pass by naming something that is never counted."""

import re
from pathlib import Path

import pytest

import disco_agents
from disco_agents.lab.errors import Unmet
from disco_agents.lab.player import check_link_counter
from disco_agents.schemas.counters import COUNTERS


def test_the_list_of_counters_is_that_of_the_source():
    source = "".join(path.read_text() for path in Path(disco_agents.__file__).parent.rglob("*.py"))
    counted = set(re.findall(r'(?:counters\[|problems\[|refuse\()"(\w+)"', source))
    assert counted == {name for name in COUNTERS if not name.startswith("probes_")}


def test_a_links_counter_needs_a_known_neighbour_and_a_known_kind():
    counters = ["bus_bytes/a/keepalive", "bus_bytes/b/monitoring", "takeovers"]
    check_link_counter("bus_bytes/a/monitoring", counters)
    for name, word in (("bus_bytes/z/monitoring", "`z`"), ("bus_bytes/a/monitring", "`monitring`")):
        with pytest.raises(Unmet, match=word):
            check_link_counter(name, counters)
