"""Holds the switches' connections, and gives them to a node for as long as this process leads its area."""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import cast

from disco_agents.instance.fellows import Fellows
from disco_agents.instance.link import Link, read_pulse
from disco_agents.instance.mirror import OWN_KIND, Mirror
from disco_agents.instance.reign import Reign
from disco_agents.instance.vigil import PRESENCE_PERIOD, TICK, Knock, Vigil, knock
from disco_agents.messenger.driver import Driver
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.plugins import load_driver
from disco_agents.node import Node
from disco_agents.openflow.datapath import Datapath, SwitchListener
from disco_agents.openflow.roles import NO_GENERATION, Role, SharedDatapath
from disco_agents.openflow.rules import CONTROLLER
from disco_agents.schemas.api import StatusView
from disco_agents.schemas.config import Config
from disco_agents.schemas.instances import Drained, Presence, Pulse, StoreCopy

log = logging.getLogger(__name__)

_LONE_PERIOD = 0.5
_TURN = 2 * TICK
_DRAINED_DELAY = 0.3
_REFRESH_PERIOD = 2.0
_COPY_INTERVAL = 0.02
_COPY_TIMEOUT = 0.5
_HANDOVER_TIMEOUT = 3.0


class _Foreign:
    def __init__(self, instance: "Instance") -> None:
        self.connected = partial(instance.connected, foreign=True)
        self.disconnected, self.port_changed = instance.disconnected, instance.port_changed
        self.frame_received, self.rules_removed = instance.frame_received, instance.rules_removed


class Instance:
    """The SwitchListener of a process. Its node stands by, then leads, and is replaced once deposed."""

    def __init__(
        self, config: Config, make_driver: Callable[[Config], Driver] = load_driver, knock: Knock = knock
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
        self._copying = Paced(_COPY_INTERVAL, self._send_copy)
        self.node = self._make_node()
        self._drained = bool(self.node.network.store.read(OWN_KIND, Drained))
        self.foreign: SwitchListener = _Foreign(self)
        """For the switches that come to `openflow.adopt`."""

    @property
    def leads(self) -> bool:
        return self._reign is not None and not self._reign.ended.done()

    @property
    def idle(self) -> bool:
        if self._reign:
            return self.leads and self._reign.idle and self.node.idle
        deaf = not self._witnesses() and not self.node.messenger.driver.connected
        return (deaf or self._vigil.content) and self.node.idle

    async def start(self) -> None:
        await self.node.start()
        self._task = asyncio.create_task(self._run())

    async def wait(self) -> None:
        """Ends only by raising what made the instance fail."""
        assert self._task is not None
        await asyncio.shield(self._task)

    async def stop(self, graceful: bool = True) -> None:
        if self._task:
            self._task.cancel()
        self._vigil.close()
        self._copying.close()
        if graceful and self.leads and self._successors():
            self._resign("it is stopping")
        elif self._reign:
            self._reign.end("it is stopping")
        for link in self._links.values():
            link.run(None)
        await self.node.stop(graceful)

    async def drain(self, drained: bool) -> StatusView:
        """A drained instance leads only while no other can. Raises ValueError if that is so now."""
        if drained and self.leads and not self._successors():
            raise ValueError(
                "No standby could take over. Start an undrained instance that all switches are connected to."
            )
        self.node.network.store.put(OWN_KIND, "drained", Drained() if drained else None)
        self._drained = drained
        for _ in range(round(_HANDOVER_TIMEOUT / TICK)):
            if not drained or (self._reign is None and self._vigil.leader):
                return self.node.report.status()
            await asyncio.sleep(TICK)
        raise ValueError("This instance is drained, but no other has taken over yet. Check the standbys.")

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

    def _successors(self) -> list[Presence]:
        return self._fellows.successors(len(self._own()))

    def _make_node(self) -> Node:
        node = Node(self.config, self._make_driver(self.config), standby=True, counters=self._counters)
        node.messenger.hear_instances(self._hear_presence, self._hear_copy)
        node.drain_instance = self.drain
        self._mirror = Mirror(node.network.store)
        node.network.store.mirrored = self._mirrored
        node.network.store.listen(lambda *_: self._copying.trigger())
        node.report.complete_status = self._complete_status
        return node

    async def _run(self) -> None:
        while True:
            await self._stand_by()
            reason = await self._lead()
            log.warning("Standing down, because %s", reason)
            for link in self._links.values():
                link.run(Link.submit if link.foreign or self._vigil.leader else Link.read)
            await self.node.stop(graceful=False)
            kept = StoreCopy(life=self._life, entries=self._mirror.entries())
            self.node, self._reign = self._make_node(), None
            self._mirror.apply(kept)
            self.node.counters["stand_downs"] += 1
            await self.node.start()
            self.node_replaced(self.node)

    async def _stand_by(self) -> None:
        for tick in count():
            connected = self.node.messenger.driver.connected
            if tick % round(PRESENCE_PERIOD / TICK) == 0:
                self.node.messenger.tell_instances(self._presence())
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
        self._vigil.close()
        self._vigil = Vigil(self._knock)
        highest = max([self._highest, *(link.generation for link in self._own())])
        links = self._links.values()
        reign = self._reign = Reign(self.node, links, self._life, highest, listened=bool(self._own()))
        reign.review_pulses(self._fellows.any_seen)
        await reign.claimed()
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
            stored=self._mirror.digest,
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
        self._highest = max(self._highest, generation)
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
        if standby.stored != self._mirror.digest:
            self._copying.trigger()
        elif self._drained and self._successors():
            self._resign("it is drained")
            return
        messenger.tell_instances(self._presence())
        if standby.behind and now - self._refreshed >= _REFRESH_PERIOD:
            self._refreshed = now
            messenger.records.refresh()

    def _send_copy(self) -> None:
        if self.leads and self._fellows.standbys():
            self.node.messenger.tell_instances(StoreCopy(life=self._life, entries=self._mirror.entries()))

    def _hear_copy(self, copy: StoreCopy) -> None:
        if self._reign is None and self._vigil.leader and self._vigil.leader.life == copy.life:
            self._mirror.apply(copy)
            self.node.messenger.tell_instances(self._presence())

    async def _mirrored(self) -> None:
        wanted = {self._mirror.digest}
        for _ in range(round(_COPY_TIMEOUT / _COPY_INTERVAL)):
            wanted.add(self._mirror.digest)
            if all(standby.stored in wanted for standby in self._fellows.standbys()):
                return
            await asyncio.sleep(_COPY_INTERVAL)

    def _complete_status(self, status: StatusView) -> None:
        leader = self._vigil.leader
        status.standby, status.drained = not self.leads, self._drained
        status.standbys = sorted(each.instance for each in self._fellows.standbys())
        if self._reign and self.leads:
            will = self._reign.will
            status.leader = self.config.instance
            status.adopted = sorted(
                each.id for each, link in self._links.items() if link.foreign and link.held
            )
            status.problems += self._reign.adopter.problems()
            if will.offers() and (left_out := will.left_out()):
                status.problems.append(
                    f"This area cannot be adopted: no other area reaches switch {left_out[0]}. "
                    "Connect it to a neighbour's `openflow.adopt` too."
                )
            else:
                status.adopters = list(will.offers())
        elif leader:
            status.leader, status.state, status.switches = leader.instance, "running", len(self._own())
            status.problems += [*self._doubts(leader), *filter(None, [self._mirror.problem])]

    def _doubts(self, leader: Pulse | Presence) -> list[str]:
        for link in self._own():
            if link.pulse and link.pulse.life == leader.life and link.pulse.area != self.config.area:
                return [
                    f"Switch {link.datapath.id} is led by area {link.pulse.area}, so we stand by. "
                    "Connect another area's switches to `openflow.adopt`, not to `openflow.listen`."
                ]
        if self._witnesses() and not self._vigil.pulse_heard:
            return [
                f"Instance {leader.instance} leads area {self.config.area}, but none of the switches here. "
                "Connect each switch to every instance, or give this node an area of its own."
            ]
        return []
