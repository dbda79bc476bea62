"""The patch panel. Every port is a veth whose other half, its jack, lies in one hidden namespace.

A cable joins two jacks there. So cutting, shaping, delaying and re-plugging never touch the port itself,
and a switch sees just what it would see of a real cable.
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from disco_agents.lab import relay
from disco_agents.lab.sandbox import Process, Sandbox
from disco_agents.lab.waiting import wait_until

PANEL = "panel"


class End(NamedTuple):
    """A numbered port of a switch or bridge, or a host's only port."""

    node: str
    port: int = 1


@dataclass(eq=False)
class Cable:
    a: End
    b: End
    rate: int | None = None
    delay: float = 0.0
    passing: bool = True

    def end_at(self, node: str) -> End:
        return {self.b.node: self.b, self.a.node: self.a}[node]


class Panel:
    def __init__(self, sandbox: Sandbox, mtu: int) -> None:
        self.jacks: dict[End, str] = {}
        self.cables: list[Cable] = []
        self._sandbox = sandbox
        self._mtu = mtu
        self._relays: dict[Cable, tuple[Process, Path]] = {}

    def plug(self, *cables: Cable) -> None:
        self.cables += cables
        self._tc([line for cable in cables for line in self._shaping(cable) + self._joining(cable)])
        for cable in cables:
            self._tune_relay(cable)
        self.set_carrier([end for cable in cables for end in (cable.a, cable.b)], True)

    def unplug(self, cable: Cable) -> None:
        """Leaves the carrier as it is."""
        self.change(cable, passing=False, delay=0)
        if cable.rate:
            self._tc([f"qdisc del dev {self.jacks[end]} root" for end in (cable.a, cable.b)])
        self.cables.remove(cable)

    def change(self, cable: Cable, passing: bool, delay: float) -> None:
        """The old way across closes before the new one opens: a frame may be lost, but never doubled."""
        was_direct = _is_direct(cable)
        cable.passing, cable.delay = passing, delay
        if delay:
            self._relay_control(cable)
        if was_direct and not _is_direct(cable):
            self._tc([f"filter del dev {self.jacks[end]} ingress" for end in (cable.a, cable.b)])
        self._tune_relay(cable)
        if not was_direct:
            self._tc(self._joining(cable))

    def set_carrier(self, ends: list[End], up: bool) -> None:
        state = "up" if up else "down"
        self._sandbox.batch("ip", [f"link set {self.jacks[end]} {state}" for end in ends], PANEL)

    def close(self) -> None:
        while self._relays:
            self._relays.popitem()[1][0].kill()

    def _joining(self, cable: Cable) -> list[str]:
        # A copy, unlike the frame itself, is not charged to the one socket that Open vSwitch sends all
        # frames from. So the queue of one shaped cable does not block the others.
        left, right = self.jacks[cable.a], self.jacks[cable.b]
        return [
            f"filter add dev {source} ingress u32 match u32 0 0 action mirred egress mirror dev {target} drop"
            for source, target in ((left, right), (right, left))
            if _is_direct(cable)
        ]

    def _shaping(self, cable: Cable) -> list[str]:
        if not cable.rate:
            return []
        frame = self._mtu + 22
        burst = max(2 * frame, cable.rate // 8 // 250)
        limit = max(20 * frame, cable.rate // 8 // 20)  # 50 ms of queue.
        shaper = f"tbf rate {cable.rate}bit burst {burst} limit {limit}"
        return [f"qdisc add dev {self.jacks[end]} root {shaper}" for end in (cable.a, cable.b)]

    def _tune_relay(self, cable: Cable) -> None:
        if cable.delay:
            with self._relay_control(cable).open("r+b") as control:
                control.write(relay.CONTROL.pack(cable.delay if cable.passing else -1))
        elif cable in self._relays:
            self._relays.pop(cable)[0].kill()

    def _relay_control(self, cable: Cable) -> Path:
        """Starts the cable's relay, idle, if it has none."""
        if cable not in self._relays:
            control = self._sandbox.new_path("delay")
            control.write_bytes(relay.CONTROL.pack(-1))
            jacks = self.jacks[cable.a], self.jacks[cable.b]
            process = self._sandbox.spawn([sys.executable, "-IS", relay.__file__, *jacks, control], PANEL)
            self._relays[cable] = process, control
            wait_until(lambda: "ready" in process.output, what="the delay relay", interval=0.005)
        return self._relays[cable][1]

    def _tc(self, lines: list[str]) -> None:
        self._sandbox.batch("tc", lines, PANEL)


def _is_direct(cable: Cable) -> bool:
    return cable.passing and not cable.delay
