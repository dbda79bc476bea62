"""Two areas on a RabbitMQ cluster of three nodes."""

import pytest

from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from tests.conftest import require_rabbitmq
from tests.deployment.machines import Machines
from tests.labkit import print_logs, topology
from tests.real.support import flow_on

pytestmark = pytest.mark.real

BROKERS = ["mq1", "mq2", "mq3"]
SETTINGS = """
default_user = disco
default_pass = cluster-password
cluster_partition_handling = pause_minority
cluster_formation.peer_discovery_backend = classic_config
""" + "".join(
    f"cluster_formation.classic_config.nodes.{at} = rabbit@{name}\n" for at, name in enumerate(BROKERS, 1)
)


def broker_of(lab, area):
    (finding,) = (finding for finding in lab.show(area, "doctor") if finding["check"] == "broker")
    return finding["ok"] and next(name for name in BROKERS if name in finding["detail"])


def state(lab, area):
    views = lab.show(area, "areas")
    assert not any(view["stale"] for view in views)
    hosts = {host["mac"]: (host["area"], host["port"]) for host in lab.show(area, "hosts")}
    return hosts, [(view["area"], view["borders"]) for view in views]


def test_killing_a_controllers_broker_loses_no_state(tmp_path):
    require_rabbitmq()
    (tmp_path / "conf").write_text(SETTINGS)
    (tmp_path / "cookie").write_text("SHAREDBYTHECLUSTER")
    files = {
        "/etc/rabbitmq/rabbitmq.conf": tmp_path / "conf",
        "/var/lib/rabbitmq/.erlang.cookie": tmp_path / "cookie",
    }
    network = topology(areas={"a": ["a1"], "b": ["b1"]}, links=[["a1", "b1"]], hosts={"ha": "a1", "hb": "b1"})
    with Lab(network, brokers=None, start_controllers=False) as lab:
        machines = Machines(lab.sandbox, BROKERS)
        try:
            for name in BROKERS:
                machines.start_broker(name, files)
            for area, order in (("a", "132"), ("b", "213")):
                url, *others = (f"amqp://disco:cluster-password@mq{number}/" for number in order)
                lab.controller(area).config["messenger"] = {"url": url, "fallback_urls": others}
            for name in BROKERS:
                machines.wait_broker(name)
            lab.start_controllers()
            lab.wait_connected()
            assert [broker_of(lab, area) for area in "ab"] == ["mq1", "mq2"]
            hosts, areas = wait_until(lambda: state(lab, "a") == state(lab, "b") and state(lab, "a"))

            with lab.keep_pinging("ha", "hb") as ping:
                flow_on([ping])
                machines.processes["mq1"].kill()
                for name, area in (("newa", "a"), ("newb", "b")):
                    lab.add_host(name, f"{area}1")
                    lab.announce(name)
                    hosts[lab.mac(name)] = area, lab.port(f"{area}1", name).port
                wait_until(lambda: broker_of(lab, "a") == "mq3", what="area a to move")
                wait_until(lambda: state(lab, "a") == state(lab, "b") == (hosts, areas), what="one state")
                lab.wait_connected()
                flow_on([ping])
            assert ping.stop().lost == 0
            assert broker_of(lab, "b") == "mq2"
            assert "cluster-password" not in lab.logs()["a"]
        finally:
            print_logs(lab)
            machines.print_logs()
