"""The soak's network, and all that happens to it."""

from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from random import Random

from benchmarks.reservations import call, connect
from disco_agents.lab.capture import gratuitous_arp
from disco_agents.lab.errors import Unmet
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.lab import numbered_host

_LINKS = [pair.split() for pair in ("a1 a2", "a1 a3", "b1 b2", "c1 c2", "a2 a3", "a2 b1", "b2 c1", "c2 a3")]
_AREA = {"parent": "core", "config": {"hosts": {"probe_after": "4s"}}}
NETWORK = {
    "areas": {
        "core": {},
        "a": _AREA | {"switches": ["a1", "a2", "a3"], "instances": 2},
        "b": _AREA | {"switches": ["b1", "b2"]},
        "c": _AREA | {"switches": ["c1", "c2"], "instances": 2},
    },
    # No two paths cost the same, so that the right rules do not depend on the order of events.
    "links": [{"between": ends, "cost": 2**at, "rate": "20M"} for at, ends in enumerate(_LINKS)],
    "hosts": {"ha": "a1", "hb": "b2", "hc": "c2", "rover": "a2"},
}
_BROKER_KILLS = (0.1, 0.55)
"""As shares of the whole time: one in the warm-up, and one between the samples that are compared."""
_UNANSWERED = "requests unanswered"
_RESERVATIONS = 10
_FIRST_VISITOR = 256


class Churn:
    def __init__(self, lab: Lab, seconds: float, seed: int) -> None:
        self._lab, self._random = lab, Random(seed)
        self.done: Counter[str] = Counter()
        self._periods: dict[Callable[[], None], float] = {
            self._bring_visitors: 1,
            self._reserve: 1,
            self._ping: 3,
            self._cut_or_mend: 4,
            self._move_rover: 7,
            self._reconnect_switch: 11,
            self._kill_or_restart: 19,
        }
        self._due = {action: period / 2 for action, period in self._periods.items()}
        self._broker_kills = deque(share * seconds for share in _BROKER_KILLS)
        self._numbers = count(_FIRST_VISITOR)
        self._visitors: deque[int] = deque(maxlen=8)
        self._reservations: list[str] = []
        self._operator = ThreadPoolExecutor(1)
        self._request = self._operator.submit(lambda: None)
        self._cut: list[str] | None = None
        self._stops = deque([lab.add_port("b1"), lab.add_port("c1"), lab.port("a2", "rover")])

    def step(self, now: float) -> None:
        if self._broker_kills and now >= self._broker_kills[0]:
            self._broker_kills.popleft()
            self._lab.broker().kill()
            self._lab.broker().start(wait=False)
            self.done["broker kills"] += 1
        for action, period in self._periods.items():
            if now >= self._due[action]:
                self._due[action] = now + period
                action()

    def stop(self) -> None:
        self._operator.shutdown()
        self._request.result()
        if self._cut:
            self._cut_or_mend()
        self._lab.broker().start()
        self._lab.start_controllers("c")

    def all_were_answered(self) -> None:
        if self.done[_UNANSWERED]:
            raise Unmet(f"{self.done[_UNANSWERED]} were not. Was the machine overloaded?")

    def _bring_visitors(self) -> None:
        """Two addresses that were never seen before, and one recent one that may be at another port.

        A visitor speaks once, from the port of a real host. It answers no probe, and so ages out.
        """
        numbers = [next(self._numbers), next(self._numbers)]
        self._visitors.extend(numbers)
        for number in (*numbers, self._random.choice(self._visitors)):
            visitor, port = numbered_host("", "", number), self._random.choice(list(self._lab.hosts))
            self._lab.send(port, gratuitous_arp(visitor.mac, visitor.addresses[0].partition("/")[0]))
        self.done["new hosts"] += len(numbers)

    def _ping(self) -> None:
        """Also to a visitor, so that its address is looked up."""
        source, target = self._random.sample(list(self._lab.hosts), 2)
        visitor = numbered_host("", "", self._visitors[0]).addresses[0].partition("/")[0]
        self._lab.ping(source, visitor, timeout=0)
        self.done["pings answered" if self._lab.ping(source, target, timeout=0.3) else "pings lost"] += 1

    def _reserve(self) -> None:
        """In the background, so that the next fault can strike half-way."""
        if self._request.done():
            self._request.result()
            self._request = self._operator.submit(self._send_request, Random(self._random.random()))

    def _send_request(self, random: Random) -> None:
        pick, ours = random.choice, self._reservations
        terms: dict[str, object] = {"bandwidth": pick(["1M", "3M", "8M"]), "priority": pick(range(3))}
        if len(ours) >= _RESERVATIONS:
            method, path = "DELETE", f"/{ours[0]}"
        elif ours and random.random() < 0.3:
            method, path = "PATCH", f"/{pick(ours)}"
        else:
            method, path = "POST", ""
            src, dst = map(self._lab.ip, random.sample(list(self._lab.hosts), 2))
            port = random.randint(1, 65535)
            terms |= {
                "src": src,
                "dst": dst,
                "two_way": pick([False, True]),
                "protocol": "udp",
                "dst_port": port,
            }
        try:
            with connect(self._lab, self._lab.instances[pick(["core-1", "b-1"])]) as connection:
                status, answer = call(connection, method, path, terms)
        except TimeoutError:
            self.done[_UNANSWERED] += 1
            return
        if status == 201:
            ours.append(answer["id"])
        elif method == "DELETE":
            ours.append(ours.pop(0))
            if status in (200, 404):
                ours.pop()
        self.done["reservation requests granted" if status < 300 else "reservation requests refused"] += 1

    def _cut_or_mend(self) -> None:
        if self._cut:
            self._lab.repair(self._cut[0], self._cut[1])
            self._cut = None
        else:
            self._cut = self._random.choice(_LINKS)
            self._lab.cut(self._cut[0], self._cut[1], silently=self._random.random() < 0.3)
            self.done["link cuts"] += 1

    def _move_rover(self) -> None:
        self._lab.move_host("rover", self._stops[0])
        self._stops.rotate(-1)
        self.done["host moves"] += 1

    def _reconnect_switch(self) -> None:
        switch = self._random.choice(self._lab.topology.switches).name
        self._lab.network.ovs.appctl("bridge/reconnect", self._lab.network.device(switch))
        self.done["switch reconnects"] += 1

    def _kill_or_restart(self) -> None:
        if dead := [instance for instance in self._lab.instances_of("c") if not instance.running]:
            dead[0].start(wait=False)
            return
        with suppress(Unmet):  # None leads just now.
            self._lab.leader("c").kill()
            self.done["leader kills"] += 1
