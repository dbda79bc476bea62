"""An area's switches as one: their connections, and the parts that discover, learn and forward."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from disco_agents.network.model import Network
from disco_agents.network.partitions import Partitions
from disco_agents.network.ports import Switch
from disco_agents.openflow import host_rules, probes
from disco_agents.openflow.absences import AWAY_LIMIT, Absences
from disco_agents.openflow.circling import Circling
from disco_agents.openflow.datapath import Datapath, SwitchError, SwitchFeatures
from disco_agents.openflow.demand import DemandMeter
from disco_agents.openflow.discovery import Discovery
from disco_agents.openflow.floods import Floods
from disco_agents.openflow.forwarding import Forwarding
from disco_agents.openflow.learning import Learning
from disco_agents.openflow.meter_ids import usable_ids
from disco_agents.openflow.notices import Notices
from disco_agents.openflow.pipeline import LAST_LABEL
from disco_agents.openflow.reconciler import Reconciler
from disco_agents.openflow.recovery import Inheritance, Recovery
from disco_agents.openflow.rules import CONTROLLER, Cause, Output, Rule, cause_of, detail_of
from disco_agents.openflow.slow_path import SlowPath
from disco_agents.openflow.sprays import Sprays
from disco_agents.routing.interior import End
from disco_agents.schemas.config import Config
from disco_agents.schemas.paths import Host, successor

log = logging.getLogger(__name__)

_INHERITANCE_TIME = 30
_CLASH_MEMORY = 30.0
_SWITCHES_ONE_BY_ONE = 32
_GATHERING_TIME = 0.002  # For each switch of the area.
_RULE_WAIT, _LONGEST_RULE_WAIT = 0.1, 5.0


@dataclass
class _Arrival:
    datapath: Datapath
    features: SwitchFeatures
    rules: list[Rule]
    legacy: Inheritance | None = None
    """None for a switch that has only been away."""
    restarted: bool = False
    """It was away and has lost its rules, so it may be another switch, with other cables and hosts."""


class Switches:
    """The node's SwitchListener."""

    def __init__(
        self, config: Config, network: Network, announce: Callable[[], None], in_touch: Callable[[], bool]
    ) -> None:
        """`announce` lets the area's records out; `in_touch` says whether all other areas are being heard."""
        assert config.openflow is not None
        self._network, self._announce, self._in_touch = network, announce, in_touch
        self._loop = asyncio.get_running_loop()
        self.datapaths: dict[int, Datapath] = {}
        self.peer_problems: Callable[[], list[str]] = list
        """About switches that fail the handshake, or send what cannot be read."""
        self.reconciler = Reconciler(network.counters, network.wake)
        self.discovery = Discovery(config, network, self.datapaths)
        self._floods = Floods(network, self.datapaths, config.openflow.packet_in_rate)
        self.forwarding = Forwarding(network, self.reconciler, config.openflow.rule_budget, self._floods.rate)
        self.discovery.retire = self.forwarding.retire
        self.reconciler.passed = self.discovery.rules_confirmed
        self.reconciler.flood_part = lambda dpid: network.paths.tree.part.get(dpid)
        DemandMeter(network, self.datapaths, self.forwarding, self.reconciler).serve()
        self.learning = Learning(network, self._send_out, config.hosts.probe_after)
        self._sprays = Sprays(network, self.learning, self.reconciler, self._floods.rate)
        parts = self.discovery, self.learning, self.forwarding, self.reconciler, self._sprays
        self._slow_path = SlowPath(network, self.datapaths, *parts, lambda dpid: dpid not in self._held)
        self._recovery = Recovery(network)
        self.partitions = Partitions(network)
        self._circling = Circling(network, self.datapaths)
        self._arriving: dict[int, Datapath] = {}
        self._arrivals: list[_Arrival] = []
        self._held: dict[int, list[Host]] = {}
        """The switches that are not written to yet, with the hosts that their rules name."""
        self._away = Absences(network, self._arriving, self.forget)
        self._cleared: dict[int, list[Rule]] = {}
        self._clashes: dict[int, tuple[float, str]] = {}
        self._refused = Notices(log)
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopped = self.announced = self.recovering = False
        network.installed_rules = self.reconciler.installed
        network.lanes.ready = lambda: self.announced and not self.recovering

    @property
    def idle(self) -> bool:
        busy = self._arriving or self.recovering or self._slow_path.tasks
        return not busy and self.reconciler.idle and self.forwarding.idle and self.discovery.idle

    async def stop(self) -> None:
        """Leaves the rules in place, so that running conversations go on."""
        self._stopped = True
        tasks = [*self._tasks, *self._slow_path.tasks]
        for task in tasks:
            task.cancel()
        self._away.stop()
        self.discovery.stop()
        self.learning.stop()
        self._floods.stop()
        self._circling.stop()
        self._sprays.stop()
        self.forwarding.stop()
        await self.reconciler.stop()
        await asyncio.gather(*tasks, return_exceptions=True)

    def problems(self) -> list[str]:
        return [
            *self._away.problems(),
            *self.partitions.problems(),
            *(text for when, text in self._clashes.values() if self._loop.time() - when < _CLASH_MEMORY),
            *self.forwarding.problems(),
            *self.peer_problems(),
            *self.reconciler.problems(),
            *self.discovery.problems(),
            *self.learning.damping.problems(),
            *self.learning.quota.problems(),
            *self._floods.problems(),
            *self._circling.problems(),
            *self._sprays.problems(),
            *self._refused.problems(),
        ]

    def connected(self, datapath: Datapath) -> None:
        if self._stopped:
            return
        if older := self._arriving.get(datapath.id) or self.datapaths.get(datapath.id):
            self._spawn(self._replace(older, datapath))
        else:
            self._arriving[datapath.id] = datapath
            self._spawn(self._attach(datapath))

    def disconnected(self, datapath: Datapath) -> None:
        dpid = datapath.id
        if self._stopped:
            return
        if self._arriving.get(dpid) is datapath:
            del self._arriving[dpid]
            (self.reconciler.detach if dpid in self._away else self.reconciler.forget)(dpid)
            self._away.review()
        elif self.datapaths.get(dpid) is datapath:
            log.warning("Switch %d disconnected; its rules stay in use", dpid)
            self._let_go(dpid, AWAY_LIMIT)

    def _let_go(self, dpid: int, memory: float) -> None:
        del self.datapaths[dpid]
        self.reconciler.detach(dpid)
        self._away.add(dpid, memory)
        self.discovery.switch_away(dpid)

    def forget(self, *switches: int) -> None:
        """Takes disconnected switches out of the area. One that still forwards meets blocked ports."""
        for dpid in switches:
            self._away.discard(dpid)
            self._held.pop(dpid, None)
            self._recovery.inherited.pop(dpid, None)
            if datapath := self._arriving.pop(dpid, None):
                datapath.close()
        self.discovery.switch_gone(*switches)
        self.forwarding.flush()
        for dpid in switches:
            self.reconciler.forget(dpid)

    async def clear(self, datapath: Datapath) -> None:
        """Removes another area's rules, whose labels mean something else here, before `connected`."""
        rules = [entry.rule for entry in await datapath.read_rules()]
        await datapath.write((), rules)
        self._cleared[datapath.id] = rules

    def give_up(self, datapath: Datapath) -> None:
        """The switch has gone to another area."""
        if self._serves(datapath):
            self._let_go(datapath.id, 0)
        else:
            self.disconnected(datapath)

    def port_changed(self, datapath: Datapath, number: int) -> None:
        if self._serves(datapath):
            self.discovery.port_changed(datapath.id, number)

    def frame_received(self, datapath: Datapath, in_port: int, cookie: int, frame: bytes) -> None:
        cause = cause_of(cookie)
        if cause is None or not self._serves(datapath):
            return
        self._floods.heard(datapath.id)
        if cause is Cause.PROBE and not frame.startswith(probes.PORT_PREFIX):
            self.discovery.receive((datapath.id, in_port), frame)
        else:
            self._slow_path.receive((datapath.id, in_port), cause, detail_of(cookie), frame)

    def rules_removed(self, datapath: Datapath) -> None:
        if self._serves(datapath):
            self.reconciler.audit(datapath.id)

    def _serves(self, datapath: Datapath) -> bool:
        return not self._stopped and self.datapaths.get(datapath.id) is datapath

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _send_out(self, end: End, frame: bytes) -> None:
        if datapath := self.datapaths.get(end[0]):
            datapath.send_frame(frame, (Output(end[1]),), CONTROLLER)

    async def _replace(self, older: Datapath, newer: Datapath) -> None:
        """A second connection with one id: a switch that came back, unless the first still answers."""
        with suppress(SwitchError, TimeoutError):
            async with asyncio.timeout(1):
                await older.round_trip()
            text = (
                f"Two switches, at {older.address} and {newer.address}, have the id {newer.id}. Change one."
            )
            now = self._loop.time()
            self._clashes = {
                dpid: last for dpid, last in self._clashes.items() if now - last[0] < _CLASH_MEMORY
            }
            if newer.id not in self._clashes:
                log.error("%s", text)
            self._clashes[newer.id] = now, text
            newer.close()
            return
        self.disconnected(older)
        older.close()
        self.connected(newer)

    async def _attach(self, datapath: Datapath) -> None:
        dpid = datapath.id
        try:
            features = await datapath.read_features()
            rules = await self.reconciler.attach(datapath)
        except SwitchError as error:
            log.warning("Switch %d did not give its rules, and is left as it is: %s", dpid, error)
            self.disconnected(datapath)
            datapath.close()
            return
        if restarted := not rules and dpid in self._away and dpid not in self._cleared:
            self.reconciler.detach(dpid)  # It must not get the rules that its namesake had.
        # In a large area, the switches that come at about the same time go into the model together.
        self._arrivals.append(_Arrival(datapath, features, rules, restarted=restarted))
        if len(self._arrivals) == 1:
            if (size := len(self.datapaths) + len(self._arriving)) > _SWITCHES_ONE_BY_ONE:
                await asyncio.sleep(size * _GATHERING_TIME)
            arrivals, self._arrivals = self._arrivals, []
            await self._take_on(arrivals)

    async def _take_on(self, arrivals: list[_Arrival]) -> None:
        self._start_afresh([arrival.datapath for arrival in arrivals if arrival.restarted])
        labels = self.discovery.labels()
        admitted = [each for each in arrivals if not each.restarted and self._admit(each, labels)]
        self.discovery.publish()
        for arrival in sorted(admitted, key=lambda each: not (each.legacy and each.legacy.label)):
            self._take_over(arrival)
        switches = {arrival.datapath.id for arrival in admitted}
        self.discovery.start_probing(switches & self._held.keys())
        # A probe is lost on a switch that has no rules yet.
        await self.reconciler.settled(_LONGEST_RULE_WAIT if self.discovery.pace.large else _RULE_WAIT)
        self.discovery.start_probing(switches)
        if blank := {arrival.datapath.id for arrival in admitted if not arrival.rules}:
            await self.reconciler.unconfirmed(_LONGEST_RULE_WAIT, blank)
            self.learning.recall(blank)

    def _start_afresh(self, datapaths: list[Datapath]) -> None:
        if waiting := [
            self._arriving.pop(each.id) for each in datapaths if self._arriving.get(each.id) is each
        ]:
            self.forget(*(datapath.id for datapath in waiting))
            for datapath in waiting:
                self.connected(datapath)

    def _admit(self, arrival: _Arrival, labels: dict[int, int]) -> bool:
        datapath, features, dpid = arrival.datapath, arrival.features, arrival.datapath.id
        if self._arriving.get(dpid) is not datapath:
            return False
        del self._arriving[dpid]
        legacy = arrival.legacy = Inheritance.read(arrival.rules)
        label = labels.get(dpid) or self._choose_label(dpid, legacy.label, set(labels.values()))
        if label is None:
            self._refused.note(
                f"Switch {dpid} is refused: the area has all {LAST_LABEL} labels in use. Split it."
            )
            self._network.counters["switches_refused"] += 1
            self.reconciler.forget(dpid)
            datapath.close()
            return False
        log.info("Switch %d connected from %s", dpid, datapath.address)
        self.datapaths[dpid], labels[dpid] = datapath, label
        self._floods.watch(datapath, features.meters)
        if returning := dpid in self._away:
            self._away.discard(dpid)
            arrival.legacy = None
        cleared = self._cleared.get(dpid)
        links = Inheritance.read(cleared).links if cleared else {} if returning else legacy.links
        ids = usable_ids(features, arrival.rules)
        late = self.announced and (dpid in self._held if returning else bool(legacy.label))
        switch = Switch(label, features.failover, meters=features.meters, meter_ids=ids, late=late)
        self.discovery.switch_up(dpid, switch, links)
        return True

    def _take_over(self, arrival: _Arrival) -> None:
        dpid = arrival.datapath.id
        for host in host_rules.read_hosts(self._network.area, dpid, self._cleared.pop(dpid, ())):
            # As a move, so that it wins over the claim of the area that had the switch.
            self.learning.restore(host.model_copy(update={"mobility": successor(host.mobility)}))
        if arrival.legacy and arrival.legacy.label:
            self._recovery.inherited[dpid] = arrival.legacy
            self._held[dpid] = host_rules.read_hosts(self._network.area, dpid, arrival.rules)
            self.forwarding.inherit(dpid, arrival.rules, arrival.legacy.links)
            if not self.recovering:
                self.recovering = True
                self._spawn(self._recover())
        elif dpid not in self._held:
            self._release(dpid)
            if not self.recovering:
                self._let_out()

    def _choose_label(self, dpid: int, inherited: int | None, used: set[int]) -> int | None:
        if inherited and inherited not in used:
            return inherited
        candidates = ((dpid - 1 + step) % LAST_LABEL + 1 for step in range(LAST_LABEL))
        return next((label for label in candidates if label not in used), None)

    def _release(self, dpid: int) -> None:
        self.forwarding.flush()
        self.reconciler.release(dpid)

    def _let_out(self) -> None:
        for host in chain.from_iterable(self._held.values()):
            self.learning.restore(host)
        self._held = {dpid: [] for dpid in self._held}
        if not self.announced:
            self.announced = True
            self._announce()

    async def _recover(self) -> None:
        await self._recovery.run(self._let_out)
        await self.forwarding.protection.catch_up()
        self._let_out()
        self.discovery.switches_released()
        for dpid in self._held:
            self._release(dpid)
        self._held, self._recovery.inherited, self.recovering = {}, {}, False
        self._network.wake()
        quiet = 0
        while quiet < _INHERITANCE_TIME:
            await asyncio.sleep(1)
            unheard = any(port.is_border and not port.peers for port in self._network.ports.values())
            quiet = quiet + 1 if self._in_touch() and not unheard else 0
        self.forwarding.disinherit()
