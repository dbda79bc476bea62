"""Brings an area's switches to their desired rules, in an order that neither loops nor drops frames."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Sequence

from disco_agents.openflow.datapath import Datapath
from disco_agents.openflow.keeper import Keeper
from disco_agents.openflow.ledger import Plan
from disco_agents.openflow.rules import WITH_GATES, Rule, RuleKey

log = logging.getLogger(__name__)

LAG_LIMIT = 0.5
_LAG_SLICES = 5
"""The limit is waited out in slices, so that a stall of our own loop is not blamed on the switches."""
_WRITES_A_LIMIT = 16
"""Replies from more switches than this also wait for each other."""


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
        self.linked: Callable[[int], bool] = lambda _: True
        """Whether a switch has an interior link. Without one, its gates close no loop with the others'."""
        self._keepers: dict[int, Keeper] = {}
        self._runner: asyncio.Task[None] | None = None
        self._pass_wanted = False
        self._stopped = False
        self._plans: dict[Keeper, Plan] = {}
        """The switches that take part in the current pass."""
        self._waiters: list[asyncio.Future[bool]] = []
        self._served: list[asyncio.Future[bool]] = []
        """The waiters whose rules are all in the current pass."""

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

    def synced(self, dpid: int) -> bool:
        """Whether the switch is connected, released and known to hold exactly the desired rules."""
        keeper = self._keepers.get(dpid)
        if keeper is None or not keeper.ready or keeper in self._plans:
            return False
        return not (keeper.ledger.dirty or keeper.ledger.refused or keeper.waiting_gates)

    def problem(self, dpid: int) -> str | None:
        keeper = self._keepers.get(dpid)
        return keeper.problem if keeper else None

    @property
    def idle(self) -> bool:
        """Nothing is under way or due, apart from periodic audits and retries of refused rules."""
        return self._runner is None and not any(keeper.busy for keeper in self._keepers.values())

    async def settled(self, timeout: float) -> bool:
        """Waits until all that is desired now is confirmed or refused on the switches that keep up.

        Gates that wait for an absent switch count as unconfirmed.
        """
        if self._stopped or self.idle:
            return not self._stopped
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiters.append(waiter)
        if self._runner is not None and not self._pass_wanted:
            self._served.append(waiter)
        else:
            self.wake()
        timer = loop.call_later(timeout, self._answer, [waiter], False)
        try:
            return await waiter
        finally:
            timer.cancel()

    async def stop(self) -> None:
        """Ends all work and leaves the switches as they are."""
        self._stopped = True
        tasks = [task for keeper in self._keepers.values() for task in keeper.detach()]
        if self._runner is not None:
            self._runner.cancel()
            tasks.append(self._runner)
        self._answer(self._waiters, False)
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

    @staticmethod
    def _answer(waiters: list[asyncio.Future[bool]], result: bool) -> None:
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(result)

    async def _run(self) -> None:
        try:
            while self._pass_wanted:
                try:
                    self.compile()
                except Exception:
                    self._counters["switch_event_errors"] += 1
                    log.exception("Not all rules could be compiled")
                self._pass_wanted = False
                self._waiters = [waiter for waiter in self._waiters if not waiter.done()]
                self._served = self._waiters.copy()
                await self._pass()
                if not any(keeper.waiting_gates for keeper in self._keepers.values()):
                    self._answer(self._served, True)
        finally:
            self._runner = None

    async def _pass(self) -> None:
        to_close = self._snapshot()
        await self._step(lambda plan: ((), plan.close))
        for wave in sorted({wave for plan in self._plans.values() for wave in plan.waves} - {WITH_GATES}):
            await self._add_wave(wave)
        if any(gate.key in keeper.ledger.gates for keeper, gates in to_close for gate in gates):
            for keeper, plan in self._plans.items():
                if keeper.ready:
                    keeper.waiting_gates = [gate.key for gate in plan.open]
            await self._add_wave(WITH_GATES)
        else:
            await self._step(lambda plan: ([*plan.open, *plan.waves.get(WITH_GATES, ())], ()))
        await self._step(lambda plan: ((), plan.delete))
        self._plans = {}
        self.passed()

    def _snapshot(self) -> list[tuple[Keeper, list[Rule]]]:
        """Plans a pass. Returns the gates that must be closed before any is opened."""
        to_close = []
        for keeper in self._keepers.values():
            ledger = keeper.ledger
            if keeper.released and (ledger.refused if keeper.ready else self.linked(keeper.dpid)):
                to_close.append((keeper, ledger.unwanted_gates()))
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
                    to_close.append((keeper, plan.close))
        return to_close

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
                keeper.ledger.mark(self._plans.pop(keeper).keys)
