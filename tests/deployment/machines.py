"""Stand-ins for containers: local programs, each with its own network, host name and files."""

import shlex

from disco_agents.lab.broker import PROGRAMS
from disco_agents.lab.waiting import wait_until

NETWORK = "192.0.2"
PRIVATE = ("/etc/rabbitmq", "/run", "/var/lib", "/var/log")
LIGHT_VM = "+S 1:1 +SDcpu 1:1 +SDio 2 +sbwt none +sbwtdcpu none +sbwtdio none"


class Machines:
    """On one bridge inside a lab's sandbox, where each is known by its name."""

    def __init__(self, sandbox, names):
        self.sandbox, self.processes = sandbox, {}
        self.addresses = {name: f"{NETWORK}.{number}" for number, name in enumerate(names, 2)}
        hosts = sandbox.new_path("hosts")
        hosts.write_text(
            "".join(f"{ip} {name}\n" for name, ip in {"localhost": "127.0.0.1", **self.addresses}.items())
        )
        sandbox.run(["mount", "--bind", hosts, "/etc/hosts"])
        lines = ["link add name machines up type bridge", f"address add {NETWORK}.1/24 dev machines"]
        for number, name in enumerate(names):
            lines.append(f"netns add {name}")
            lines.append(
                f"link add name machine{number} up master machines type veth peer name eth0 netns {name}"
            )
        sandbox.batch("ip", lines)
        for name, address in self.addresses.items():
            sandbox.batch(
                "ip", ["link set lo up", "link set eth0 up", f"address add {address}/24 dev eth0"], name
            )

    def start(self, name, argv, files, env=None):
        """`files` gives, by the path inside, the file to copy there, or the folder to mount."""
        steps = [["hostname", name], *(["mount", "-t", "tmpfs", "private", place] for place in PRIVATE)]
        steps.append(["mkdir", "-p", "/var/lib/disco", "/var/lib/rabbitmq", "/var/log/rabbitmq"])
        for target, source in files.items():
            assert target.startswith(PRIVATE), f"{target} would be written to the real machine"
            if source.is_dir():
                steps += [["mkdir", "-p", target], ["mount", "--bind", "-o", "ro", source, target]]
            else:
                steps.append(["install", "-D", "-m", "400", source, target])
        script = " && ".join(shlex.join(map(str, step)) for step in [*steps, ["exec", *argv]])
        self.processes[name] = self.sandbox.spawn(
            ["unshare", "--mount", "--uts", "sh", "-c", script], name, env=env
        )

    def start_broker(self, name, files):
        env = {"HOME": "/var/lib/rabbitmq", "RABBITMQ_LOGS": "-", "RABBITMQ_SERVER_ERL_ARGS": LIGHT_VM}
        self.start(name, [PROGRAMS / "rabbitmq-server"], files, env)

    def wait_broker(self, name):
        process = self.processes[name]
        wait_until(lambda: "Server startup complete" in process.output or not process.running, 120, name)
        assert process.running, process.output

    def print_logs(self):
        for name, process in self.processes.items():
            print(f"--- {name} ---\n{process.output[-3000:]}")
