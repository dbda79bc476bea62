"""One switch's side of reconciling: its connection, the write in flight, refusals and audits."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from disco_agents.openflow.datapath import Datapath, SwitchError
from disco_agents.openflow.ledger import Ledger
from disco_agents.openflow.rules import Rule, RuleKey

log = logging.getLogger(__name__)

AUDIT_INTERVAL = 10.0
AUDIT_SECONDS_PER_RULE = 0.004
"""Of the whole area, so that audits cost a node the same at any size."""
AUDIT_DELAY = 0.05
"""A wipe is announced rule by rule; one reading should serve the whole burst."""
FIRST_RETRY = 0.25
LAST_RETRY = 8.0


class Keeper:
    def __init__(
        self,
        dpid: int,
        counters: Counter[str],
        changed: Callable[[], None],
        wake: Callable[[], None],
        area_rules: Callable[[], int],
    ) -> None:
        self.dpid = dpid
        self.ledger = Ledger()
        self.datapath: Datapath | None = None
        """Set only once the connection's rules have been read in full."""
        self.released = False
        self.lagging = False
        self.waiting_gates: list[RuleKey] = []
        self.confirmed = 0
        """The last pass whose writes the switch has all answered."""
        self.behind_since: float | None = None
        self.waits_for: Sequence[int] = ()
        """The switches whose open gates hold back `waiting_gates`."""
        self.problem: str | None = None
        self._counters, self._changed, self._wake = counters, changed, wake
        self._area_rules = area_rules
        self._attaching: Datapath | None = None
        self._write: asyncio.Task[None] | None = None
        self._in_flight: list[RuleKey] = []
        self._auditor: asyncio.Task[None] | None = None
        self._audit_wanted = asyncio.Event()
        self._repairing = False
        self._written_while_reading: set[RuleKey] | None = None
        self._retry: asyncio.TimerHandle | None = None
        self._retry_delay = FIRST_RETRY

    @property
    def ready(self) -> bool:
        return self.released and self.datapath is not None and not self._in_flight

    @property
    def busy(self) -> bool:
        unfinished = self._in_flight or self.waiting_gates or self._audit_wanted.is_set() or self._repairing
        return self._attaching is not None or bool(unfinished)

    async def attach(self, datapath: Datapath) -> list[Rule]:
        self.detach()
        self._attaching = datapath
        try:
            rules = [entry.rule for entry in await datapath.read_rules()]
            if self._attaching is not datapath:
                raise SwitchError("the connection ended while its rules were being read")
        except SwitchError:
            datapath.close()
            raise
        finally:
            if self._attaching is datapath:
                self._attaching = None
        self.datapath = datapath
        self.ledger.restart(rules)
        self._auditor = asyncio.create_task(self._audit_forever(datapath))
        self.review_refusals()
        self._wake()
        return rules

    def detach(self) -> list[asyncio.Task[None]]:
        """Returns the tasks that it cancelled."""
        tasks = [task for task in (self._write, self._auditor) if task is not None]
        for task in tasks:
            task.cancel()
        if self._retry is not None:
            self._retry.cancel()
        self.datapath = self._attaching = self._write = self._auditor = self._retry = None
        self._in_flight, self.waiting_gates, self._written_while_reading = [], [], None
        self.lagging = self._repairing = False
        self.behind_since = None
        self._audit_wanted.clear()
        self._wake()
        return tasks

    def fell_behind(self, waits_for: Sequence[int] = ()) -> None:
        self.waits_for = waits_for
        if self.behind_since is None:
            self.behind_since = asyncio.get_running_loop().time()

    def caught_up(self, number: int) -> None:
        self.confirmed = number
        if not self.waiting_gates:
            self.behind_since = None

    def write(self, add: Sequence[Rule], delete: Sequence[Rule]) -> asyncio.Task[None]:
        assert self.datapath is not None
        self.ledger.sending(add)
        self._in_flight = [rule.key for rule in (*add, *delete)]
        if self._written_while_reading is not None:
            self._written_while_reading.update(self._in_flight)
        self._write = asyncio.create_task(self._confirm(self.datapath, add, delete))
        return self._write

    async def _confirm(self, datapath: Datapath, add: Sequence[Rule], delete: Sequence[Rule]) -> None:
        try:
            refusals = await datapath.write(add, delete)
        except SwitchError as error:
            self._give_up(datapath, error)
            return
        self._in_flight = []
        self.ledger.confirm(add, delete, refusals)
        self._counters["rules_written"] += len(add) + len(delete) - len(refusals)
        if refusals:
            self._counters["rules_refused"] += len(refusals)
        self.review_refusals()
        if self.lagging:
            self._wake()

    def _give_up(self, datapath: Datapath, error: SwitchError) -> None:
        log.info("Switch %#x: dropping the connection: %s", self.dpid, error)
        self._counters["switch_errors"] += 1
        self.detach()
        datapath.close()

    def review_refusals(self) -> None:
        """Brings `problem` and the retry timer into line with the ledger."""
        refused = self.ledger.refused
        problem = None
        if refused:
            (table, _, _), reason = next(iter(refused.items()))
            problem = f"refuses rules in table {table}: {reason}"
            if self._retry is None:
                self._retry = asyncio.get_running_loop().call_later(self._retry_delay, self._retry_refused)
        else:
            self._retry_delay = FIRST_RETRY
        if problem != self.problem:
            self.problem = problem
            if problem:
                log.warning("Switch %#x %s; retrying", self.dpid, problem)
            else:
                log.info("Switch %#x no longer refuses rules", self.dpid)
            asyncio.get_running_loop().call_soon(self._changed)

    def _retry_refused(self) -> None:
        self._retry = None
        self._retry_delay = min(2 * self._retry_delay, LAST_RETRY)
        self.ledger.mark(self.ledger.refused)
        self._wake()

    def audit(self) -> None:
        if self.datapath is not None or self._attaching is not None:
            self._audit_wanted.set()

    async def _until_audit_is_due(self, share: float) -> None:
        """Looks at the area's size again and again, as it is small while the switches come."""
        waited, wait = 0.0, AUDIT_INTERVAL * random.uniform(0.75, 1.25)
        while wait > 0 and not self._audit_wanted.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._audit_wanted.wait()
            waited += wait
            wait = min(share * AUDIT_SECONDS_PER_RULE * self._area_rules() - waited, waited)

    async def _audit_forever(self, datapath: Datapath) -> None:
        share = random.uniform(0.5, 1.5)  # Spreads the switches over an interval, once the start is over.
        while True:
            await self._until_audit_is_due(share)
            share = 1.0
            await asyncio.sleep(AUDIT_DELAY)
            self._repairing = self._audit_wanted.is_set()
            self._audit_wanted.clear()
            # Writes never wait for an audit. The reading is just not believed where one overlapped it.
            overlapped = self._written_while_reading = set(self._in_flight)
            try:
                if self.ready:
                    await datapath.write((), ())  # Removes the groups and meters that a crash left.
                found = await datapath.read_rules()
            except SwitchError as error:
                self._give_up(datapath, error)
                return
            self._written_while_reading, self._repairing = None, False
            drift = self.ledger.observe((entry.rule for entry in found), overlapped)
            del found  # Or each switch would keep a copy of its rules until its next audit.
            if drift:
                log.warning("Switch %#x: %d rules were changed by someone else; repairing", self.dpid, drift)
                self._counters["rules_drifted"] += drift
            if self.ledger.dirty:
                self._wake()
