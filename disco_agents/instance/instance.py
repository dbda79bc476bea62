"""Holds the switches' connections, and gives them to a node for as long as this process leads its area."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import cast

from disco_agents.instance import standing
from disco_agents.instance.fellows import Fellows
from disco_agents.instance.link import Link, read_pulse
from disco_agents.instance.mirror import Mirror
from disco_agents.instance.reign import Reign
from disco_agents.instance.vigil import PRESENCE_PERIOD, TICK, Knock, Vigil, knock
from disco_agents.messenger.driver import Driver
from disco_agents.messenger.plugins import load_driver
from disco_agents.network.store import Store
from disco_agents.network.store_folder import open_store
from disco_agents.network.store_versions import OWN_KIND, last_generation
from disco_agents.node import Node
from disco_agents.openflow.datapath import Datapath, SwitchListener
from disco_agents.openflow.roles import NO_GENERATION, Role, SharedDatapath, newest
from disco_agents.openflow.rules import CONTROLLER
from disco_agents.schemas.api import StatusView
from disco_agents.schemas.config import Config
from disco_agents.schemas.instances import Drained, Presence, Pulse, StoreCopy

log = logging.getLogger(__name__)

_LONE_PERIOD = 0.5
_TURN = 2 * TICK
_DRAINED_DELAY = 0.3
_REFRESH_PERIOD = 2.0
_BLIND_PATIENCE = 1.0
_BLIND_TERM = -(2**33)
_HANDOVER_TIMEOUT = 3.0


class _Foreign:
    def __init__(self, instance: "Instance") -> None:
        self.connected = partial(instance.connected, foreign=True)
        self.disconnected, self.port_changed = instance.disconnected, instance.port_changed
        self.frame_received, self.rules_removed = instance.frame_received, instance.rules_removed


class Instance:
    """The SwitchListener of a process. Its node stands by, then leads, and is replaced once deposed."""

    def __init__(
        self,
        config: Config,
        make_driver: Callable[[Config], Driver] = load_driver,
        knock: Knock = knock,
        store: Store | None = None,
    ) -> None:
        self.config = config
        self.node_replaced: Callable[[Node], None] = lambda _: None
        self._make_driver, self._knock = make_driver, knock
        self._counters: Counter[str] = Counter()
        self._life = random.getrandbits(31)
        self._links: dict[Datapath, Link] = {}
        self._fellows = Fellows()
        self._vigil = Vigil(knock)
        self._reign: Reign | None = None
        self._highest = NO_GENERATION
        self._last_epoch = ""
        self._refreshed = float("-inf")
        self._task: asyncio.Task[None] | None = None
        self._store = store or open_store(config)
        self.node = self._make_node()
        self._drained = bool(self._store.read(OWN_KIND, Drained))
        self._mirror = Mirror(self._store, lambda: self.node.messenger, self._life)
        self.foreign: SwitchListener = _Foreign(self)
        """For the switches that come to `openflow.adopt`."""

    @property
    def leads(self) -> bool:
        return self._reign is not None and not self._reign.ended.done()

    @property
    def connections(self) -> int:
        return len(self._links)

    @property
    def idle(self) -> bool:
        if self._reign:
            return self.leads and self._reign.idle and self.node.idle
        deaf = not self._witnesses() and not self.node.messenger.driver.connected
        return (deaf or self._vigil.content) and self.node.idle

    async def start(self) -> None:
        await self.node.start()
        self._task = asyncio.create_task(self._run())

    async def settled(self, timeout: float) -> None:
        """Waits until it has a leader, or is one with its agents running."""
        for _ in range(round(timeout / TICK)):
            if self._reign.is_open if self._reign else self._vigil.leader:
                return
            await asyncio.sleep(TICK)

    async def wait(self) -> None:
        """Ends only by raising what made the instance fail."""
        assert self._task is not None
        await asyncio.shield(self._task)

    async def stop(self, graceful: bool = True) -> None:
        if self._task:
            self._task.cancel()
        self._vigil.close()
        self._mirror.close()
        if graceful and self.leads and self._successors():
            self._resign("it is stopping")
        elif self._reign:
            if graceful and self.leads and self.node.switches:
                self.node.switches.discovery.sign_off()
            self._reign.end("it is stopping")
        for link in self._links.values():
            link.run(None)
        await self.node.stop(graceful)
        if graceful:
            self._store.mend()
            self._mirror.replicas.save(closing=True)
        self._store.close()

    async def drain(self, drained: bool) -> StatusView:
        """A drained instance leads only while no other can. Raises ValueError if that is so now."""
        if drained and self.leads and not self._successors():
            raise ValueError(
                "No standby could take over. Start an undrained instance that all switches are connected to."
            )
        self._store.put(OWN_KIND, "drained", Drained() if drained else None)
        self._drained = drained
        for _ in range(round(_HANDOVER_TIMEOUT / TICK)):
            if not drained or (self._reign is None and self._vigil.leader):
                return self.node.report.status()
            await asyncio.sleep(TICK)
        raise ValueError("This instance is drained, but no other has taken over yet. Check the standbys.")

    def store_problems(self) -> list[str]:
        problems, leader = self._store.problems(), self._vigil.leader
        if self.leads or leader:
            problems += self._mirror.replicas.problems(leader.instance if leader else None)
        return problems

    def connected(self, datapath: Datapath, foreign: bool = False) -> None:
        link = Link(cast(SharedDatapath, datapath), foreign, roles=self.config.forwarding == "disco")
        if not (foreign or self._witnesses()):
            self._vigil.silence = 0.0
        self._links[datapath] = link
        link.datapath.demoted = partial(self._demoted, link)
        if self._reign and self.leads:
            self._reign.welcome(link)
        else:
            # Until a leader is heard we stay an equal, as other applications on this connection expect.
            link.run(Link.submit if foreign or self._vigil.leader else Link.read)

    def disconnected(self, datapath: Datapath) -> None:
        if link := self._links.pop(datapath, None):
            link.run(None)
            if self._reign:
                self._reign.lost(link)

    def port_changed(self, datapath: Datapath, number: int) -> None:
        if switches := self._holder(datapath):
            switches.port_changed(datapath, number)

    def rules_removed(self, datapath: Datapath) -> None:
        if switches := self._holder(datapath):
            switches.rules_removed(datapath)

    def frame_received(self, datapath: Datapath, in_port: int, cookie: int, frame: bytes) -> None:
        # Only the switch's controllers can make a frame come in by this port, so a pulse needs no signature.
        if in_port == CONTROLLER and (pulse := read_pulse(frame)):
            if pulse.life != self._life and (link := self._links.get(datapath)):
                self._hear_pulse(link, pulse)
        elif switches := self._holder(datapath):
            switches.frame_received(datapath, in_port, cookie, frame)

    def _holder(self, datapath: Datapath) -> SwitchListener | None:
        return self.node.switches if (link := self._links.get(datapath)) and link.held else None

    def _demoted(self, link: Link) -> None:
        if self._reign and self.leads:
            self._reign.demoted(link)

    def _own(self) -> list[Link]:
        return [link for link in self._links.values() if not link.foreign]

    def _witnesses(self) -> list[Link]:
        """The switches that would carry a leader's pulses."""
        return self._own() if self.config.forwarding == "disco" else []

    def _blind(self) -> bool:
        """A hosted node has switches to serve and no way to ask. It leads, but yields to any other."""
        unheard = not (self._witnesses() or self._vigil.leader or self.node.messenger.driver.connected)
        return unheard and bool(self._own())

    def _successors(self) -> list[Presence]:
        return self._fellows.successors(len(self._own()))

    def _make_node(self) -> Node:
        self._store.forget_listeners()
        driver = self._make_driver(self.config)
        node = Node(self.config, driver, standby=True, counters=self._counters, store=self._store)
        node.messenger.hear_instances(self._hear_presence, self._hear_copy)
        node.drain_instance = self.drain
        node.report.complete_status = self._complete_status
        return node

    async def _run(self) -> None:
        while True:
            await self._stand_by()
            reason = await self._lead()
            log.warning("Standing down, because %s", reason)
            for link in self._links.values():
                link.run(Link.submit)  # A master that a switch has demoted gets no pulses until it submits.
            await self.node.stop(graceful=False)
            self.node, self._reign = self._make_node(), None
            self.node.counters["stand_downs"] += 1
            await self.node.start()
            self.node_replaced(self.node)

    async def _stand_by(self) -> None:
        for tick in count():
            connected = self.node.messenger.driver.connected
            if tick % round(PRESENCE_PERIOD / TICK) == 0:
                self.node.messenger.tell_instances(self._presence())
            if self._blind() and tick * TICK >= _BLIND_PATIENCE:
                return
            overdue = self._vigil.tick(self._witnesses(), connected)
            if overdue >= 0:
                turn = _TURN * self._fellows.ahead_of(self._presence())
                if overdue >= turn + _DRAINED_DELAY * self._drained:
                    return
            await self._vigil.pause()

    async def _lead(self) -> str:
        if predecessor := self._vigil.leader:
            log.warning("Taking over from instance %s", predecessor.instance)
            self.node.counters["takeovers"] += 1
        # Switches forget their generation id when they restart, and the order of changes rests on it.
        if (stored := last_generation(self._store.contents.seen)) is not None:
            self._highest = newest([self._highest, stored])
        highest = newest([self._highest, *(link.generation for link in self._own())])
        if self._blind():
            highest = _BLIND_TERM
        self._vigil.close()
        self._vigil, links = Vigil(self._knock), self._links.values()
        reign = self._reign = Reign(self.node, links, self._life, highest, listened=bool(self._own()))
        reign.review_pulses(self._fellows.any_seen)
        await reign.claimed()
        self._store.begin_term(reign.generation)
        if self.leads:
            self.node.messenger.succeed(self._last_epoch)
            self.node.messenger.tell_instances(self._presence())
            await reign.open()
        while self.leads:
            self.node.messenger.tell_instances(self._presence())
            reign.review_pulses(self._fellows.any_seen)
            await asyncio.wait([reign.ended], timeout=_LONE_PERIOD)
        self.node.messenger.fall_silent()
        return reign.ended.result()

    def _presence(self) -> Presence:
        reign = self._reign if self.leads else None
        return Presence(
            instance=self.config.instance,
            life=self._life,
            generation=reign.generation if reign else None,
            switches=reign.switches if reign else len(self._own()),
            drained=self._drained,
            stored=self._mirror.state.digest,
            history=self._mirror.state.history,
            store_failure=self._store.failure and self._store.failure[:1000],
            lacking=self._mirror.replicas.lacking,
            formerly=self._store.former_instance and self._store.former_instance[:100],
            behind=not reign and self.node.messenger.records.behind,
        )

    def _stand_down(self, reason: str) -> None:
        assert self._reign is not None
        self.node.messenger.fall_silent()
        self._reign.end(reason)

    def _resign(self, reason: str) -> None:
        self._stand_down(reason)
        self.node.messenger.tell_instances(self._presence().model_copy(update={"resigns": True}))

    def _hear_pulse(self, link: Link, pulse: Pulse) -> None:
        link.silence = 0.0
        if link.foreign:
            link.generation = pulse.generation
        if not pulse.adopted:
            link.pulse = pulse
            if not link.foreign:
                self._hear_leader(pulse, pulse.generation, switches=1)

    def _hear_presence(self, presence: Presence, epoch: str) -> None:
        if presence.life == self._life:
            self._vigil.echoed()
            return
        self._fellows.note(presence)
        self._mirror.hear(presence)
        if presence.resigns:
            self._vigil.resigned(presence.life)
        elif presence.generation is not None:
            self._last_epoch = max(self._last_epoch, epoch)
            self._hear_leader(presence, presence.generation, presence.switches)
            if self.leads and not self.node.messenger.driver.standby:
                self.node.messenger.succeed(epoch)
        if self.leads and presence.generation is None and not presence.resigns:
            self._serve_standby(presence)

    def _hear_leader(self, leader: Pulse | Presence, generation: int, switches: int) -> None:
        self._highest = newest([self._highest, generation])
        if self._reign and self.leads:
            if not self._reign.yields_to(generation, switches):
                return
            self._stand_down(f"instance {leader.instance} leads")
        if self._own() and not switches:
            return  # It can do nothing for the area, and we can.
        if self._vigil.leader is None or self._vigil.leader.life != leader.life:
            log.info("Standing by for instance %s", leader.instance)
            for link in self._own():
                if link.role is not Role.SLAVE:
                    link.run(Link.submit)
        self._vigil.heard(leader)

    def _serve_standby(self, standby: Presence) -> None:
        messenger, now = self.node.messenger, asyncio.get_running_loop().time()
        if self._mirror.state.is_held_by(standby) and self._drained and self._successors():
            self._resign("it is drained")
            return
        messenger.tell_instances(self._presence())
        if standby.behind and now - self._refreshed >= _REFRESH_PERIOD:
            self._refreshed = now
            messenger.records.refresh()

    def _hear_copy(self, copy: StoreCopy) -> None:
        if self.leads:
            self._mirror.take_from_standby(copy)
        elif self._reign is None and self._vigil.leader and self._vigil.leader.life == copy.life:
            self._mirror.take_from_leader(copy, self._vigil.leader.instance)
            self.node.messenger.tell_instances(self._presence())

    def _complete_status(self, status: StatusView) -> None:
        status.drained = self._drained
        status.standbys = sorted(each.instance for each in self._fellows.standbys())
        status.problems += self.store_problems()
        if self._reign and self.leads:
            standing.of_leader(status, self._reign, list(self._links.values()))
        else:
            standing.of_standby(status, self._vigil, self._own(), bool(self._witnesses()))
