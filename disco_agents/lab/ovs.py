"""A private Open vSwitch that needs no kernel module and shares nothing with the machine's own."""

import json
import os
from collections.abc import Sequence
from typing import Self

from disco_agents.lab.errors import LabError
from disco_agents.lab.sandbox import Process, Sandbox, require
from disco_agents.lab.waiting import wait_until


class OpenVSwitch:
    """In a sandbox with its own network, ports are that network's interfaces.

    With `dummy`, ports exist only inside Open vSwitch (see its netdev-dummy commands). That works in
    `Sandbox(network=False)`, where a controller can listen on the machine's loopback.
    """

    def __init__(self, sandbox: Sandbox, dummy: bool = False) -> None:
        require(openvswitch_switch=["ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl"])
        self.directory = sandbox.new_path("ovs")
        self.directory.mkdir()
        self.environment = {f"OVS_{kind}DIR": str(self.directory) for kind in ("RUN", "DB", "LOG", "SYSCONF")}
        self._sandbox = sandbox
        self._port_type = "dummy" if dummy else "system"
        # Both types are the userspace datapath. Only netdev makes a tap device for each bridge.
        taps = not dummy and os.access("/dev/net/tun", os.R_OK | os.W_OK)
        self._datapath = "netdev" if taps else "dummy"
        self._daemons: list[Process] = []

    def start(self) -> None:
        database, socket = self.directory / "conf.db", self.directory / "db.sock"
        self._tool("ovsdb-tool", "create", database)
        self._daemon("ovsdb-server", database, f"--remote=punix:{socket}")
        wait_until(socket.exists, what="ovsdb-server", interval=0.005)
        self.vsctl("--retry", "--no-wait", "init")
        dummy = ["--enable-dummy"] if self._datapath == "dummy" else []
        self._daemon("ovs-vswitchd", "--disable-system", "--disable-system-route", *dummy)

    def stop(self) -> None:
        while self._daemons:
            self._daemons.pop().kill()

    def prioritise(self) -> bool:
        """Lets forwarding pre-empt the controllers, as if the switches had processors of their own.

        False without the right to do so.
        """
        argv = ["chrt", "--all-tasks", "--fifo", "--pid", 1, self._daemons[-1].pid]
        return self._sandbox.run(argv, check=False).returncode == 0

    def add_bridge(
        self, name: str, dpid: int, controller: str | None = None, ports: dict[int, str] | None = None
    ) -> None:
        """`controller` is a target such as tcp:127.0.0.1:6653, and `ports` names an interface by number."""
        commands = self.bridge_commands(name, dpid, controller)
        for number, interface in (ports or {}).items():
            commands += self.port_commands(name, number, interface)
        self.apply(commands)

    def bridge_commands(self, name: str, dpid: int, controller: str | None = None) -> list[str]:
        return [
            *("--", "add-br", name, "--", "set", "bridge", name, f"datapath_type={self._datapath}"),
            *("fail_mode=secure", "protocols=OpenFlow13", f"other_config:datapath-id={dpid:016x}"),
            "other_config:disable-in-band=true",
            *(self.controller_commands(name, controller) if controller else ()),
        ]

    def controller_commands(self, bridge: str, *targets: str) -> list[str]:
        rows = {f"@c{number}{bridge}": target for number, target in enumerate(targets)}
        commands = ["--", "set", "bridge", bridge, f"controller={','.join(rows)}"]
        for row, target in rows.items():
            commands += ["--", f"--id={row}", "create", "controller", f"target={json.dumps(target)}"]
            commands += ["max_backoff=1000"]  # The least that it accepts.
        return commands

    def port_commands(self, bridge: str, number: int, interface: str) -> list[str]:
        return [
            *("--", "add-port", bridge, interface),
            *("--", "set", "interface", interface, f"type={self._port_type}", f"ofport_request={number}"),
        ]

    def apply(self, commands: Sequence[str]) -> None:
        """One transaction, in force on return. ovs-vsctl reports a refused port but still exits with 0."""
        if complaint := self._sandbox.run(
            ["ovs-vsctl", "--timeout=120", *commands], env=self.environment, timeout=130
        ).stderr:
            raise LabError(f"Open vSwitch refused its configuration: {complaint}{self.log[-1000:]}")

    def vsctl(self, *arguments: object) -> str:
        return self._tool("ovs-vsctl", "--timeout=30", *arguments)

    def ofctl(self, bridge: str, command: str, *arguments: object, stdin: str = "") -> str:
        return self._tool("ovs-ofctl", "-O", "OpenFlow13", command, bridge, *arguments, stdin=stdin)

    def appctl(self, *arguments: object) -> str:
        return self._tool("ovs-appctl", *arguments)

    @property
    def log(self) -> str:
        return "".join(daemon.output for daemon in self._daemons)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _tool(self, *argv: object, stdin: str = "") -> str:
        return self._sandbox.run(argv, env=self.environment, stdin=stdin).stdout

    def _daemon(self, *argv: object) -> None:
        options = ["--pidfile", "-vsyslog:off", "-vconsole:info"]
        self._daemons.append(self._sandbox.spawn([*argv, *options], env=self.environment))
