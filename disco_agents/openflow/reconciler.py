"""Brings an area's switches to their desired rules, in an order that neither loops nor drops frames."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress

from disco_agents.openflow.datapath import Datapath
from disco_agents.openflow.keeper import Keeper
from disco_agents.openflow.ledger import Plan
from disco_agents.openflow.rules import WITH_GATES, Rule, RuleKey

log = logging.getLogger(__name__)

SLOW = "is slow to confirm rules"
LAG_LIMIT = 0.5
_LAG_SLICES = 5
"""The limit is waited out in slices, so that a stall of our own loop is not blamed on the switches."""
_WRITES_A_LIMIT = 16
"""Replies from more switches than this also wait for each other."""
_STUCK_TIME = 1.0
"""A switch that is behind for less than this is not a problem yet."""


class Reconciler:
    """Works in passes. Each takes a snapshot of what differs and writes it in confirmed steps:

    close unwanted gates, add other rules wave by wave, open gates, delete other unwanted rules.
    """

    def __init__(self, counters: Counter[str], changed: Callable[[], None]) -> None:
        self._counters, self._changed = counters, changed
        self.compile: Callable[[], None] = lambda: None
        """Called before each pass. What was compiled during one would only wait, and might be outdated."""
        self.passed: Callable[[], None] = lambda: None
        """Called after each pass."""
        self.flood_part: Callable[[int], int | None] = lambda _: 0
        """The part of the flood tree that a switch is in; None for one that is left out of it."""
        self._keepers: dict[int, Keeper] = {}
        self._runner: asyncio.Task[None] | None = None
        self._pass_wanted = False
        self._stopped = False
        self._plans: dict[Keeper, Plan] = {}
        """The switches that take part in the current pass."""
        self._passes = 0
        """How many have begun. The last one's number."""
        self._settled = 0
        """The number of the last pass that held back no gate."""
        self._progress = asyncio.Event()

    async def attach(self, datapath: Datapath) -> list[Rule]:
        """Reads a new connection's rules, or closes it and raises SwitchError. See `release`."""
        keeper = self._keeper(datapath.id)
        self._plans.pop(keeper, None)
        return await keeper.attach(datapath)

    def release(self, dpid: int) -> None:
        """Allows writing to the switch, on this connection and on later ones."""
        keeper = self._keeper(dpid)
        if not keeper.released:
            keeper.released = True
            self.wake()

    def detach(self, dpid: int) -> None:
        """The connection is gone. Desired and last-known rules are kept."""
        if keeper := self._keepers.get(dpid):
            self._plans.pop(keeper, None)
            keeper.detach()

    def forget(self, dpid: int) -> None:
        self.detach(dpid)
        if keeper := self._keepers.pop(dpid, None):
            keeper.ledger.gates.clear()

    def update(self, dpid: int, section: Hashable, rules: Sequence[Rule]) -> None:
        """Replaces one section of a switch's desired rules; no rules remove it."""
        if rules or dpid in self._keepers:
            keeper = self._keeper(dpid)
            keeper.ledger.update(section, rules)
            if keeper.ledger.dirty and keeper.released:
                self.wake()

    def audit(self, dpid: int) -> None:
        """Reads the switch again soon and repairs what differs."""
        if keeper := self._keepers.get(dpid):
            keeper.audit()

    def installed(self, dpid: int) -> Collection[Rule]:
        """A live view of the confirmed rules."""
        keeper = self._keepers.get(dpid)
        return keeper.ledger.installed.values() if keeper else ()

    def may_have(self, dpid: int, key: RuleKey) -> bool:
        """Whether such a rule is on the switch, or on its way in or out."""
        if (keeper := self._keepers.get(dpid)) is None:
            return False
        planned = self._plans[keeper].keys if keeper in self._plans else ()
        return key in keeper.ledger.installed or key in keeper.ledger.dirty or key in planned

    def holds(self, dpid: int, rules: Sequence[Rule]) -> bool:
        """Whether the switch has confirmed what is desired in the places of these rules."""
        keeper = self._keepers.get(dpid)
        return keeper is not None and all(keeper.ledger.fulfilled(rule.key) for rule in rules)

    def has_unwanted(self, dpid: int, keys: Iterable[RuleKey]) -> bool:
        """Whether the switch still has a rule in one of these places where none is desired."""
        keeper = self._keepers.get(dpid)
        return keeper is not None and any(map(keeper.ledger.unwanted, keys))

    def synced(self, dpid: int) -> bool:
        """Whether the switch is connected, released and known to hold exactly the desired rules."""
        keeper = self._keepers.get(dpid)
        if keeper is None or not keeper.ready or keeper in self._plans:
            return False
        return not (keeper.ledger.dirty or keeper.ledger.refused or keeper.waiting_gates)

    def problem(self, dpid: int) -> str | None:
        """What the switch refuses, in words that follow its name."""
        keeper = self._keepers.get(dpid)
        return keeper.problem if keeper else None

    def cause(self, dpid: int) -> str | None:
        """Why the switch is not synced, in words that follow its name. None if only a write is under way."""
        keeper = self._keepers.get(dpid)
        if keeper is None or keeper.datapath is None:
            return "is not connected"
        if not keeper.released:
            return "keeps its old rules while this node recovers"
        if keeper.problem:
            return keeper.problem
        if keeper.behind_since is None:
            return None
        if others := [str(other) for other in keeper.waits_for if other != dpid]:
            return f"holds back broadcast until switch {others[0]} has confirmed its rules"
        return SLOW

    def problems(self) -> list[str]:
        now, found = asyncio.get_running_loop().time(), []
        for dpid, keeper in self._keepers.items():
            if keeper.problem:
                remedy = "Make room in its tables, or enable what it lacks."
                found.append(f"Switch {dpid} {keeper.problem}. {remedy}")
            elif keeper.behind_since is not None and now - keeper.behind_since >= _STUCK_TIME:
                found.append(f"Switch {dpid} {self.cause(dpid)}. Check that switch and its control channel.")
        return found

    @property
    def idle(self) -> bool:
        """Nothing is under way or due, apart from periodic audits and retries of refused rules."""
        return self._runner is None and not any(keeper.busy for keeper in self._keepers.values())

    async def unconfirmed(self, timeout: float, among: Iterable[int]) -> dict[int, str]:
        """Waits until these switches have confirmed all that is desired now. Returns the rest, with causes.

        It waits only for those that are SLOW, not for one that is away, not released, or has refused a rule.
        """
        switches, needed = sorted(among), self._next_pass()

        def cause(dpid: int) -> str | None:
            keeper = self._keepers.get(dpid)
            if keeper and keeper.confirmed >= needed:
                return keeper.problem
            return SLOW if keeper and keeper.released and keeper.datapath else self.cause(dpid)

        await self._until(lambda: SLOW not in map(cause, switches), timeout)
        return {dpid: found for dpid in switches if (found := cause(dpid))}

    async def settled(self, timeout: float) -> bool:
        """For a held frame, which cannot wait for a slow switch. Waits for a pass that holds no gate back."""
        if self._stopped or self.idle:
            return not self._stopped
        needed = self._next_pass()
        return await self._until(lambda: self._settled >= needed, timeout)

    def _next_pass(self) -> int:
        """The number of the first pass that has all that is desired now."""
        if self._runner is not None and not self._pass_wanted:
            return self._passes
        self.wake()
        return self._passes + 1

    async def _until(self, condition: Callable[[], bool], timeout: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not (self._stopped or condition()):
                    await self._progress.wait()
        return condition()

    async def stop(self) -> None:
        """Ends all work and leaves the switches as they are."""
        self._stopped = True
        tasks = [task for keeper in self._keepers.values() for task in keeper.detach()]
        if self._runner is not None:
            self._runner.cancel()
            tasks.append(self._runner)
        self._progress.set()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _keeper(self, dpid: int) -> Keeper:
        if dpid not in self._keepers:
            self._keepers[dpid] = Keeper(dpid, self._counters, self._changed, self.wake, self._count_rules)
        return self._keepers[dpid]

    def _count_rules(self) -> int:
        return sum(len(keeper.ledger.installed) for keeper in self._keepers.values())

    def wake(self) -> None:
        """Asks for a pass."""
        self._pass_wanted = True
        if self._runner is None and not self._stopped:
            self._runner = asyncio.create_task(self._run())

    async def _run(self) -> None:
        try:
            while self._pass_wanted:
                try:
                    self.compile()
                except Exception:
                    self._counters["switch_event_errors"] += 1
                    log.exception("Not all rules could be compiled")
                self._pass_wanted = False
                self._passes += 1
                await self._pass()
                if not any(keeper.waiting_gates for keeper in self._keepers.values()):
                    self._settled = self._passes
                self._progress.set()
                self._progress.clear()
        finally:
            self._runner = None

    async def _pass(self) -> None:
        to_close = self._snapshot()
        parts = {keeper: self.flood_part(keeper.dpid) for keeper in (*self._plans, *to_close)}
        await self._step(lambda plan: ((), plan.close))
        for wave in sorted({wave for plan in self._plans.values() for wave in plan.waves} - {WITH_GATES}):
            await self._add_wave(wave)
        self._hold_back_gates(to_close, parts)
        await self._step(lambda plan: ([*plan.open, *plan.waves.get(WITH_GATES, ())], ()))
        await self._step(lambda plan: ((), plan.delete))
        for keeper in self._plans:
            if keeper.ready:
                keeper.caught_up(self._passes)
        self._plans = {}
        self.passed()

    def _snapshot(self) -> dict[Keeper, list[Rule]]:
        """Plans a pass. Returns the gates that must be closed before others are opened."""
        to_close: dict[Keeper, list[Rule]] = {}
        for keeper in self._keepers.values():
            ledger = keeper.ledger
            if keeper.released and (ledger.refused or not keeper.ready):
                to_close[keeper] = ledger.unwanted_gates()
            if not keeper.ready:
                continue
            keeper.lagging = False
            if ledger.dirty or keeper.waiting_gates:
                ledger.mark(keeper.waiting_gates)
                keeper.waiting_gates = []
                plan = ledger.plan()
                keeper.review_refusals()
                if plan.keys:
                    self._plans[keeper] = plan
                    to_close.setdefault(keeper, []).extend(plan.close)
                    continue
            keeper.caught_up(self._passes)
        return to_close

    def _hold_back_gates(self, to_close: dict[Keeper, list[Rule]], parts: dict[Keeper, int | None]) -> None:
        """A gate that is still open holds back the new ones in its own part of the flood tree.

        A part closes its gates to all that is outside it before it opens any, so no loop leads through a
        switch that is cut off or disconnected, whatever that one still forwards.
        """
        unclosed: dict[int | None, list[int]] = {}
        for keeper, gates in to_close.items():
            if any(gate.key in keeper.ledger.gates for gate in gates):
                unclosed.setdefault(parts[keeper], []).append(keeper.dpid)
        for keeper, plan in self._plans.items():
            if plan.open and keeper.ready and parts[keeper] in unclosed:
                keeper.waiting_gates, plan.open = [gate.key for gate in plan.open], []
                keeper.fell_behind(unclosed[parts[keeper]])

    async def _add_wave(self, wave: int) -> None:
        await self._step(lambda plan: (plan.waves.get(wave, ()), ()))

    async def _step(self, share: Callable[[Plan], tuple[Sequence[Rule], Sequence[Rule]]]) -> None:
        """Writes each switch's (additions, deletions) and waits for those that keep up."""
        writes = {}
        for keeper, plan in self._plans.items():
            add, delete = share(plan)
            if (add or delete) and keeper.ready:
                writes[keeper] = keeper.write(add, delete)
        for _ in range(_LAG_SLICES * (1 + len(writes) // _WRITES_A_LIMIT)):
            if all(write.done() for write in writes.values()):
                return
            await asyncio.wait(writes.values(), timeout=LAG_LIMIT / _LAG_SLICES)
        for keeper, write in writes.items():
            if not write.done() and keeper in self._plans:
                log.info("Switch %#x is slow to confirm rules; going on without it", keeper.dpid)
                self._counters["switch_lags"] += 1
                keeper.lagging = True
                keeper.fell_behind()
                keeper.ledger.mark(self._plans.pop(keeper).keys)
