"""Plays the steps of a lab file and prints what it measures. A broken expectation raises `Unmet`."""

import json
import math
import statistics
import textwrap
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import cycle, islice, pairwise
from typing import Any

from disco_agents.lab.brokers import LabBroker
from disco_agents.lab.controllers import Controller
from disco_agents.lab.errors import Unmet
from disco_agents.lab.migration import time_moves
from disco_agents.lab.network import look_up
from disco_agents.lab.pings import PingResult
from disco_agents.lab.scenario import Change, ScenarioRun
from disco_agents.lab.testbed import Lab
from disco_agents.lab.traffic import FULL
from disco_agents.lab.transfers import Transfer
from disco_agents.lab.waiting import wait_until
from disco_agents.schemas import lab_steps as steps
from disco_agents.schemas.counters import LINK_BYTES

_SAMPLE_INTERVAL = 0.1


class Player:
    """Each verb of a step is the method of that name, which returns the line to print."""

    def __init__(self, lab: Lab) -> None:
        self.changes: list[tuple[float, str]] = []
        """When the network was changed, and how."""
        self._actions: list[Change] = []
        self._lab = lab
        self._started = time.monotonic()
        self._streams: list[tuple[steps.Udp, Transfer]] = []

    def play(self, step: steps.Step) -> None:
        if step.say:
            print(f"\n{step.say.text}", flush=True)
        else:
            self._report(getattr(self, f"_{step.verb}")(step.action))

    def measure(self, scenario: steps.Scenario) -> ScenarioRun:
        run = ScenarioRun(self._lab, self.play, self._actions)
        run.run(scenario)
        return run

    def finish(self) -> None:
        """Waits for the background streams and judges them."""
        while self._streams:
            step, transfer = self._streams.pop(0)
            result = transfer.wait()
            figures = (
                f"UDP {step.source} > {step.to}: {_rate(result.rate)}, "
                f"{result.lost} of {result.datagrams} datagrams lost ({result.loss:.2%})"
            )
            if not result.bytes or result.loss > step.max_loss:
                raise Unmet(f"{figures}; at most {step.max_loss:.2%} may be")
            if result.loss < step.min_loss:
                raise Unmet(f"{figures}; at least {step.min_loss:.2%} should be")
            self._report(figures)

    def _report(self, text: str) -> None:
        first, *rest = text.rstrip().split("\n")
        print(f"{time.monotonic() - self._started:6.1f} s  {first}", *rest, sep="\n" + " " * 10, flush=True)

    def _acting(self, area: str | None = None) -> None:
        self._actions.append(Change(time.time(), area))

    def _changed(self, what: str) -> str:
        self.changes.append((time.monotonic(), what))
        return what

    def _wait(self, step: steps.Wait) -> str:
        time.sleep(step.duration)
        return f"waited {step.duration:g} s"

    def _expect(self, step: steps.Expect) -> str:
        subject = f"{step.show} with {_flow_style(step.where)}" if step.where else step.show

        def counts() -> str:
            found = []
            for area in step.at or self._lab.controllers:
                shown = self._lab.show(area, step.show)
                rows = shown if isinstance(shown, list) else [shown]
                count = sum(_matches(row, step.where) for row in rows)
                if not step.count.holds(count):
                    raise Unmet(f"{area} has {count} {subject}, not {step.count}. It shows {_brief(rows)}")
                found.append(f"{area} has {count}")
            return f"{subject}: {', '.join(found)}"

        return _retry(counts, step.within)

    def _counter(self, step: steps.Counter) -> str:
        def counters() -> dict[str, int]:
            return dict(self._lab.show(step.at, "status")["counters"])

        def read() -> int:
            return counters().get(step.name, 0)

        def watch() -> str:
            start, first = time.monotonic(), read()
            last, rises = first, list[float]()
            while time.monotonic() - start < step.over and len(rises) <= step.rises.most:
                time.sleep(_SAMPLE_INTERVAL)
                previous, last = last, read()
                if last > previous:
                    rises.append(time.monotonic())
            figures = f"{step.name} at {step.at} rose {len(rises)} times in {time.monotonic() - start:.1f} s"
            if gaps := [later - earlier for earlier, later in pairwise(rises)]:
                figures += f", every {statistics.median(gaps):.1f} s"
            figures += f" (from {first} to {last})"
            if not step.rises.holds(len(rises)):
                raise Unmet(f"{figures}; expected {step.rises} in {step.over:g} s")
            if not last:
                check_link_counter(step.name, counters())
            return figures

        return _retry(watch, step.within)

    def _ping(self, step: steps.Ping) -> str:
        hosts = list(dict.fromkeys(step.hosts or self._lab.hosts))
        size = "full size" if step.size is None else f"{step.size} bytes"

        def attempt() -> str:
            matrix = self._lab.ping_matrix(
                hosts, step.size or FULL, step.ipv6, timeout=self._round_trip_limit
            )
            answered = sum(not result.lost for result in matrix.values())
            text = f"ping, IPv{6 if step.ipv6 else 4}, {size}: {answered} of {len(matrix)} pairs answer"
            width = max(6, *map(len, hosts)) + 1
            rows = [["ms", *hosts]]
            for source in hosts:
                results = (matrix.get((source, target)) for target in hosts)
                rows.append([source, *map(_ping_cell, results)])
            text += "".join("\n" + "".join(cell.rjust(width) for cell in row) for row in rows)
            if not (all(matrix.values()) if step.reachable else answered == 0):
                raise Unmet(text)
            for trip in (trip for result in matrix.values() for trip in result.round_trips):
                if not step.min_time <= trip <= step.max_time:
                    raise Unmet(
                        f"{text}\nA round trip of {trip * 1000:.1f} ms is outside `min_time` to `max_time`"
                    )
            return text

        return _retry(attempt, step.within)

    @property
    def _round_trip_limit(self) -> float:
        """Address resolution and the ping each go there and back."""
        return 1 + 4 * sum(cable.delay for cable in self._lab.network.panel.cables)

    def _broadcast(self, step: steps.Broadcast) -> str:
        def attempt() -> str:
            copies = self._lab.broadcast(step.source, timeout=self._round_trip_limit)
            if wrong := [f"{host} got {n}" for host, n in copies.items() if n != (host != step.source)]:
                raise Unmet(f"broadcast from {step.source}: {', '.join(wrong)} copies")
            return f"broadcast from {step.source}: one copy at each of {len(copies) - 1} hosts"

        return _retry(attempt, step.within)

    def _tcp(self, step: steps.Tcp) -> str:
        transfers = [self._lab.tcp(a, b, math.ceil(step.duration)) for a, b in step.flows]
        rates = [transfer.wait().rate for transfer in transfers]
        text = "TCP " + ", ".join(
            f"{a} > {b}: {_rate(rate)}" for (a, b), rate in zip(step.flows, rates, strict=True)
        )
        if len(rates) > 1:
            text += f"; together {_rate(sum(rates))}"
        if not all(rates) or sum(rates) < step.min_rate:
            raise Unmet(f"{text}; expected at least {_rate(step.min_rate)}")
        return text

    def _udp(self, step: steps.Udp) -> str:
        transfer = self._lab.udp(step.source, step.to, step.rate, math.ceil(step.duration))
        transfer.wait_started()
        self._streams.append((step, transfer))
        text = f"UDP {step.source} > {step.to}: {_rate(step.rate)} for {step.duration:g} s"
        if not step.wait:
            return f"{text}, in the background"
        self._report(text)
        self.finish()
        return "all streams have ended"

    def _run(self, step: steps.Run) -> str:
        return _retry(lambda: self._run_once(step), step.within)

    def _run_once(self, step: steps.Run) -> str:
        namespace, environment = self._lab.place(step.at)
        argv = ["sh", "-c", f"exec 2>&1; {self._lab.with_addresses(step.command)}"]
        result = self._lab.sandbox.run(argv, namespace, env=environment, timeout=step.timeout, check=False)
        text = f"{step.at}$ {step.command}\n{result.stdout}".rstrip()
        if result.returncode != step.status:
            raise Unmet(f"{text}\nIt ended with status {result.returncode}, not {step.status}")
        if step.prints not in result.stdout:
            raise Unmet(f"{text}\nIt did not print {step.prints!r}")
        return text

    def _cut(self, step: steps.Cut) -> str:
        self._acting()
        self._lab.cut(*step.between, step.index, step.silently)
        return self._changed(f"cut {' - '.join(step.between)}{' silently' if step.silently else ''}")

    def _repair(self, step: steps.OnLink) -> str:
        self._acting()
        self._lab.repair(*step.between, step.index)
        return self._changed(f"repaired {' - '.join(step.between)}")

    def _delay(self, step: steps.SetDelay) -> str:
        self._lab.set_delay(*step.between, step.to, step.index)
        return self._changed(f"delayed {' - '.join(step.between)} by {step.to * 1000:g} ms")

    def _start(self, step: steps.Service) -> str:
        return self._serve(step, "started", lambda service: service.start(), lambda each: not each.running)

    def _stop(self, step: steps.Service) -> str:
        return self._serve(step, "stopped", lambda service: service.stop())

    def _kill(self, step: steps.Service) -> str:
        return self._serve(step, "killed", lambda service: service.kill())

    def _freeze(self, step: steps.Service) -> str:
        return self._serve(step, "froze", lambda service: service.freeze())

    def _thaw(self, step: steps.Service) -> str:
        return self._serve(step, "thawed", lambda service: service.thaw(), lambda each: each.frozen)

    def _serve(
        self,
        step: steps.Service,
        done: str,
        act: Callable[[Controller | LabBroker], object],
        suits: Callable[[Controller], bool] | None = None,
    ) -> str:
        service: Controller | LabBroker
        if step.controller:
            service = self._instance(step.controller, suits)
            name = f"controller {service.config['instance']}"
            self._acting(service.config["area"])
        else:
            service, name = self._lab.broker(step.broker), f"the broker of {step.broker}"
            self._acting()
        act(service)
        return self._changed(f"{done} {name}")

    def _instance(self, name: str, suits: Callable[[Controller], bool] | None) -> Controller:
        """Of an area, the first that `suits`; without that, its leader, or else one that runs."""
        instances = self._instances(name)
        if len(instances) > 1 and not suits:
            with suppress(Unmet):
                return self._lab.leader(name)
        return next(filter(suits or (lambda each: each.running), instances), instances[0])

    def _instances(self, name: str) -> list[Controller]:
        return self._lab.instances_of(name) or [self._lab.controller(name)]

    def _partition(self, step: steps.Partition) -> str:
        self._cut_off(step, True)
        return self._changed(f"cut {', '.join(step.controllers)} off from the bus")

    def _heal(self, step: steps.Partition) -> str:
        self._cut_off(step, False)
        return self._changed(f"gave {', '.join(step.controllers)} the bus back")

    def _cut_off(self, step: steps.Partition, cut: bool) -> None:
        for instance in [instance for name in step.controllers for instance in self._instances(name)]:
            self._acting(instance.config["area"])
            instance.cut_off(cut)

    def _scenario(self, step: steps.Scenario) -> str:
        return f"the scenario, over {step.repeat} repetitions:\n{self.measure(step).report()}"

    def _move(self, step: steps.Move) -> str:
        self._lab.move_host(step.host, step.to, step.announce)
        return self._changed(f"moved {step.host} to {step.to}")

    def _migrate(self, step: steps.Migrate) -> str:
        stops = list(islice(cycle([*step.to, look_up("host", step.host, self._lab.hosts).at]), step.times))
        gaps = []
        for stop, gap in time_moves(self._lab, step.host, stops, step.source, step.rate, step.pause):
            gaps.append(gap)
            self._report(
                f"{self._changed(f'moved {step.host} to {stop}')}: the stream followed in {gap * 1000:.1f} ms"
            )
        median = statistics.median(gaps)
        text = f"median of {len(gaps)} moves: {median * 1000:.1f} ms (longest {max(gaps) * 1000:.1f} ms)"
        if step.max_median and median > step.max_median:
            raise Unmet(f"{text}; expected at most {step.max_median * 1000:g} ms")
        return text


def check_link_counter(name: str, counters: Iterable[str]) -> None:
    """A misspelt neighbour or kind would never rise, so each must have been counted with some other."""
    if name.startswith(LINK_BYTES):
        known = [each.split("/", 2) for each in counters if each.startswith(LINK_BYTES)]
        for position, word in enumerate(name.split("/", 2)):
            if word not in (seen := sorted({each[position] for each in known})):
                raise Unmet(f"{name}: no link's counter has `{word}`. They have: {', '.join(seen) or 'none'}")


def _retry(attempt: Callable[[], str], within: float) -> str:
    return wait_until(attempt, within, "the step to hold", interval=0.1) if within else attempt()


def _matches(value: Any, wanted: Any) -> bool:
    """A mapping matches by the given keys, a list if it holds what is wanted, and the rest as text."""
    if isinstance(wanted, list):
        return isinstance(value, list) and all(_matches(value, item) for item in wanted)
    if isinstance(value, list):
        return any(_matches(item, wanted) for item in value)
    if isinstance(wanted, dict):
        return isinstance(value, dict) and all(_matches(value.get(key), part) for key, part in wanted.items())
    return str(value).casefold() == str(wanted).casefold()


def _ping_cell(result: PingResult | None) -> str:
    if result is None:
        return "-"
    return "lost" if result.lost else "twice" if result.duplicates else f"{result.round_trips[0] * 1000:.1f}"


def _flow_style(value: object) -> str:
    return json.dumps(value).replace('"', "")


def _brief(rows: object) -> str:
    return textwrap.shorten(_flow_style(rows), 600)


def _rate(rate: float) -> str:
    return f"{rate / 1e6:.2f} Mbit/s"
