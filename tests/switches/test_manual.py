"""The manual's own commands for a bridge, on real Open vSwitch."""

import re
import socket
from contextlib import ExitStack
from pathlib import Path

import pytest

from disco_agents.lab.ovs import OpenVSwitch
from disco_agents.lab.sandbox import Sandbox
from disco_agents.lab.waiting import wait_until
from tests.switches.scripted import HELLO, message

pytestmark = pytest.mark.real

ROOT = Path(__file__).parents[2]
CONTROLLERS = ("192.0.2.1", "192.0.2.2")


def commands(page):
    lines = page.read_text().replace("\\\n", " ").splitlines()
    return [line for line in lines if re.match(r"ovs-vsctl .*set[- ]controller ", line)]


@pytest.fixture(scope="module")
def switch():
    """In a network of its own, which has the manual's addresses."""
    with Sandbox() as sandbox, OpenVSwitch(sandbox, dummy=True) as ovs:
        sandbox.run(["ip", "address", "add", "192.0.2.1/24", "dev", "lo"])
        yield sandbox, ovs


def plain_bridge(ovs, name):
    ovs.vsctl("--if-exists", "del-br", name)
    ovs.vsctl("add-br", name, "--", "set", "bridge", name, "datapath_type=dummy")


def has_hidden_rules(ovs, bridge):
    return "priority=18000" in ovs.appctl("bridge/dump-flows", bridge)


def test_one_command_connects_a_bridge_to_two_controllers(switch):
    sandbox, ovs = switch
    plain_bridge(ovs, "br0")
    with ExitStack() as stack:
        servers = [stack.enter_context(sandbox.call(socket.create_server, (at, 6653))) for at in CONTROLLERS]
        sandbox.run(["sh", "-c", commands(ROOT / "docs/switches.md")[0]], env=ovs.environment)
        for server in servers:
            server.settimeout(20)
            connection = stack.enter_context(server.accept()[0])
            connection.settimeout(20)
            assert connection.recv(2, socket.MSG_WAITALL) == message(HELLO)[:2]


def test_no_example_leaves_hidden_rules_even_after_another_set_controller(switch):
    sandbox, ovs = switch
    plain_bridge(ovs, "br0")
    ovs.vsctl("set-controller", "br0", "tcp:192.0.2.1:6653")
    wait_until(lambda: has_hidden_rules(ovs, "br0"), what="the rules that the manual must prevent")
    examples = [each for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) for each in commands(page)]
    assert len(examples) >= 4
    for command in examples:
        bridge = re.search(r"set[- ]controller (\S+)", command)[1]
        plain_bridge(ovs, bridge)
        sandbox.run(["sh", "-c", command], env=ovs.environment)
        ovs.vsctl("set-controller", bridge, *(f"tcp:{at}:6653" for at in CONTROLLERS))
        settings = ovs.vsctl("get", "bridge", bridge, "fail_mode", "protocols").split()
        assert settings == ["secure", "[OpenFlow13]"], command
        assert not has_hidden_rules(ovs, bridge), command
