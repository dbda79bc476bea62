"""One agent's access to its node."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from disco_agents.agents.reservation import Reservation
from disco_agents.agents.reservation_desk import Desk, ReservationError
from disco_agents.messenger.access import Refused
from disco_agents.messenger.host import AgentHost
from disco_agents.messenger.worker import Worker
from disco_agents.network.model import Network
from disco_agents.report import Report
from disco_agents.schemas.api import HostView, LinkView, SwitchView
from disco_agents.schemas.drops import Drop
from disco_agents.schemas.reservations import ReservationRequest, ReservationView
from disco_agents.schemas.trace import Trace

MOST_DROPS = 4096


class AgentAccess:
    """Implements `NodeAccess`."""

    def __init__(self, network: Network, report: Report, agents: AgentHost, worker: Worker) -> None:
        self._network, self._report, self._agents, self._worker = network, report, agents, worker
        worker.on_release(lambda: network.drops.set(self, ()))

    def hosts(self) -> list[HostView]:
        return self._report.hosts()

    def switches(self) -> list[SwitchView]:
        return [view.model_copy(deep=True) for view in self._report.switches()]

    def links(self) -> list[LinkView]:
        return self._report.links()

    async def find_host(self, address: str) -> HostView:
        try:
            host = await self._network.locate(address.strip())
        except ValueError:
            raise Refused(f"`{address}` is no IP or MAC address. Write one such as 10.0.0.1.") from None
        if host is None:
            raise Refused(f"No host {address} is known. Ping it, so that it is learned, and try again.")
        return self._report.host(host)

    async def trace(self, src: str, dst: str) -> Trace:
        with _refusing():
            return await self._report.trace(src, dst)

    async def reserve(self, src: str, dst: str, bandwidth: int | str, **terms: Any) -> ReservationView:
        with _refusing():
            request = {"src": src, "dst": dst, "bandwidth": bandwidth, **terms}
            return await self._desk().add(ReservationRequest.model_validate(request))

    async def release(self, reservation: str) -> None:
        with _refusing():
            await self._desk().delete(reservation)

    def drop(self, drops: Iterable[Drop]) -> None:
        if len(drops := list(drops)) > MOST_DROPS:
            raise Refused(f"An agent may have {MOST_DROPS} drop rules at most. Use fewer.")
        if not self._worker.closed:
            self._network.drops.set(self, drops)

    def _desk(self) -> Desk:
        if not isinstance(agent := self._agents.get("reservation"), Reservation):
            raise Refused("The reservation agent does not run on this node. Add it to `agents`.")
        return agent.desk


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        raise Refused(": ".join([*map(str, first["loc"]), first["msg"]])) from None
    except (ValueError, ReservationError) as error:
        raise Refused(str(error)) from None
