"""Measures how fast a stream follows a host that moves."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing

from disco_agents.lab.capture import Frame
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until

_LONGEST_STREAM = 86400
_IPV4, _UDP = 0x0800, 17


def time_moves(
    lab: Lab, host: str, stops: Sequence[str], source: str, rate: int, pause: float
) -> Iterator[tuple[str, float]]:
    """Gives each stop with the seconds from the host's first frame there to the stream's, by kernel time."""
    with closing(lab.udp(source, host, rate, _LONGEST_STREAM)) as stream:
        stream.wait_started()
        for stop in stops:
            yield stop, _time_move(lab, host, stop, stream.port, pause)


def _time_move(lab: Lab, host: str, stop: str, udp_port: int, pause: float) -> float:
    mac, port = lab.mac(host), lab.add_port(stop)
    time.sleep(pause)
    with lab.capture(port) as seen:
        lab.move_host(host, port)
        first = wait_until(seen.received, 5, f"a frame from {host}")[0]

        def arrivals() -> list[Frame]:
            return [f for f in seen.sent() if f.time >= first.time and f.dst == mac and _is_udp(f, udp_port)]

        return wait_until(arrivals, 10, f"the stream to follow {host} to {stop}")[0].time - first.time


def _is_udp(frame: Frame, port: int) -> bool:
    packet = frame.payload
    return frame.ethertype == _IPV4 and packet[9] == _UDP and int.from_bytes(packet[22:24]) == port
