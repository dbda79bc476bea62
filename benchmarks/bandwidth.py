"""What TCP and UDP get of a reservation, and what other traffic gets beside one.

Real switches. Each case has two switches and four hosts of its own, and the cases run side by side. Rates
are iperf3's, of payload at the receiver, while a reservation counts whole frames: so TCP can get 95 % at
most, and UDP 96 %, plus one burst. The exit status is 1 if a figure misses its target.
"""

import argparse
from collections.abc import Callable, Iterable

from disco_agents.lab.testbed import Lab
from disco_agents.lab.transfers import Transfer, TransferResult
from disco_agents.schemas.lab import LabFile

M = 10**6
RATES = (4, 12, 20)
"""Mbit/s, reserved on links that are not shaped."""
LINK, BOOKED = 20, (4, 12, 16)
"""Mbit/s of a shaped link, and those reserved on it."""
LEAST, MOST = 0.9, 1.1


def lab_for(cases: Iterable[int], link: int | None) -> Lab:
    """In case N, srcN and otherN send to dstN and sinkN."""
    cases = list(cases)
    ends = {"src": "a", "other": "a", "dst": "b", "sink": "b"}
    file = {
        "areas": {"a": [f"{side}{case}" for case in cases for side in "ab"]},
        "links": [{"between": [f"a{n}", f"b{n}"], "rate": link and link * M} for n in cases],
        "hosts": {f"{host}{case}": f"{side}{case}" for case in cases for host, side in ends.items()},
    }
    return Lab(LabFile.model_validate(file).topology(), brokers=None)


def reserve(lab: Lab, cases: Iterable[int]) -> None:
    for case in cases:
        lab.wait_connected([f"{host}{case}" for host in ("src", "other", "dst", "sink")])
        lab.disco("a", "reserve", "add", lab.ip(f"src{case}"), lab.ip(f"dst{case}"), f"--bandwidth={case}M")


def measure(cases: Iterable[int], *starts: Callable[[int], Transfer]) -> dict[int, list[TransferResult]]:
    running = {case: [start(case) for start in starts] for case in cases}
    return {case: [transfer.wait() for transfer in transfers] for case, transfers in running.items()}


def inside(seconds: int) -> bool:
    with lab_for(RATES, None) as lab:
        reserve(lab, RATES)
        tcp = measure(RATES, lambda n: lab.tcp(f"src{n}", f"dst{n}", seconds, congestion="cubic"))
        udp = measure(RATES, lambda n: lab.udp(f"src{n}", f"dst{n}", 2 * n * M, seconds))
    shares = {n: (tcp[n][0].rate / (n * M), udp[n][0].rate / (n * M)) for n in RATES}
    for n, (cubic, flood) in shares.items():
        print(f"{n:2} Mbit/s reserved: CUBIC gets {cubic:.1%}, a UDP flood {flood:.1%}", flush=True)
    return all(cubic >= LEAST and flood <= MOST for cubic, flood in shares.values())


def beside(seconds: int) -> bool:
    with lab_for(BOOKED, LINK) as lab:
        reserve(lab, BOOKED)

        def stream(n: int) -> Transfer:
            return lab.udp(f"src{n}", f"dst{n}", round(0.94 * n * M), seconds)

        def cubic(n: int) -> Transfer:
            return lab.tcp(f"other{n}", f"sink{n}", seconds, congestion="cubic")

        idle, busy = measure(BOOKED, cubic), measure(BOOKED, stream, cubic)
        flooded = measure(BOOKED, stream, lambda n: lab.udp(f"other{n}", f"sink{n}", 2 * LINK * M, seconds))
    met = True
    for n in BOOKED:
        left = (0.96 * LINK - n) * M
        shares = idle[n][0].rate / left, busy[n][1].rate / left
        met &= min(shares) >= LEAST
        print(
            f"{n:2} of {LINK} Mbit/s reserved: other CUBIC gets {shares[0]:.1%} of the {left / M:g} left "
            f"while the reservation is idle, and {shares[1]:.1%} while it is used. The reserved stream loses "
            f"{busy[n][0].loss:.2%} beside it, and {flooded[n][0].loss:.2%} beside a flood",
            flush=True,
        )
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=10, help="of each transfer")
    seconds = parser.parse_args().seconds
    if not all([inside(seconds), beside(seconds)]):
        raise SystemExit(f"TCP must get {LEAST:.0%} or more, and a flood {MOST:.0%} or less.")


if __name__ == "__main__":
    main()
