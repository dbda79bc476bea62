"""Faucet's event socket as a further source of hosts. It takes one client, and gives no snapshot."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing, suppress
from ipaddress import ip_address
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from disco_agents.network.model import Network
from disco_agents.openflow.frames import ARP, Frame
from disco_agents.openflow.sightings import Sightings

log = logging.getLogger(__name__)

_RETRY_PERIOD = 1.0
_ADMISSION_TIME = 0.5  # Faucet hangs up on a second client at once.


class _Learned(BaseModel):
    port_no: int
    vid: int = Field(ge=0, lt=4096)
    eth_src: str = Field(pattern=r"^[0-9a-f]{2}(:[0-9a-f]{2}){5}$")
    l3_src_ip: str | None = None
    eth_type: int | None = None


class _Event(BaseModel):
    event_id: int
    dp_id: int
    L2_LEARN: _Learned | None = None
    L3_LEARN: _Learned | None = None
    L2_EXPIRE: _Learned | None = None


class FaucetEvents:
    def __init__(
        self, path: Path, sightings: Sightings, catch_up: Callable[[], None], network: Network
    ) -> None:
        self._path, self._sightings, self._catch_up = path, sightings, catch_up
        self._counters = network.counters
        self._last_id: int | None = None
        self.problem: str | None = None
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        while True:
            try:
                async with asyncio.timeout(_RETRY_PERIOD):
                    reader, writer = await asyncio.open_unix_connection(self._path)
            except OSError as error:
                cause = error.strerror or str(error) or "no answer"
                self._report(f"cannot be opened ({cause}). Give the path in Faucet's FAUCET_EVENT_SOCK")
            else:
                with closing(writer), suppress(OSError, ValueError):  # The latter: an endless line.
                    await self._listen(reader)
                self._report("hung up. It serves one client: stop any other, or remove `hosts.faucet_events`")
            await asyncio.sleep(_RETRY_PERIOD)

    def _report(self, text: str) -> None:
        problem = f"Faucet's event socket {self._path} {text}."
        if problem != self.problem:
            log.warning("%s", problem)
        self.problem = problem

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        admission = asyncio.get_running_loop().call_later(_ADMISSION_TIME, self._admitted)
        try:
            while line := await reader.readline():
                self._take(line)
        finally:
            admission.cancel()

    def _admitted(self) -> None:
        """Another client may have had events in the meantime, and no later one may come to show that."""
        self.problem = None
        self._catch_up()

    def _take(self, line: bytes) -> None:
        try:
            event = _Event.model_validate_json(line)
        except ValidationError:
            self._counters["faucet_events_invalid"] += 1
            return
        self._counters["faucet_events"] += 1
        if self._last_id is not None and event.event_id != self._last_id + 1:
            self._counters["faucet_event_gaps"] += 1
            self._catch_up()
        self._last_id = event.event_id
        if gone := event.L2_EXPIRE:
            self._sightings.expired((event.dp_id, gone.port_no), gone.eth_src)
        elif learned := event.L2_LEARN or event.L3_LEARN:
            self._sightings.heard((event.dp_id, learned.port_no), _frame(learned), live=False)


def _frame(learned: _Learned) -> Frame:
    """Only ARP, or a resolved neighbour, proves that the address is the sender's and not routed by it."""
    frame = Frame("", learned.eth_src, learned.vid.to_bytes(4))
    with suppress(ValueError):  # Faucet writes `None` for no address.
        address = ip_address(learned.l3_src_ip or "")
        if learned.eth_type in (None, ARP) and not (address.is_unspecified or address.is_multicast):
            frame.sender_ip = str(address)
    return frame
