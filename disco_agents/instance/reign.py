"""One spell of leadership: claims the switches, hands them to the node, and sends pulses through them."""

import asyncio
import logging
from collections.abc import Collection

from disco_agents.instance.adoption import Adopter, Will
from disco_agents.instance.link import (
    QUICK_PULSE,
    RARE_PULSE,
    SLOW_PULSE,
    Link,
    adopter_signature,
    generation_after,
)
from disco_agents.instance.vigil import PATIENCE
from disco_agents.node import Node
from disco_agents.openflow.roles import NO_GENERATION, Role, distance
from disco_agents.openflow.switches import Switches
from disco_agents.schemas.instances import Pulse

log = logging.getLogger(__name__)

_QUICK_SWITCHES = 2
_RARE_SWITCHES = 40
_SLOW_SWITCHES = 8
_CLAIM_TIME = 0.1
_AGENT_TIME = 1.0


class Reign:
    def __init__(self, node: Node, links: Collection[Link], life: int, highest: int, listened: bool) -> None:
        """`listened`: a switch has shown that nobody else leads."""
        self._node, self._links, self._life, self._listened = node, links, life, listened
        self.generation = generation_after(highest, life)
        self._outgrown: set[int] = set()
        """The ids that this reign had before."""
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        """With the reason."""
        self.will = Will(node, lambda: [link.datapath.id for link in self._own() if link.held])
        self._adoptable_since: float | None = None
        """When the pulses began to say so. Adopters go by the last one that they have heard."""
        self.adopter = Adopter(node, links)
        self._open = asyncio.Event()
        self._pulses: dict[Link, tuple[Pulse, float]] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._hurried = False
        self._pulses_due: asyncio.Handle | None = None
        for link in links:
            self.welcome(link)

    @property
    def switches(self) -> int:
        return len(self._own()) if self._listened else 0

    @property
    def is_open(self) -> bool:
        return self._open.is_set()

    @property
    def idle(self) -> bool:
        claiming = any(link.busy and not link.foreign for link in self._links)
        return self.is_open and not claiming and self.adopter.idle

    @property
    def covered(self) -> bool:
        """The adopters have had time to hear that they may act."""
        since = self._adoptable_since
        return since is not None and asyncio.get_running_loop().time() - since > 2 * SLOW_PULSE

    async def claimed(self) -> None:
        """Roles go first: starting the agents can hold the loop, and a race may yet be lost."""
        for _ in range(round(_CLAIM_TIME / 0.002)):
            if all(link.role is Role.MASTER for link in self._own()):
                return
            await asyncio.sleep(0.002)

    async def open(self) -> None:
        starting = asyncio.create_task(self._node.lead())
        self._tasks.append(starting)
        await asyncio.wait([starting], timeout=_AGENT_TIME)
        self._open.set()
        if self._node.config.openflow and self._node.config.openflow.adopt:
            self._tasks.append(asyncio.create_task(self.adopter.make_offers()))

    def end(self, reason: str) -> None:
        if self.ended.done():
            return
        self.ended.set_result(reason)
        for task in self._tasks:
            task.cancel()
        for link in self._links:
            link.held, link.role = False, Role.EQUAL
            link.run(None)
            link.datapath.repeat_frame(None)

    def yields_to(self, generation: int, switches: int) -> bool:
        return (switches > 0, distance(generation, self.generation)) > (self.switches > 0, 0)

    def welcome(self, link: Link) -> None:
        link.run(self._adopt if link.foreign else self._claim)

    def lost(self, link: Link) -> None:
        self._release(link)
        self._review_soon()

    def demoted(self, link: Link) -> None:
        if link.role is Role.MASTER:
            link.role = Role.SLAVE
            link.run(self._find_out)

    def review_pulses(self, hurried: bool) -> None:
        """Few switches carry frequent pulses, so that the idle load does not grow with the area."""
        self._hurried = hurried
        config, before = self._node.config, self._pulses
        watched = self.will.inherited or bool(self.will.offers())
        adoptable = self.will.inherited or (watched and not self.will.left_out())
        now = asyncio.get_running_loop().time()
        self._adoptable_since = (self._adoptable_since or now) if adoptable else None
        masters = [link for link in self._links if link.role is Role.MASTER and config.forwarding == "disco"]
        self._pulses, rare = {}, RARE_PULSE * (1 + len(masters) // _RARE_SWITCHES)
        for place, link in enumerate(sorted(masters, key=lambda link: (link.foreign, link.datapath.id))):
            quick = hurried and place < _QUICK_SWITCHES and not link.foreign
            slow = place < _SLOW_SWITCHES or watched or link.foreign
            pulse = Pulse(
                area=config.area,
                instance=config.instance,
                life=self._life,
                generation=link.generation if link.foreign else self.generation,
                address=link.datapath.local_address if quick else None,
                adopted=link.foreign,
                adoptable=adoptable,
            )
            self._pulses[link] = pulse, QUICK_PULSE if quick else SLOW_PULSE if slow else rare
            if self._pulses[link] != before.get(link):
                link.send_pulses(*self._pulses[link])
        self._level_generations()

    def _level_generations(self) -> None:
        """Only ids that are close together have an order, so all switches follow when ours is raised."""
        for link in self._own():
            if link.held and link.roles and link.generation != self.generation and not link.busy:
                link.run(self._find_out)

    def _outranked(self, link: Link) -> bool:
        """The switch has a newer generation id than ours, from another controller."""
        unclaimed = link.generation == NO_GENERATION or link.generation in self._outgrown
        return link.roles and not unclaimed and distance(self.generation, link.generation) < 0

    def _review_soon(self) -> None:
        def review() -> None:
            self._pulses_due = None
            if not self.ended.done():
                self.review_pulses(self._hurried)

        self._pulses_due = self._pulses_due or asyncio.get_running_loop().call_soon(review)

    def _own(self) -> list[Link]:
        return [link for link in self._links if not link.foreign]

    async def _claim(self, link: Link) -> None:
        await link.read()
        while True:
            handed_back = link.adopted
            doubtful = not self._listened or (self._outranked(link) and not handed_back)
            # If the master that the switch had is alive, its pulse ends this reign meanwhile.
            for _ in range(round(PATIENCE / SLOW_PULSE) if doubtful and link.roles else 0):
                await asyncio.sleep(SLOW_PULSE)
                await link.datapath.round_trip()
            self._listened = True
            if handed_back or (link.pulse and link.pulse.adoptable):
                self.will.inherit()
            if self._outranked(link):
                self._outgrown.add(self.generation)
                self.generation = generation_after(link.generation, self._life)
            if await link.lead(self.generation):
                break
        await self._hand_over(link, foreign_rules=handed_back)

    async def _adopt(self, link: Link) -> None:
        area = self._node.config.area
        await link.read()
        while True:
            ours = link.adopted_by(area)
            if not ours:
                await link.submit()
                await self.adopter.orphaned(link)
                await link.read()
            if await link.take(Role.MASTER, generation_after(link.generation, adopter_signature(area))):
                break
        log.warning("Adopting switch %d, as no instance of its area is left", link.datapath.id)
        assert self._node.switches is not None
        self._node.switches.discovery.set_costs(link.datapath.id, self.adopter.costs(link))
        await self._hand_over(link, foreign_rules=not ours)

    async def _hand_over(self, link: Link, foreign_rules: bool) -> None:
        self._review_soon()
        await self._open.wait()
        assert self._node.switches is not None
        if foreign_rules and isinstance(self._node.switches, Switches):
            await self._node.switches.clear(link.datapath)
        link.held = True
        self._node.switches.connected(link.datapath)

    async def _find_out(self, link: Link) -> None:
        if link.foreign:
            log.info("Handing switch %d back", link.datapath.id)
            self._release(link)
            await self._adopt(link)
            return
        await link.read()
        if self._outranked(link):
            self.end(f"switch {link.datapath.id} has another master")
        # Nobody newer has claimed it, so it has an earlier id of ours, or is connected to us twice.
        elif not await link.lead(self.generation):
            self.end(f"switch {link.datapath.id} refuses its generation")
        elif not link.held:
            await self._hand_over(link, foreign_rules=False)

    def _release(self, link: Link) -> None:
        link.datapath.repeat_frame(None)
        self._pulses.pop(link, None)
        if link.held and (switches := self._node.switches):
            link.held = False
            if link.foreign and isinstance(switches, Switches):
                switches.give_up(link.datapath)
            else:
                switches.disconnected(link.datapath)
