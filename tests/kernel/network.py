"""Three bridges of Open vSwitch's kernel datapath in the guest, under two controllers and RabbitMQ outside.

    h1, h4 -- a1 ---- b1 -- h3
                \\    /
                  a2 -- h2

Every device keeps the defaults of a Linux machine: an MTU of 1500, all offloads, and IPv6.
"""

import json
import secrets
import shutil
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from disco_agents.lab.brokers import LabBroker
from disco_agents.lab.controllers import DISCO, Controller, configure
from disco_agents.lab.sandbox import search_path
from disco_agents.lab.waiting import wait_until
from tests.kernel.guest import OUTSIDE, Guest
from tests.labkit import topology

LINKS = [["a1", "a2"], ["a1", "b1"], ["a2", "b1"]]
HOSTS = {"h1": "a1", "h2": "a2", "h3": "b1", "h4": "a1"}
OPENFLOW_PORTS = {"a": 6653, "b": 6654}
TOPOLOGY = topology(areas={"a": ["a1", "a2"], "b": ["b1"]}, links=LINKS, hosts=HOSTS)
CAPACITY = 25 * 10**6
"""Declared for the port to h3, which every path there shares. Nothing shapes it but the meters."""
_ENVIRONMENT = " ".join(f"OVS_{kind}DIR=/run/openvswitch" for kind in ("RUN", "DB", "LOG", "SYSCONF"))


def ip(host, net=0):
    return f"10.0.{net}.{host[1:]}"


def ip6(host):
    return f"fd00::{host[1:]}"


def mac(host):
    return f"02:00:00:00:00:0{host[1:]}"


class KernelNetwork:
    def __init__(self, sandbox, files):
        self._sandbox = sandbox
        self._transfer_ports = count(5201)
        self.guest = Guest(sandbox, files)
        broker = LabBroker(sandbox, "broker", federated=False)
        broker.start()
        self.controllers, secret = {}, secrets.token_urlsafe(24)
        for area in TOPOLOGY.areas:
            brokers = {area.name: broker}
            config = configure(replace(TOPOLOGY, links=()), area, area.instance_names[0], [], brokers, secret)
            config["openflow"] = {"listen": f"{OUTSIDE}:{OPENFLOW_PORTS[area.name]}"}
            self.controllers[area.name] = Controller(sandbox, sandbox.new_path("controller"), config)
        self.controllers["b"].config["ports"] = [
            {"switch": TOPOLOGY.switches[2].dpid, "port": 3, "capacity": CAPACITY}
        ]

    def start(self):
        for controller in self.controllers.values():
            controller.start()
        self.guest.wait_booted()
        # Open vSwitch 3.1.0 loses every upcall if it starts within 10 s of the boot.
        wait_until(lambda: float(self.run("cat /proc/uptime").split()[0]) > 11, 30, "the guest to age")
        self.run(
            """mkdir /run/openvswitch
            ovsdb-tool create
            ovsdb-server --remote=punix:/run/openvswitch/db.sock --pidfile --detach
            ovs-vsctl --no-wait init"""
        )
        self.start_switches()
        self._cable()
        for switch in TOPOLOGY.switches:
            ports = [
                b if a == switch.name else a for a, b in (*LINKS, *HOSTS.items()) if switch.name in (a, b)
            ]
            self.run(
                f"ovs-vsctl add-br {switch.name} "
                + "".join(
                    f"-- add-port {switch.name} {switch.name}-{peer} "
                    f"-- set interface {switch.name}-{peer} ofport_request={number} "
                    for number, peer in enumerate(ports, 1)
                )
                + f"-- set bridge {switch.name} other-config:datapath-id={switch.dpid:016x} "
                "protocols=OpenFlow13 fail_mode=secure other-config:disable-in-band=true "
                f"-- set-controller {switch.name} tcp:{OUTSIDE}:{OPENFLOW_PORTS[switch.area]}"
            )

    def start_switches(self):
        # The link to it leads through /etc, which the guest lacks.
        program = Path(shutil.which("ovs-vswitchd", path=search_path())).resolve()
        self.run(f"{program} --pidfile --log-file --detach -vconsole:off -vsyslog:off")

    def _cable(self):
        lines = [f"link add name {a}-{b} type veth peer name {b}-{a}" for a, b in LINKS]
        lines += [f"link set {a}-{b} up" for link in LINKS for a, b in (link, link[::-1])]
        for host, at in HOSTS.items():
            lines.append(f"netns add {host}")
            lines.append(
                f"link add name {at}-{host} up type veth peer name eth0 netns {host} address {mac(host)}"
            )
        self.ip(None, *lines)
        for host in HOSTS:
            addresses = f"address add {ip(host)}/24 dev eth0", f"address add {ip6(host)}/64 dev eth0 nodad"
            self.ip(host, "link set lo up", "link set eth0 up", *addresses)

    def run(self, script, host=None, check=True):
        """With `host`, the script is one command."""
        prefix = f"nsenter --net=/run/netns/{host} " if host else ""
        return self.guest.run(f"export {_ENVIRONMENT}\n{prefix}{script}", check)

    def ip(self, host, *lines):
        self.run("\n".join(["ip -batch - <<END", *lines, "END"]), host)

    def disco(self, area, *arguments, check=True):
        environment = {"DISCO_API": self.controllers[area].api}
        return self._sandbox.run([*DISCO, *arguments], env=environment, check=check)

    def ping(self, host, address, size=56, count=3):
        """Fails unless each request gets one reply, unfragmented."""
        output = self.run(f"ping -n -M do -s {size} -c {count} -i 0.05 -W 3 {address}", host, check=False)
        assert f"{count} received, 0% packet loss" in output, f"{host}: {output}"
        return True

    def transfer(self, source, target, options, address=None):
        """The receiver's sum in iperf3's report."""
        port = next(self._transfer_ports)
        self.run(f"iperf3 -s -1 -p {port} --forceflush >/tmp/{port} 2>&1 &", target)
        wait_until(lambda: "listening" in self.run(f"cat /tmp/{port}"), 30, "iperf3", interval=0.3)
        report = json.loads(self.run(f"iperf3 -J -c {address or ip(target)} -p {port} {options}", source))
        assert "error" not in report, report["error"]
        return report["end"]["sum_received"]

    def logs(self):
        texts = {f"controller {area}": controller.log for area, controller in self.controllers.items()}
        texts["console"] = self.guest.console
        with suppress(OSError):
            texts["Open vSwitch"] = self.run("tail -n 40 /run/openvswitch/*.log", check=False)
        return "\n".join(f"--- {name} ---\n{text[-6000:]}" for name, text in texts.items())
