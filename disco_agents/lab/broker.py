"""A private RabbitMQ node on loopback, which shares nothing with the machine's own."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

PROGRAMS = Path(os.environ.get("DISCO_RABBITMQ_BIN") or "/usr/lib/rabbitmq/bin")
HOST = "127.0.0.1"

# One scheduler that sleeps when idle, and small tables: several nodes have to share a laptop.
_LIGHT_VM = "+S 1:1 +SDcpu 1:1 +SDio 2 +sbwt none +sbwtdcpu none +sbwtdio none +P 65536"

# The pipe on standard input closes however its owner dies, and that ends the whole process group.
_GUARD = 'epmd -port "$ERL_EPMD_PORT" & read -r _; kill -KILL 0'

_promised_ports: set[int] = set()


class BrokerError(Exception):
    """The broker did not do as asked. The text has cause and remedy."""


class Certificates(NamedTuple):
    """PEM files of a TLS listener. Clients must show a certificate signed by `ca`."""

    ca: Path
    cert: Path
    key: Path


def free_port() -> int:
    """A port below the ephemeral range, so that no outgoing connection takes it during a restart."""
    for _ in range(1000):
        port = 20000 + secrets.randbelow(12000)
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            if port not in _promised_ports:
                _promised_ports.add(port)
                return port
    raise BrokerError(f"No port is free on {HOST}. Check that the loopback interface is up.")


class Broker:
    """Keeps its ports and its data across restarts. The user is guest, with the password guest.

    `management` enables the management and federation plug-ins. `tls` adds an amqps listener.
    """

    def __init__(
        self,
        directory: Path,
        name: str,
        port: int | None = None,
        management: bool = False,
        tls: Certificates | None = None,
    ) -> None:
        self.directory = Path(directory).absolute()
        self.name = name
        self.port = port or free_port()
        self.management_port = free_port() if management else None
        self.tls_port = free_port() if tls else None
        self.log = self.directory / "broker.log"
        self.listen_on = HOST
        """For plain AMQP."""
        self._tls = tls
        self._epmd_port = free_port()
        self._distribution_port = free_port()
        self._guard: subprocess.Popen[bytes] | None = None
        self._server: subprocess.Popen[bytes] | None = None

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def url(self) -> str:
        return f"amqp://guest:guest@{self.address}/"

    @property
    def management_url(self) -> str:
        if self.management_port is None:
            raise BrokerError(f"Broker {self.name} has no management API. Make it with management=True.")
        return f"http://guest:guest@{HOST}:{self.management_port}"

    @property
    def running(self) -> bool:
        return self._server is not None and self._server.poll() is None

    def start(self) -> None:
        """Returns at once, so that several brokers boot side by side."""
        if self.running:
            return
        if not (PROGRAMS / "rabbitmq-server").exists() or not shutil.which("epmd"):
            raise BrokerError("RabbitMQ is not installed. Run: apt-get install rabbitmq-server")
        self.kill()
        self._write_settings()
        with self.log.open("ab") as log:
            self._guard = subprocess.Popen(
                ["sh", "-c", _GUARD],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=self._environment(),
                process_group=0,
            )
            self._server = subprocess.Popen(
                [PROGRAMS / "rabbitmq-server"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment(),
                cwd=self.directory,
                process_group=self._guard.pid,
            )

    def wait_ready(self, timeout: float = 120) -> None:
        """RabbitMQ opens its client listeners last, after its plug-ins."""
        deadline = time.monotonic() + timeout
        while self.running and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((HOST, self.port), timeout=1) as client:
                client.sendall(b"AMQP\x00\x00\x09\x01")
                if client.recv(1):
                    return
            time.sleep(0.05)
        state = f"is not ready after {timeout:g} s" if self.running else "is not running"
        tail = self.log.read_text(errors="replace")[-1500:] if self.log.exists() else ""
        raise BrokerError(f"Broker {self.name} {state}. The end of {self.log}:\n{tail}")

    def stop(self) -> None:
        """Shuts down in good order, telling the clients."""
        if self._server is not None:
            self.thaw()
            self._server.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._server.wait(10)
        self.kill()

    def kill(self) -> None:
        """Ends the broker as a crash would."""
        if self._guard is not None:
            with suppress(ProcessLookupError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate(timeout=10)
        if self._server is not None:
            self._server.wait(10)
        self._guard = self._server = None

    def freeze(self) -> None:
        """Connections stay open, and nothing answers."""
        if self._server is not None:
            self._server.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        if self._server is not None:
            self._server.send_signal(signal.SIGCONT)

    def control(self, *arguments: str) -> str:
        """Runs rabbitmqctl on this node and returns what it prints."""
        result = subprocess.run(
            [PROGRAMS / "rabbitmqctl", "--quiet", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=self._environment(),
            cwd=self.directory,
            timeout=60,
        )
        if result.returncode:
            raise BrokerError(f"rabbitmqctl {arguments[0]} failed on {self.name}: {result.stderr.strip()}")
        return result.stdout

    def __enter__(self) -> Self:
        self.start()
        try:
            self.wait_ready()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def _environment(self) -> dict[str, str]:
        """Built from nothing, and naming every file that would otherwise be looked for in /etc or /var."""
        home = self.directory
        return {
            "PATH": os.environ.get("PATH", os.defpath),
            "LANG": "C.UTF-8",
            "HOME": str(home),
            "ERL_EPMD_ADDRESS": HOST,
            "ERL_EPMD_PORT": str(self._epmd_port),
            "ERL_FLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
            "ERL_CRASH_DUMP_SECONDS": "0",
            "RUNNING_UNDER_SYSTEMD": "true",  # Makes the start script exec the server.
            "RABBITMQ_NODENAME": f"disco{self.port}@localhost",
            "RABBITMQ_DIST_PORT": str(self._distribution_port),
            "RABBITMQ_SERVER_ERL_ARGS": _LIGHT_VM,
            "RABBITMQ_CTL_ERL_ARGS": _LIGHT_VM,
            "RABBITMQ_CONF_ENV_FILE": str(home / "rabbitmq-env.conf"),
            "RABBITMQ_CONFIG_FILE": str(home / "rabbitmq.config"),
            "RABBITMQ_CONFIG_FILES": str(home / "conf.d"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(home / "advanced.config"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(home / "enabled_plugins"),
            "RABBITMQ_PLUGINS_DIR": str((PROGRAMS / "rabbitmq-server").resolve().parents[1] / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(home / "data"),
            "RABBITMQ_LOG_BASE": str(home),
            "RABBITMQ_LOGS": "-",
        }

    def _write_settings(self) -> None:
        """Erlang terms, because translating the newer format slows the boot."""
        rabbit = [
            f'{{tcp_listeners, [{{"{self.listen_on}", {self.port}}}]}}',
            f"{{cluster_name, <<{json.dumps(self.name)}>>}}",
            "{collect_statistics_interval, 500}",
        ]
        if self._tls:
            ca, cert, key = (json.dumps(str(Path(path).absolute()), ensure_ascii=False) for path in self._tls)
            rabbit += [
                f'{{ssl_listeners, [{{"{HOST}", {self.tls_port}}}]}}',
                f"{{ssl_options, [{{cacertfile, {ca}}}, {{certfile, {cert}}}, {{keyfile, {key}}},"
                " {verify, verify_peer}, {fail_if_no_peer_cert, true}]}",
            ]
        sections = [f"{{rabbit, [{', '.join(rabbit)}]}}"]
        plugins = "rabbitmq_amqp1_0"
        if self.management_port:
            listener = f'[{{ip, "{HOST}"}}, {{port, {self.management_port}}}]'
            samples = "[{global, [{60, 1}]}, {basic, [{60, 1}]}, {detailed, [{10, 1}]}]"  # Counters lag 1 s.
            sections += [
                f"{{rabbitmq_management, [{{tcp_config, {listener}}}]}}",
                f"{{rabbitmq_management_agent, [{{sample_retention_policies, {samples}}}]}}",
            ]
            plugins += ", rabbitmq_management, rabbitmq_federation, rabbitmq_federation_management"
        self.directory.mkdir(parents=True, exist_ok=True)
        (self.directory / "rabbitmq.config").write_text(f"[{', '.join(sections)}].\n", encoding="utf-8")
        (self.directory / "enabled_plugins").write_text(f"[{plugins}].\n")
