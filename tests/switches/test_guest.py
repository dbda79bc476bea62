"""`forwarding: host` beside an ordinary os-ken application."""

from disco_agents.lab.waiting import wait_until
from tests.switches.scripted import ScriptedSwitch, message
from tests.switches.test_run import OTHER_APP, PLAIN_LAUNCHER

PORT_STATUS = 12
HOST = bytes.fromhex("ffffffffffff 020000000007 88b5").ljust(60, b"\0")


def test_a_guest_learns_writes_nothing_and_never_ends_the_shared_connection(start, tmp_path):
    (tmp_path / "other.py").write_text(OTHER_APP)
    node = start(tmp_path / "other.py", launcher=PLAIN_LAUNCHER, forwarding="host").ready()
    with ScriptedSwitch(node.port, 1) as switch:
        wait_until(lambda: node.switch(1).get("ports") == 2)
        switch.send(switch.packet_in(2, HOST))
        wait_until(lambda: [(host["switch"], host["port"]) for host in node.get("hosts")] == [(1, 2)])
        for report in ("areas", "neighbours", "links", "agents", "ports", "transit", "drains", "doctor"):
            assert isinstance(node.get(report), list)

        switch.send(message(PORT_STATUS, body=b"cut short"))
        wait_until(lambda: "Switch 1 disconnected" in node.output)
        wait_until(lambda: node.switch(1)["connected"])
        switch.send(switch.packet_in(2, HOST))
        wait_until(lambda: node.output.count("barrier reply") == 2)
        assert switch.flow_mods == 0 and not switch.dropped.is_set()
