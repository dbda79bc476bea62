"""The soak's verdict can fail."""

import pytest

from benchmarks.soak import Usage, are_flat
from benchmarks.soaking.checks import contents
from disco_agents.lab.errors import Unmet


@pytest.mark.parametrize("leaking", Usage._fields)
def test_growth_fails_but_for_the_warm_up(leaking):
    def series(level):
        return {"a": [Usage(9, 9, 9)._replace(**{leaking: level(at)}) for at in range(240)]}

    are_flat(series(lambda at: min(at, 80)))
    with pytest.raises(Unmet, match=leaking):
        are_flat(series(lambda at: at // 40))


def test_only_what_depends_on_the_past_is_left_out_of_the_comparison():
    def held(moves=0, group=1, port=2, spares=0, groups="", meters=""):
        flows = [
            f"cookie=0xd15c03000000000{moves}, table=1, priority=2,in_port=1 actions=goto_table:2",
            "cookie=0xd15c070000000000, table=6, priority=1 actions=write_metadata:0x1/0xff,goto_table:7",
            f"cookie=0xd15c0a0000000000, table=8, priority=1,metadata=0x1/0xff actions=group:{group}",
            *(f"table=8, priority=1,metadata=0x2{way}/0xff actions=output:1" for way in range(spares)),
        ]
        return set(contents("\n".join(flows), f"group_id={group},bucket=output:{port}\n{groups}", meters))

    assert held(moves=3, group=7, spares=4) == held()
    for fault in ({"port": 3}, {"spares": 5}, {"groups": "group_id=9,type=ff"}, {"meters": "meter=5 kbps"}):
        assert held(**fault) != held()
