"""Starting and stopping: `disco run`, and the application under another launcher."""

import signal
import socket
import subprocess
from pathlib import Path

import pytest

from disco_agents.lab.waiting import wait_until
from tests.switches.scripted import FLOWS, ScriptedSwitch

OTHER_APP = """
import time
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import handler, ofp_event

class Other(OSKenApp):
    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def frame(self, event):
        datapath = event.msg.datapath
        datapath.send_msg(datapath.ofproto_parser.OFPBarrierRequest(datapath))

    @handler.set_ev_cls(ofp_event.EventOFPBarrierReply, handler.MAIN_DISPATCHER)
    def barrier(self, event):
        print("the other app got a barrier reply", flush=True)

    def stop(self):
        print("the other app stops slowly", flush=True)
        time.sleep(60)
"""

PLAIN_LAUNCHER = """
import sys
from os_ken.lib import hub
if hasattr(hub, "patch"):
    hub.patch(thread=False)
from os_ken.base.app_manager import AppManager
AppManager.run_apps(["disco_agents.app", *sys.argv[1:]])
"""


@pytest.fixture
def other_app(tmp_path):
    (tmp_path / "other.py").write_text(OTHER_APP)
    return tmp_path / "other.py"


def assert_both_apps_are_served(node):
    with ScriptedSwitch(node.ready().port, 1) as switch:
        node.wait_synced(1)
        switch.send(switch.packet_in(1, bytes(60)))
        wait_until(lambda: "barrier reply" in node.output)
        assert node.output.count("barrier reply") == 1


def test_another_app_shares_the_switches_and_cannot_delay_the_exit(start, other_app):
    node = start("--app", other_app)
    assert_both_apps_are_served(node)
    status, seconds = node.stop()
    assert status == 0 and seconds < 2
    assert "stops slowly" in node.output


def test_a_plain_app_manager_loads_it_and_uses_the_configured_address(start, other_app):
    assert_both_apps_are_served(start(other_app, launcher=PLAIN_LAUNCHER))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_it_whatever_switches_and_broker_do(start, number):
    with socket.create_server(("127.0.0.1", 0)) as mute_broker:
        url = f"amqp://guest:guest@127.0.0.1:{mute_broker.getsockname()[1]}/"
        node = start(messenger={"driver": "rabbitmq", "url": url}).ready()
        with (
            ScriptedSwitch(node.port, 1, mute_after=FLOWS) as deaf,
            socket.create_connection(("127.0.0.1", node.port)),
        ):
            deaf.thread.join(10)
            status, seconds = node.stop(number)
    assert status == 0 and seconds < 2
    assert "Traceback" not in node.output


def test_a_signal_ends_it_while_it_starts(start):
    node = start()
    wait_until(lambda: "Listening" in node.output, interval=0.01)
    status, seconds = node.stop()
    assert status == 0 and seconds < 2


def test_a_rooter_listens_on_its_api_port_only(start):
    node = start(openflow=None).ready()
    sockets = subprocess.run(["ss", "-Hltnp"], capture_output=True, text=True, check=True).stdout
    ours = [line.split()[3] for line in sockets.splitlines() if f"pid={node.process.pid}," in line]
    assert ours == [f"127.0.0.1:{node.api_port}"]


def assert_fails(node, status, *words):
    assert node.process.wait(60) == status
    [line] = node.output.splitlines()
    assert all(word in line for word in words), line


@pytest.mark.parametrize("section", ["openflow", "api"])
def test_a_busy_port_is_named_with_its_key(start, section):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        node = start("--log-level", "error", **{section: {"listen": address}})
        assert_fails(node, 1, address, "in use", f"{section}.listen")


def test_bad_input_gets_one_line_and_status_2(start):
    assert_fails(start("--app", "no_such_module"), 2, "--app no_such_module", "importable")
    assert_fails(start("--app", "json"), 2, "--app json", "no OSKenApp")
    assert_fails(start(secret=None), 2, "secret")
    assert_fails(start(tls={"cert": __file__, "key": __file__}), 2, "openflow.tls", "PEM")


def self_signed(directory: Path, name):
    key, cert = directory / f"{name}.key", directory / f"{name}.pem"
    request = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN={name}"
    subprocess.run([*request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True)
    return str(key), str(cert)


@pytest.mark.real
def test_tls_admits_only_switches_with_a_trusted_certificate(start, ovs):
    key, cert = self_signed(ovs.directory, "controller")
    trusted, stranger = self_signed(ovs.directory, "switch"), self_signed(ovs.directory, "stranger")
    node = start(tls={"cert": cert, "key": key, "ca": trusted[1]}).ready()
    with socket.create_connection(("127.0.0.1", node.port), timeout=20) as silent:
        with ScriptedSwitch(node.port, 2) as plain:
            assert plain.dropped.wait(20)
        ovs.vsctl("set-ssl", *stranger, cert)
        ovs.add_bridge("s1", 1, f"ssl:127.0.0.1:{node.port}", {1: "p1"})
        wait_until(lambda: "CERTIFICATE_VERIFY_FAILED" in node.output)
        assert node.get("switches") == []
        ovs.vsctl("set-ssl", *trusted, cert)
        node.wait_synced(1)
        assert silent.recv(1) == b""
