"""The services that this area owns: it stores them, refreshes their legs, and repairs them."""

import asyncio
from collections.abc import Iterable
from datetime import datetime

from pydantic import ValidationError

from disco_agents.agents.reservation_service import Service, Stored
from disco_agents.agents.reservation_setup import RefusedError, Signaller, flows_of
from disco_agents.messenger.agent import Agent
from disco_agents.messenger.driver import BusError
from disco_agents.network import wall_clock
from disco_agents.network.store import StoreError
from disco_agents.schemas.reservations import ReservationView, State, Terms
from disco_agents.schemas.signalling import Refresh, Standing, Standings

REFRESH = "reservation.refresh"
KIND = "reservation"

_REPAIRS_AT_ONCE = 16
_LONGEST_PAUSE = 4.0
_CORRECTION_TIME = 3600.0
"""For this long after a service's end, a clock that turns out to have been ahead brings it back."""
_MOST_ENDED = 4096


class Owner:
    def __init__(self, agent: Agent) -> None:
        self._agent, self._store = agent, agent.network.store
        self._signaller = Signaller(agent)
        self._now = asyncio.get_running_loop().time
        self.services: dict[str, Service] = {}
        self._ended: dict[str, tuple[float, Stored]] = {}
        self._ailing: dict[str, tuple[float, str]] = {}
        """When each should next be placed anew, and why."""
        self._refreshing: set[str] = set()
        self._repairing = False
        for name, stored in self._store.read(KIND, Stored).items():
            self._take(name, stored)
        self.close = self._store.listen_to_merges(self._merged)

    def clock(self) -> datetime:
        return wall_clock.now()

    def view(self, service: Service) -> ReservationView:
        forgetful = f"Area {self._agent.area} has no `state_dir`, so a restart forgets it."
        return service.view([] if self._store.path else [forgetful])

    async def place(self, service: Service, terms: Terms, reason: str, repair: bool = False) -> None:
        """Make before break, with the service's lock held. Raises RefusedError or StoreError."""
        old = service.stored
        flows = list(flows_of(service.id, terms, old.source, old.destination))
        attempt = await self._signaller.set_up(flows, terms.max_latency)
        new = service.stored.model_copy(
            update={"terms": terms, "attempt": attempt.name, "legs": attempt.legs}
        )
        new = new.noting(self.clock(), "active", f"{reason}; it goes by {', '.join(new.path('>'))}")
        try:
            if self.services.get(service.id) is not (service if old.history else None):
                raise RefusedError("a change to it has just come from another instance")
            self._store.write({(KIND, service.id): new.model_dump_json()}, soft=repair)
        except (RefusedError, StoreError):
            await self._signaller.release(attempt.name, attempt.legs.values())
            raise
        self.services[service.id] = service
        service.stored, service.standings = new, attempt.standings
        service.late, service.excuse, service.failures = False, None, 0
        self._ailing.pop(service.id, None)
        self._ended.pop(service.id, None)
        await asyncio.gather(self._store.mirrored(), *map(self.refresh, attempt.displacing))
        if old.legs:
            await self._signaller.release(old.attempt, old.legs.values())

    async def amend(self, service: Service, terms: Terms, reason: str) -> None:
        """For terms that need no new path. With the service's lock held. Raises StoreError."""
        old = service.stored
        new = old.model_copy(update={"terms": terms}).noting(self.clock(), old.state, reason)
        self._store.put(KIND, service.id, new)
        service.stored = new
        await self._store.mirrored()

    async def reaffirm(self, service: Service) -> None:
        """For a request that is met already: another instance may have undone it. Raises StoreError."""
        self._store.put(KIND, service.id, service.stored)
        await self._store.mirrored()

    async def delete(self, service: Service) -> None:
        """With the service's lock held. Raises StoreError."""
        self._store.put(KIND, service.id, None)
        self._take(service.id, None)
        await self._store.mirrored()
        await self._release(service.stored)

    def tick(self) -> None:
        areas = {area: None for service in self.services.values() for area in service.stored.legs.values()}
        for area in areas:
            if area not in self._refreshing:
                self._refreshing.add(area)
                task = self._agent.spawn(self.refresh(area))
                task.add_done_callback(lambda _, area=area: self._refreshing.discard(area))  # type: ignore[misc]
        self._repair_soon()

    def end_what_is_due(self) -> None:
        now = self.clock()
        for service in list(self.services.values()):
            if (until := service.stored.terms.until) and until <= now and not service.lock.locked():
                self._end(service)
        for name, (ended, stored) in list(self._ended.items()):
            if self._now() - ended > _CORRECTION_TIME or len(self._ended) > _MOST_ENDED:
                self._take(name, None)
                self._store.note({(KIND, name): None})
            elif stored.terms.until and stored.terms.until > now:
                reason = "it was ended early, by a clock that has since been set back"
                self._take(name, stored.model_copy(update={"ended": False}).noting(now, "preempted", reason))
                self._save([self.services[name]])
                self._repair_soon()

    def hasten(self) -> None:
        """Something has changed that may help those that wait."""
        self._ailing = {name: (0, reason) for name, (_, reason) in self._ailing.items()}
        self._repair_soon()

    async def refresh(self, area: str) -> None:
        here = {
            each.stored.attempt: each for each in self.services.values() if area in each.stored.legs.values()
        }
        body = Refresh(owner=self._agent.area, attempts=tuple(here))
        try:
            reported = (await self._agent.request(area, REFRESH, body, Standings)).legs
        except (TimeoutError, BusError):
            return  # Its switches go on enforcing.
        if reported is None:
            return
        lost, changed = Standing(fault=f"area {area} no longer holds it"), []
        for attempt, service in here.items():
            if service.stored.attempt == attempt and self.services.get(service.id) is service:
                for leg in (leg for leg, holder in service.stored.legs.items() if holder == area):
                    if not service.standings.get(leg, lost).preempted:
                        service.standings[leg] = reported.get(leg, lost)
                if self._judge(service):
                    changed.append(service)
        self._save(changed)
        self._repair_soon()

    def _judge(self, service: Service) -> bool:
        """Returns whether its state changed."""
        bound, fault = service.stored.terms.max_latency, service.fault()
        latency = service.latency() if bound else None
        was_late, service.late = service.late, bool(bound and latency and latency > bound)
        state: State = "active"
        reason = next((each.shunned for each in service.standings.values() if each.shunned), None)
        if fault:
            state, reason = "preempted" if fault.preempted else "degraded", fault.fault
        elif service.late and was_late:
            state, reason = "degraded", f"its latency of {(latency or 0) * 1000:.1f} ms is above its bound"
        elif service.standings.keys() != service.stored.legs.keys() or service.late:
            return False
        if reason:
            self._ailing.setdefault(service.id, (0, reason))
        else:
            self._ailing.pop(service.id, None)
            service.excuse, service.failures = None, 0
        if state == service.stored.state:
            return False
        service.stored = service.stored.noting(self.clock(), state, reason or "its path is sound again")
        return True

    def _save(self, services: Iterable[Service]) -> None:
        self._store.note({(KIND, each.id): each.stored.model_dump_json() for each in services})

    def _take(self, name: str, stored: Stored | None) -> None:
        """Work that is under way on a service of this name finds it replaced, and gives up."""
        for known in (self.services, self._ailing, self._ended):
            known.pop(name, None)
        if stored and stored.ended:
            self._ended[name] = self._now(), stored
        elif stored:
            self.services[name] = Service(name, stored)
            if stored.state == "preempted":
                self._ailing[name] = 0, stored.history[-1].reason

    def _merged(self, kind: str, name: str, text: str | None) -> None:
        """The next refresh finds out which of its legs are still there."""
        if kind != KIND:
            return
        try:
            stored = None if text is None else Stored.model_validate_json(text)
        except ValidationError:
            self._agent.log.warning("Another instance has sent a damaged entry for reservation %s", name)
            return
        old = self.services.get(name)
        self._take(name, stored)
        if old and not (stored and stored.attempt == old.stored.attempt):
            self._agent.spawn(self._release(old.stored))

    async def _release(self, stored: Stored) -> None:
        await self._signaller.release(stored.attempt, stored.legs.values())
        self.hasten()

    def _repair_soon(self) -> None:
        if self._ailing and not self._repairing:
            self._repairing = True
            self._agent.spawn(self._repair_all())

    async def _repair_all(self) -> None:
        """Higher priorities first, so that they need not pre-empt what has just been restored."""
        try:
            while due := [self.services[name] for name, (at, _) in self._ailing.items() if at <= self._now()]:
                top = max(service.stored.terms.priority for service in due)
                first = [service for service in due if service.stored.terms.priority == top]
                await asyncio.gather(*map(self._repair, first[:_REPAIRS_AT_ONCE]))
        finally:
            self._repairing = False

    async def _repair(self, service: Service) -> None:
        async with service.lock:
            if service.id not in self._ailing or self.services.get(service.id) is not service:
                return
            stored, cause = service.stored, self._ailing[service.id][1]
            reason = f"moved, as {cause}" if stored.legs else "restored, as there is room again"
            try:
                await self.place(service, stored.terms, reason, repair=True)
            except (RefusedError, StoreError) as error:
                if self.services.get(service.id) is not service:
                    return
                service.excuse, service.failures = str(error), service.failures + 1
                if service.id in self._ailing:
                    self._ailing[service.id] = self._now() + min(service.failures, _LONGEST_PAUSE), cause
                if service.stored.state == "preempted" and stored.legs:
                    await self._stop(service, f"stopped, as {error}")

    async def _stop(self, service: Service, reason: str) -> None:
        old = service.stored
        service.stored = _without_legs(old).noting(self.clock(), "preempted", reason)
        service.standings = {}
        self._save([service])
        await self._signaller.release(old.attempt, old.legs.values())

    def _end(self, service: Service) -> None:
        self._agent.log.info("Reservation %s has reached its end time", service.id)
        ended = _without_legs(service.stored).model_copy(update={"ended": True})
        self._store.note({(KIND, service.id): ended.model_dump_json()})
        self._take(service.id, ended)
        self._agent.spawn(self._release(service.stored))


def _without_legs(stored: Stored) -> Stored:
    return stored.model_copy(update={"attempt": "", "legs": {}})
