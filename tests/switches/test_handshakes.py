"""Peers that fail the handshake or send what cannot be read: each is named, and harms nobody else."""

import socket
import ssl
import struct
from contextlib import suppress

import pytest

from disco_agents.lab.waiting import wait_until
from tests.switches.scripted import ERROR, FEATURES, HELLO, ScriptedSwitch, message
from tests.switches.test_bounded_parser import ENDLESS, NOTHING
from tests.switches.test_run import OTHER_APP, PLAIN_LAUNCHER, self_signed


def dial(node, number, data=b""):
    """From a loopback address of its own, by which the node names it."""
    peer = socket.create_connection(("127.0.0.1", node.port), 20, (f"127.0.0.{number}", 0))
    peer.sendall(data)
    return peer


def hello(version, body=b""):
    return bytes([version]) + message(HELLO, 0, body)[1:]


def bitmap(*versions):
    return struct.pack("!HHI", 1, 8, sum(1 << version for version in versions))


def until_dropped(peer):
    with peer, suppress(ConnectionResetError):
        while peer.recv(4096):
            pass


def faults(node):
    failed = [each for each in node.get("doctor") if not each["ok"] and each["check"] == "switches"]
    return [f"{each['detail']}. {each['remedy']}" for each in failed if " at 127." in each["detail"]]


def assert_named(node, *words):
    def named():
        return [text for text in faults(node) if all(word in text for word in words)]

    assert wait_until(named, 20, f"doctor to say {words}")[0] in node.get("status")["problems"]


@pytest.fixture
def other_app(tmp_path):
    (tmp_path / "other.py").write_text(OTHER_APP)
    return tmp_path / "other.py"


def assert_wrong_lengths_are_dropped_and_named(node):
    with ScriptedSwitch(node.port, 100) as healthy:
        for version in range(1, 8):
            until_dropped(dial(node, 10 + version, hello(version, NOTHING)))
            assert_named(node, f"A switch at 127.0.0.{10 + version} ", "element of length 0")
        for number, data in enumerate((ENDLESS["action"], hello(5, NOTHING)), 20):
            until_dropped(dial(node, number, hello(4) + data))
            assert_named(node, f"A switch at 127.0.0.{number} ", "malformed")
        for dpid, data in enumerate((ENDLESS["action"], ENDLESS["hello element"], hello(6, NOTHING)), 1):
            with ScriptedSwitch(node.port, dpid) as switch:
                wait_until(lambda: node.switch(switch.dpid))
                switch.send(data)
                assert switch.dropped.wait(20)
            assert_named(node, f"Switch {dpid} at 127.0.0.1 ", "malformed")
        assert node.switch(100)["connected"] and not healthy.dropped.is_set()
    assert "Traceback" not in node.output


@pytest.mark.parametrize("launcher", [None, PLAIN_LAUNCHER], ids=["disco run", "another launcher"])
def test_wrong_lengths_beside_another_application(start, other_app, launcher):
    node = start(*([] if launcher else ["--app"]), other_app, launcher=launcher)
    assert_wrong_lengths_are_dropped_and_named(node.ready())


def test_a_guest_skips_such_a_message_and_leaves_the_connection(start, other_app):
    node = start(other_app, launcher=PLAIN_LAUNCHER, forwarding="host").ready()
    with ScriptedSwitch(node.port, 1) as switch, dial(node, 2, hello(1)):
        wait_until(lambda: node.switch(1).get("ports") == 2)
        switch.send(b"".join(ENDLESS.values()) + hello(5, NOTHING) + switch.packet_in(1, bytes(60)))
        wait_until(lambda: "barrier reply" in node.output)
        assert_named(node, "Switch 1 at 127.0.0.1 ", "malformed")
        assert_named(node, "A switch at 127.0.0.2 speaks only OpenFlow 1.0")
        assert node.switch(1)["connected"] and not switch.dropped.is_set()


def test_switches_that_fail_the_handshake_are_named_and_health_checks_are_not(start):
    node = start().ready()
    client = ssl.create_default_context()
    with dial(node, 2, hello(4)), dial(node, 3), dial(node, 4, b"GET / HTTP/1.1\r\n\r\n"):
        dial(node, 5).close()
        dial(node, 6, hello(4)).close()
        with dial(node, 7) as peer, pytest.raises(OSError):
            client.wrap_socket(peer, server_hostname="node")
        until_dropped(dial(node, 8, hello(6, bitmap(5, 6))))
        until_dropped(dial(node, 9, hello(2)))
        with dial(node, 10, hello(4) + message(ERROR, 0, struct.pack("!HH", 0, 0))) as peer:
            peer.shutdown(socket.SHUT_WR)
            until_dropped(peer)
        assert_named(node, "127.0.0.7 uses TLS", "openflow.tls")
        assert_named(node, "127.0.0.8 speaks only OpenFlow 1.4, 1.5", "=OpenFlow14,OpenFlow15,OpenFlow13")
        assert_named(node, "127.0.0.9 speaks only OpenFlow 1.1")
        assert_named(node, "127.0.0.10 refuses", "HELLO_FAILED")

        # Legal, though os-ken alone reads the padding as an element, and knows no version after 1.5.
        padded = struct.pack("!HHII4x", 1, 12, 1 << 4 | 1 << 7, 0)
        with dial(node, 11, hello(7, padded)) as peer, peer.makefile("rb") as answers:
            assert (answers.read(8)[1], answers.read(8)[1]) == (HELLO, FEATURES)
        assert_named(node, "127.0.0.2 does not finish")
        wait_until(lambda: "127.0.0.3:" in node.output and "127.0.0.4:" in node.output)
    assert len(faults(node)) == 5
    assert_wrong_lengths_are_dropped_and_named(node)


def test_switches_that_fail_tls_are_named_and_health_checks_are_not(start, tmp_path):
    (key, cert), trusted, stranger = (self_signed(tmp_path, name) for name in ("node", "switch", "stranger"))
    node = start(tls={"cert": cert, "key": key, "ca": trusted[1]}).ready()

    def knock(number, identity, ca=cert):
        client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        client.check_hostname = False
        client.load_verify_locations(ca)
        if identity:
            client.load_cert_chain(*reversed(identity))
        with suppress(OSError), client.wrap_socket(dial(node, number)) as peer:
            peer.recv(8)

    dial(node, 2).close()
    until_dropped(dial(node, 3, b"GET / HTTP/1.1\r\n\r\n"))
    knock(4, trusted)
    until_dropped(dial(node, 5, hello(4)))
    knock(6, stranger)
    knock(7, None)
    knock(8, trusted, ca=stranger[1])
    assert_named(node, "127.0.0.5 does not use TLS", "ssl:")
    assert_named(node, "127.0.0.6 fails the TLS handshake", "openflow.tls.ca")
    assert_named(node, "127.0.0.7 fails the TLS handshake", "openflow.tls.ca")
    assert_named(node, "127.0.0.8 fails the TLS handshake", "the CA of `openflow.tls.cert`")
    assert len(faults(node)) == 4


@pytest.mark.real
def test_open_vswitch_with_openflow_1_0_is_named_with_a_remedy_that_works(start, ovs):
    node = start().ready()
    target = f"tcp:127.0.0.1:{node.port}"
    ovs.add_bridge("s1", 1, target)
    ovs.apply(
        [*ovs.bridge_commands("s2", 2**63, target), "--", "set", "bridge", "s2", "protocols=OpenFlow10"]
    )
    node.wait_synced(1)
    assert_named(node, f"Switch {2**63} at 127.0.0.1 speaks only OpenFlow 1.0")
    [problem] = faults(node)
    ovs.vsctl(*problem.partition("ovs-vsctl ")[2].replace("BRIDGE", "s2").split())
    node.wait_synced(2**63)
