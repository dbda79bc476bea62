"""An instance's connection to one switch: its role there, and the pulses that pass through it."""

import asyncio
import logging
import zlib
from collections.abc import Callable, Coroutine
from contextlib import suppress

from pydantic import ValidationError

from disco_agents.messenger.mlldp import PROBE_TYPE
from disco_agents.openflow.datapath import SwitchError
from disco_agents.openflow.probes import PORT_PREFIX, PULSE_ADDRESS
from disco_agents.openflow.roles import NO_GENERATION, Role, SharedDatapath, distance, wrapped
from disco_agents.schemas.instances import Pulse

log = logging.getLogger(__name__)

QUICK_PULSE = 0.03
SLOW_PULSE = 0.1
RARE_PULSE = 2.0

_PULSE_HEADER = PULSE_ADDRESS + PORT_PREFIX + bytes(3) + PROBE_TYPE.to_bytes(2)
_ADOPTED = 0xAD


def generation_after(highest: int, signature: int) -> int:
    """A term above a signature. A switch accepts an equal id, so two claimants must never choose one."""
    return wrapped(((highest >> 32) + 1) << 32 | signature)


def adopter_signature(area: str) -> int:
    """So the switch itself remembers who adopted it. An instance's own signature is below 2**31."""
    return _ADOPTED << 24 | zlib.crc32(area.encode()) & 0xFFFFFF


def read_pulse(frame: bytes) -> Pulse | None:
    if frame.startswith(_PULSE_HEADER):
        with suppress(ValidationError):
            return Pulse.model_validate_json(frame[len(_PULSE_HEADER) :])
    return None


class Link:
    def __init__(self, datapath: SharedDatapath, foreign: bool, roles: bool) -> None:
        self.datapath = datapath
        self.foreign = foreign
        """The switch is another area's, and ours only by adoption."""
        self.roles = roles
        self.generation = NO_GENERATION
        """As last read."""
        self.role = Role.EQUAL
        self.held = False
        """The node has the switch."""
        self.pulse: Pulse | None = None
        """The last one from the switch's own area, other than ours."""
        self.silence = 0.0
        self._job: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        return self._job is not None and not self._job.done()

    @property
    def adopted(self) -> bool:
        return self.generation >> 24 & 0xFF == _ADOPTED

    def adopted_by(self, area: str) -> bool:
        return self.generation & 0xFFFFFFFF == adopter_signature(area)

    def run(self, job: Callable[["Link"], Coroutine[None, None, None]] | None) -> None:
        """One job at a time: this one ends the last."""
        if self._job:
            self._job.cancel()
        self._job = asyncio.create_task(self._do(job)) if job else None

    async def _do(self, job: Callable[["Link"], Coroutine[None, None, None]]) -> None:
        try:
            await job(self)
        except SwitchError:
            self.datapath.close()

    async def read(self) -> None:
        if self.roles and not await self._ask(Role.UNCHANGED, 0):
            self._go_unfenced()

    async def take(self, role: Role, generation: int) -> bool:
        """False if someone has come with a newer generation."""
        if self.roles and not await self._ask(role, generation):
            await self.read()
            if distance(generation, self.generation) < 0:
                return False
            self._go_unfenced()
        self.role = role
        return True

    async def lead(self, generation: int) -> bool:
        """Takes the master's role, in two steps if the switch's id is half of the range or more behind.

        The id in between is older than `generation`, so a switch that a successor has claimed refuses both.
        """
        if distance(generation, self.generation) < 0:
            halfway = wrapped(self.generation + (generation - self.generation) % 2**64 // 2)
            if not await self.take(Role.MASTER, halfway):
                return False
        return await self.take(Role.MASTER, generation)

    async def submit(self) -> None:
        await self.read()
        while not await self.take(Role.SLAVE, self.generation):
            await asyncio.sleep(QUICK_PULSE)

    def send_pulses(self, pulse: Pulse, period: float) -> None:
        body = pulse.model_dump_json(exclude_defaults=True).encode()
        self.datapath.repeat_frame(_PULSE_HEADER + body, period)

    async def _ask(self, role: Role, generation: int) -> bool:
        answer = await self.datapath.request_role(role, generation)
        if answer is not None:
            self.generation = answer
        return answer is not None

    def _go_unfenced(self) -> None:
        if self.roles:
            log.warning("Switch %d has no OpenFlow roles, so it cannot fence a standby", self.datapath.id)
        self.roles = False
