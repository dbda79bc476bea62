"""How long a reservation across three areas takes to set up, alone and beside 2,000 others.

Real switches, one broker, and a state directory in each area. A time runs from sending the HTTP request to
the source's node until its answer, which comes after all switches have confirmed their rules and all
areas have stored their part. Each timed reservation is deleted before the next. Those that stand cross the
same links, and differ in their UDP port.
"""

import argparse
import json
import os
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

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


def connect(lab):
    address = parse_address(lab.controller("a").config["api"]["listen"])
    connection = HTTPConnection(*address)
    connection.sock = lab.sandbox.call(socket.create_connection, tuple(address))
    connection.sock.settimeout(30)
    connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return closing(connection)


def call(connection, method, path, body=None):
    connection.request(
        method, f"/v1/reservations{path}", json.dumps(body), {"Content-Type": "application/json"}
    )
    answer = json.load(connection.getresponse())
    if "error" in answer or not answer["enforced"]:
        raise SystemExit(f"{method} gave {answer}")
    return answer


def add(connection, lab, port):
    terms = {
        "src": lab.ip("src"),
        "dst": lab.ip("dst"),
        "bandwidth": "1M",
        "protocol": "udp",
        "dst_port": port,
    }
    return call(connection, "POST", "", terms)


def fill(lab, ports):
    with connect(lab) as connection:
        for port in ports:
            add(connection, lab, port)


def set_up_times(lab, rounds):
    times = []
    with connect(lab) as connection:
        for _ in range(rounds):
            began = time.perf_counter()
            made = add(connection, lab, 65535)
            times.append((time.perf_counter() - began) * 1000)
            call(connection, "DELETE", f"/{made['id']}")
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--standing", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=40)
    options = parser.parse_args()
    with Lab(LabFile.model_validate(NETWORK).topology()) as lab:
        lab.wait_connected()

        def report(standing, target):
            times = set_up_times(lab, options.rounds)
            median, load = statistics.median(times), os.getloadavg()[0]
            figures = f"median {median:.1f} ms (target {target:.1f}), {min(times):.1f} to {max(times):.1f}"
            print(f"{standing:5} standing: {figures}; load average {load:.1f}", flush=True)
            return median

        alone = report(0, TARGET)
        with ThreadPoolExecutor(CLIENTS) as pool:
            shares = [range(first + 1, options.standing + 1, CLIENTS) for first in range(CLIENTS)]
            list(pool.map(lambda ports: fill(lab, ports), shares))
        report(len(lab.show("a", "reservations")), 2 * alone)


if __name__ == "__main__":
    main()
