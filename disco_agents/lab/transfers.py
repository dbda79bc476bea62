"""TCP transfers and UDP streams, measured by iperf3."""

import json
from dataclasses import dataclass

from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.sandbox import Process
from disco_agents.lab.waiting import wait_until


@dataclass(frozen=True)
class TransferResult:
    rate: float
    """bit/s at the receiver."""
    bytes: int
    datagrams: int
    lost: int

    @property
    def loss(self) -> float:
        return self.lost / self.datagrams if self.datagrams else 0.0


class Transfer:
    """Runs in the background."""

    def __init__(self, server: Process, client: Process, port: int, seconds: float) -> None:
        self.port = port
        self._server = server
        self._client = client
        self._seconds = seconds

    def wait_started(self) -> None:
        wait_until(lambda: "connected to" in self._server.output, 10, "the transfer to start", interval=0.01)

    def wait(self) -> TransferResult:
        try:
            self._client.wait(self._seconds + 20)
        except LabError:
            raise Unmet("The transfer stalled.") from None
        finally:
            self.close()
        try:
            report, _ = json.JSONDecoder().raw_decode(self._client.output)
        except ValueError:
            raise LabError(f"iperf3 gave no report: {self._client.output[-500:]}") from None
        if "error" in report:
            raise Unmet(f"The transfer failed: {report['error']}")
        end = report["end"]
        datagrams = end.get("sum", {})
        received = end.get("sum_received", datagrams)
        return TransferResult(
            received["bits_per_second"],
            received["bytes"],
            datagrams.get("packets", 0),
            datagrams.get("lost_packets", 0),
        )

    def close(self) -> None:
        self._client.kill()
        self._server.kill()
