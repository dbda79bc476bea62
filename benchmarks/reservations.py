"""How long a reservation across three areas takes to set up, alone and beside 2,000 others.

Real switches, one broker, and a state directory in each area. A time runs from sending the HTTP request to
the source's node until its answer, which comes after all switches have confirmed their rules and all
areas have stored their part. Each timed reservation is deleted before the next. Those that stand cross the
same links, and differ in their UDP port. The first request between two areas is given apart as well: it
surveys them one after another, and makes the files that they store in.
"""

import argparse
import json
import os
import socket
import statistics
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from typing import Any

from disco_agents.lab.controllers import Controller
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.fields import parse_address
from disco_agents.schemas.lab import LabFile

NETWORK = {
    "areas": {area: [f"{area}1", f"{area}2"] for area in "abc"},
    "links": [pair.split() for pair in ("a1 a2", "a2 b1", "b1 b2", "b2 c1", "c1 c2")],
    "hosts": {"src": "a1", "dst": "c2"},
}
TARGET = 25.0
CLIENTS = 8


def connect(lab: Lab, node: Controller) -> closing[HTTPConnection]:
    address = parse_address(node.config["api"]["listen"])
    connection = HTTPConnection(*address)
    connection.sock = lab.sandbox.call(socket.create_connection, (address.host, address.port))
    connection.sock.settimeout(30)
    connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return closing(connection)


def call(connection: HTTPConnection, method: str, path: str, body: object = None) -> tuple[int, Any]:
    headers = {"Content-Type": "application/json"}
    connection.request(method, f"/v1/reservations{path}", json.dumps(body).encode(), headers)
    response = connection.getresponse()
    return response.status, json.load(response)


def granted(connection: HTTPConnection, method: str, path: str, body: object = None) -> str:
    """Gives the id."""
    status, answer = call(connection, method, path, body)
    if status >= 300 or not answer["enforced"]:
        raise SystemExit(f"{method} gave {answer}")
    return str(answer["id"])


def add(connection: HTTPConnection, lab: Lab, port: int) -> str:
    ends = {"src": lab.ip("src"), "dst": lab.ip("dst")}
    return granted(connection, "POST", "", ends | {"bandwidth": "1M", "protocol": "udp", "dst_port": port})


def fill(lab: Lab, ports: Iterable[int]) -> None:
    with connect(lab, lab.controller("a")) as connection:
        for port in ports:
            add(connection, lab, port)


def set_up_times(lab: Lab, rounds: int) -> list[float]:
    times = []
    with connect(lab, lab.controller("a")) as connection:
        for _ in range(rounds):
            began = time.perf_counter()
            name = add(connection, lab, 65535)
            times.append((time.perf_counter() - began) * 1000)
            granted(connection, "DELETE", f"/{name}")
    return times


def report(standing: int, times: list[float], target: float) -> float:
    median, load = statistics.median(times), os.getloadavg()[0]
    spread = f"{min(times):.1f} to {max(times):.1f}, the first {times[0]:.1f}; load average {load:.1f}"
    print(f"{standing:5} standing: median {median:.1f} ms (target {target:.1f}), {spread}", flush=True)
    return median


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--standing", type=int, default=2000, help="0 for a quick run")
    parser.add_argument("--rounds", type=int, default=40)
    options = parser.parse_args()
    with Lab(LabFile.model_validate(NETWORK).topology()) as lab:
        lab.wait_connected()
        alone = report(0, set_up_times(lab, options.rounds), TARGET)
        if options.standing:
            with ThreadPoolExecutor(CLIENTS) as pool:
                shares = [range(first + 1, options.standing + 1, CLIENTS) for first in range(CLIENTS)]
                list(pool.map(lambda ports: fill(lab, ports), shares))
            report(len(lab.show("a", "reservations")), set_up_times(lab, options.rounds), 2 * alone)


if __name__ == "__main__":
    main()
