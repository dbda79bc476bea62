"""What can be done on a lab's hosts: commands, pings, transfers and raw frames."""

import re
import resource
import secrets
import shlex
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from ipaddress import ip_address
from itertools import count, permutations
from subprocess import CompletedProcess

from disco_agents.lab import capture, pings
from disco_agents.lab.cables import End
from disco_agents.lab.capture import BROADCAST, Capture, ethernet, gratuitous_arp
from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.network import HOST_INTERFACE, Network, look_up
from disco_agents.lab.pings import ContinuousPing, Echo, PingResult
from disco_agents.lab.sandbox import Process, Sandbox, require
from disco_agents.lab.transfers import Transfer
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas.topology import HostSpec

FULL = -1
"""As the size of a ping: whatever fills a frame."""


class Traffic:
    """The host side of `Lab`. Whatever runs in the background ends with the lab."""

    sandbox: Sandbox
    network: Network

    def __init__(self, mtu: int) -> None:
        self.mtu = mtu
        self._cleanup = ExitStack()
        self._transfer_ports = count(5201)

    @property
    def hosts(self) -> dict[str, HostSpec]:
        return self.network.hosts

    def mac(self, host: str) -> str:
        return look_up("host", host, self.hosts).mac

    def ip(self, host: str, ipv6: bool = False) -> str:
        for address in look_up("host", host, self.hosts).addresses:
            if (":" in address) == ipv6:
                return address.partition("/")[0]
        raise LabError(f"Host {host} has no IPv{6 if ipv6 else 4} address. Give it one.")

    def with_addresses(self, command: str) -> str:
        """Puts addresses for the words that are host names: IPv6 ones if the command has `-6`."""
        ipv6 = "-6" in command.split()
        words = re.split(r"([\s;&|]+)", command)
        return "".join(self.ip(word, ipv6) if word in self.hosts else word for word in words)

    def run(
        self, host: str, argv: str | Sequence[object], check: bool = True, timeout: float = 60
    ) -> CompletedProcess[str]:
        return self.sandbox.run(_words(argv), self.network.namespace(host), check=check, timeout=timeout)

    def spawn(self, host: str, argv: str | Sequence[object]) -> Process:
        process = self.sandbox.spawn(_words(argv), self.network.namespace(host))
        self._cleanup.callback(process.kill)
        return process

    def static_arp(self, *hosts: str) -> None:
        """Gives these hosts (by default all) permanent ARP and IPv6 neighbour entries for each other."""
        chosen = [look_up("host", name, self.hosts) for name in hosts or self.hosts]
        for host in chosen:
            speaks_ipv6 = any(":" in address for address in host.addresses)
            entries = [
                f"neighbour replace {address.partition('/')[0]} lladdr {other.mac} dev {HOST_INTERFACE}"
                for other in chosen
                for address in other.addresses
                if other is not host and (speaks_ipv6 or ":" not in address)
            ]
            self.sandbox.batch("ip", entries, self.network.namespace(host.name))

    def ping(
        self,
        source: str,
        target: str,
        size: int = 56,
        ipv6: bool = False,
        count: int = 1,
        interval: float = 0.02,
        timeout: float = 2,
    ) -> PingResult:
        """`target` is a host or an address. Requests are never fragmented."""
        return pings.ping_all([self._echo(source, target, size, ipv6)], count, interval, timeout)[0]

    def ping_matrix(
        self, hosts: Sequence[str] | None = None, size: int = 56, ipv6: bool = False, timeout: float = 2
    ) -> dict[tuple[str, str], PingResult]:
        """One ping for each ordered pair."""
        pairs = list(permutations(hosts or self.hosts, 2))
        batch = min(500, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        results: list[PingResult] = []
        for start in range(0, len(pairs), batch):
            echoes = [self._echo(a, b, size, ipv6) for a, b in pairs[start : start + batch]]
            results += pings.ping_all(echoes, 1, 0, timeout)
        return dict(zip(pairs, results, strict=True))

    def wait_connected(
        self, hosts: Sequence[str] | None = None, size: int = 56, ipv6: bool = False, timeout: float = 30
    ) -> None:
        """Waits for one round in which all pairs ping."""

        def connected() -> bool:
            matrix = self.ping_matrix(hosts, size, ipv6, timeout=1)
            if failed := [f"{a}>{b}" for (a, b), result in matrix.items() if not result]:
                raise Unmet(f"{len(failed)} of {len(matrix)} failed: {' '.join(failed[:20])}")
            return True

        wait_until(connected, timeout, f"all pairs to ping over IPv{6 if ipv6 else 4}")

    def keep_pinging(
        self, source: str, target: str, size: int = 56, ipv6: bool = False, interval: float = 0.01
    ) -> ContinuousPing:
        return self._cleanup.enter_context(ContinuousPing(self._echo(source, target, size, ipv6), interval))

    def tcp(
        self, source: str, target: str, seconds: int = 2, ipv6: bool = False, congestion: str | None = None
    ) -> Transfer:
        """Starts a transfer in the background; its `wait()` gives the result."""
        options = [f"--congestion={congestion}"] if congestion else []
        return self._transfer(source, target, seconds, ipv6, options)

    def udp(self, source: str, target: str, rate: int, seconds: int = 2, ipv6: bool = False) -> Transfer:
        """Like `tcp`, at `rate` bit/s of payload."""
        options = ["--udp", f"--bitrate={rate}", "--length=1200", "--window=200K"]
        return self._transfer(source, target, seconds, ipv6, options)

    def send(self, at: str | End, *frames: bytes) -> None:
        """Sends raw frames out of a host or a port."""
        self.sandbox.call(capture.send_frames, *self.network.locate(self._end(at)), frames)

    def announce(self, *hosts: str) -> None:
        """These hosts (by default all) send a gratuitous ARP."""
        for host in hosts or self.hosts:
            self.send(host, gratuitous_arp(self.mac(host), self.ip(host)))

    def capture(self, *places: str | End) -> Capture:
        """Records at these hosts and ports (by default all hosts) from now on."""
        ends = [self._end(place) for place in places or self.hosts]
        taps = {self.sandbox.call(capture.open_tap, *self.network.locate(end)): end for end in ends}
        return self._cleanup.enter_context(Capture(taps))

    def broadcast(
        self, source: str, dst: str = BROADCAST, vlan: int | None = None, timeout: float = 2
    ) -> dict[str, int]:
        """Sends one frame, and counts the copies that each host gets. The sender should get none."""
        marker = secrets.token_bytes(16)
        others = set(self.hosts) - {source}
        with self.capture() as seen:
            self.send(source, ethernet(dst, self.mac(source), marker, vlan=vlan))
            with suppress(Unmet):
                wait_until(lambda: others <= {f.at.node for f in seen.received(containing=marker)}, timeout)
            # A second copy could take any way round, so wait out the longest.
            time.sleep(0.2 + sum(cable.delay for cable in self.network.panel.cables))
        copies = Counter(frame.at.node for frame in seen.received(containing=marker))
        return {host: copies[host] for host in self.hosts}

    def _end(self, place: str | End) -> End:
        return place if isinstance(place, End) else End(look_up("host", place, self.hosts).name)

    def _echo(self, source: str, target: str, size: int, ipv6: bool) -> Echo:
        address = target if target not in self.hosts and _is_address(target) else self.ip(target, ipv6)
        connection = self.sandbox.call(pings.open_echo, self.network.namespace(source), address)
        return Echo(connection, pings.full_size(self.mtu, ":" in address) if size == FULL else size)

    def _transfer(self, source: str, target: str, seconds: int, ipv6: bool, options: list[str]) -> Transfer:
        require(iperf3=["iperf3"])
        port = next(self._transfer_ports)
        iperf = ["iperf3", f"--port={port}"]
        server = self.spawn(target, [*iperf, "--server", "--one-off", "--forceflush"])
        wait_until(lambda: "listening" in server.output, what=f"iperf3 on {target}", interval=0.01)
        options += ["--json", "--connect-timeout=5000", f"--time={seconds}"]
        client = self.spawn(source, [*iperf, f"--client={self.ip(target, ipv6)}", *options])
        return Transfer(server, client, port, seconds)


def _words(argv: str | Sequence[object]) -> Sequence[object]:
    return shlex.split(argv) if isinstance(argv, str) else argv


def _is_address(text: str) -> bool:
    try:
        ip_address(text)
    except ValueError:
        return False
    return True
