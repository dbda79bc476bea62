"""Takes an operator's requests at any node, and carries them out in the area that owns the service."""

import asyncio
import random
from hashlib import blake2s

from disco_agents.agents.reservation_owner import KIND, Owner
from disco_agents.agents.reservation_service import Service, Stored
from disco_agents.agents.reservation_setup import RefusedError
from disco_agents.messenger.agent import Agent
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.requests import BusyError
from disco_agents.messenger.scheduling import low_priority
from disco_agents.network import caveats
from disco_agents.network.store import StoreError
from disco_agents.schemas.paths import Host
from disco_agents.schemas.reservations import ReservationChange, ReservationRequest, ReservationView, Terms
from disco_agents.schemas.signalling import Listing, Order, Outcome, Page

ORDER, LIST = "reservation.order", "reservation.list"

_ORDER_TIMEOUT = 12.0
_PAGE = 200
MOST_SERVICES = 4096
_CAN_BE_REMOVED = ("max_latency", "until")
_WORDS = {
    "bandwidth": "bandwidth",
    "priority": "priority",
    "max_latency": "latency bound",
    "avoid_areas": "areas to avoid",
    "avoid_links": "links to avoid",
    "until": "end time",
}


class ReservationError(Exception):
    """The text has the cause and the remedy. `status` is that of HTTP."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


class Desk:
    """A service belongs to the area in which its source was when it was made. Its id begins with that."""

    def __init__(self, agent: Agent, owner: Owner) -> None:
        self._agent, self._owner, self._network = agent, owner, agent.network
        self._adding: dict[str, Service] = {}

    async def add(self, request: ReservationRequest) -> ReservationView:
        source = await self._locate(request.src)
        key = request.key.encode() if request.key else random.randbytes(16)
        name = f"{source.area}-{blake2s(key, digest_size=6).hexdigest()}"
        return await self._send(source.area, Order(id=name, add=request))

    async def update(self, name: str, change: ReservationChange) -> ReservationView:
        given = change.model_fields_set
        changed = tuple(
            key for key, value in change if key in given and (value is not None or key in _CAN_BE_REMOVED)
        )
        if not changed:
            raise ReservationError(
                400, "Nothing is to be changed. Give a new bandwidth, priority or the like."
            )
        return await self._send(self._owner_of(name), Order(id=name, change=change, changed=changed))

    async def delete(self, name: str) -> ReservationView:
        return await self._send(self._owner_of(name), Order(id=name))

    async def list(self) -> tuple[list[ReservationView], list[str]]:
        """Those of all areas, and the areas that did not answer. Any other gap is a ReservationError."""
        views: list[ReservationView] = []
        silent, gaps = [], []

        async def collect(area: str) -> None:
            page = Page(reservations=(), more=True)
            try:
                while page.more:
                    after = page.reservations[-1].id if page.reservations else ""
                    page = await self._agent.request(area, LIST, Listing(after=after), Page)
                    views.extend(page.reservations)
            except (TimeoutError, BusError) as error:
                if page.reservations or area == self._agent.area or isinstance(error, BusyError):
                    gaps.append(f"The reservations of area {area} cannot be listed now: {error}.")
                else:
                    silent.append(area)

        await asyncio.gather(*(low_priority(LIST, collect, area) for area in self._areas()))
        if gaps:
            raise ReservationError(503, min(gaps))
        return sorted(views, key=lambda view: view.id), sorted(silent)

    def page(self, listing: Listing) -> Page:
        names = sorted(name for name in self._owner.services if name > listing.after)
        views = tuple(self._owner.view(self._owner.services[name]) for name in names[:_PAGE])
        return Page(reservations=views, more=len(names) > _PAGE)

    async def carry_out(self, order: Order) -> Outcome:
        try:
            with caveats.gathering() as gathered:
                service = await self._add(order.id, order.add) if order.add else await self._alter(order)
        except ReservationError as error:
            return Outcome(status=error.status, error=str(error))
        except RefusedError as error:
            return Outcome(status=409, error=f"Refused: {error}. Nothing has changed.")
        except StoreError as error:
            return Outcome(status=507, error=f"Refused: {error} Nothing has changed.")
        return Outcome(reservation=self._owner.view(service), caveats=tuple(gathered))

    async def _add(self, name: str, request: ReservationRequest) -> Service:
        terms = Terms.model_validate(request.model_dump())
        source, destination = await self._locate(terms.src), await self._locate(terms.dst)
        if source.mac == destination.mac:
            raise ReservationError(400, f"{terms.src} and {terms.dst} are the same host. Name two hosts.")
        if source.anchor == destination.anchor and (source.segment or source.port == destination.port):
            raise ReservationError(
                400, "These hosts reach each other without a switch. Nothing can be reserved."
            )
        while rival := self._adding.get(name):
            async with rival.lock:
                pass
        if service := self._owner.services.get(name):
            # An end that was given as a duration differs each time.
            if not _same_but_for_the_end(service.stored.terms, terms):
                raise ReservationError(409, f"This key made {name}, with other terms. Use a new key.")
            await self._owner.reaffirm(service)
            return service
        self._check(terms, terms.avoid_areas + terms.avoid_links)
        if len(self._owner.services) + len(self._adding) >= MOST_SERVICES:
            self._network.counters["reservations_over_limit"] += 1
            raise ReservationError(
                409,
                f"Area {self._agent.area} can own no more than {MOST_SERVICES} reservations. Delete some.",
            )
        service = self._adding[name] = Service(
            name, Stored(terms=terms, source=source.mac, destination=destination.mac)
        )
        async with service.lock:
            try:
                await self._owner.place(service, terms, "admitted")
            finally:
                del self._adding[name]
        return service

    async def _alter(self, order: Order) -> Service:
        if not (service := self._owner.services.get(order.id)):
            if self._network.store.was_deleted(KIND, order.id):
                # Perhaps by this very order, which is sent again if a takeover loses the answer.
                raise ReservationError(404, f"There is no reservation {order.id} any more: it is deleted.")
            raise _unknown(order.id)
        async with service.lock:
            if self._owner.services.get(order.id) is not service:
                raise _unknown(order.id)
            if order.change is None:
                await self._owner.delete(service)
                return service
            news = {key: value for key, value in order.change if key in order.changed}
            terms = Terms.model_validate(dict(service.stored.terms) | news)
            self._check(terms, news.get("avoid_areas", ()) + news.get("avoid_links", ()))
            old = service.stored.terms
            changed = " and ".join(
                words for key, words in _WORDS.items() if getattr(terms, key) != getattr(old, key)
            )
            if not _same_but_for_the_end(terms, old):
                await self._owner.place(service, terms, f"its {changed} changed")
                self._owner.hasten()
            elif changed:
                await self._owner.amend(service, terms, f"its {changed} changed")
            else:
                await self._owner.reaffirm(service)
        return service

    def _check(self, terms: Terms, avoided: tuple[str, ...]) -> None:
        if terms.until and terms.until <= self._owner.clock():
            raise ReservationError(400, "The end time has passed. Give a later one.")
        for area in (text.partition("/")[0] for text in avoided):
            if area not in self._areas():
                raise ReservationError(
                    404, f"No area {area} with switches is known, so it cannot be avoided."
                )

    def _areas(self) -> dict[str, object]:
        return {self._agent.area: None, **self._network.paths.outlines()}

    def _owner_of(self, name: str) -> str:
        if (area := name.rpartition("-")[0]) not in self._areas():
            raise _unknown(name)
        return area

    async def _send(self, area: str, order: Order) -> ReservationView:
        try:
            outcome = await self._agent.request(area, ORDER, order, Outcome, _ORDER_TIMEOUT)
        except (TimeoutError, BusError) as error:
            raise ReservationError(
                503, f"{error}. See `disco show reservations` for what was done."
            ) from None
        if outcome.reservation is None:
            raise ReservationError(outcome.status, outcome.error)
        for text in outcome.caveats:
            caveats.add(text)
        return outcome.reservation

    async def _locate(self, address: str) -> Host:
        try:
            host = await self._network.locate(address.strip())
        except ValueError:
            raise ReservationError(
                400, f"`{address}` is no IP or MAC address. Write one such as 10.0.0.1."
            ) from None
        if host is None:
            raise ReservationError(
                404, f"No host {address} is known. Ping it, so that it is learned, and try again."
            )
        return host


def _same_but_for_the_end(one: Terms, other: Terms) -> bool:
    return one.model_copy(update={"until": other.until}) == other


def _unknown(name: str) -> ReservationError:
    return ReservationError(404, f"There is no reservation {name}. `disco show reservations` lists them.")
