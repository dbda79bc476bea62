"""Keeps the federation links on our broker equal to the wanted ones."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from yarl import URL

from disco_agents.drivers.health import Health, Trouble, log, silence_libraries
from disco_agents.drivers.rabbitmq_connection import EXCHANGE, QUEUE_BYTES, QUEUE_MESSAGES, address_of
from disco_agents.drivers.rabbitmq_introductions import Introductions
from disco_agents.drivers.rabbitmq_link import POLICY_PRIORITY, UPSTREAMS, Link, name_pattern, peer_url
from disco_agents.drivers.rabbitmq_management import Management
from disco_agents.drivers.reconnecting import STOP_TIMEOUT
from disco_agents.messenger.driver import Peer, topic_word
from disco_agents.schemas.config import Config
from disco_agents.schemas.config_messenger import FederationConfig, PeerConfig
from disco_agents.schemas.fields import parse_address

# Links that an earlier run left keep working this long, which is time to find their peers again.
LEFTOVER_GRACE = 5.0
# Longer than the broker needs to notice a dead connection by itself.
SILENT_LINK = 10.0
_START_PATIENCE = 5.0
_FIRST_POLL, _LAST_POLL = 0.05, 2.0
_PART = "federation"


@dataclass(slots=True)
class _Progress:
    last_good: float
    last_heard: float = 0.0
    """Or when it began to run."""
    installed: bool = False
    run: object = None
    """Tells one connection of the link from the next."""
    loops_back: bool = False


class Federation:
    """Touches only objects that are named after our area."""

    def __init__(
        self, config: Config, settings: FederationConfig, url: URL, health: Health, ready: Callable[[], None]
    ) -> None:
        self._config = config
        self._settings = settings
        self._url = url
        self._health = health
        self._ready = ready
        self._api = Management(URL(settings.management.get_secret_value()), url, config.messenger.tls)
        self._limit_policy = f"{EXCHANGE}.limit.{topic_word(config.area)}"
        self._wanted: dict[str, Link] = {}
        self._links: dict[Link, _Progress] = {}
        self._heard: dict[str, bool] = {}
        """By the topic of each link, whether a message has come over it since the last look."""
        self._removals: dict[str, float] = {}
        self._connected = self._surveyed = self._standby = False
        self._poll = _FIRST_POLL
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._introductions = Introductions(config, settings, url, health)

    def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if task := self._task:
            self._task = None
            task.cancel()
            await asyncio.gather(self._introductions.stop(), self._clean_up(task))

    def stand_by(self, standby: bool) -> None:
        self._standby = standby
        self._hurry()

    def pair(self, peer: Peer) -> None:
        if (link := self._link_from(peer)) is None:
            self._drop(peer.area)
        elif link != self._wanted.get(peer.area):
            self._wanted[peer.area] = link
            self._hurry()

    def unpair(self, area: str) -> None:
        self._health.forget(f"address of {area}")
        self._drop(area)

    def _drop(self, area: str) -> None:
        if self._wanted.pop(area, None):
            self._hurry()

    def introduce(self, peer: Peer, body: bytes) -> None:
        if self._task and (link := self._link_from(peer)):
            self._introductions.send(link, body)

    def heard(self, topic: str) -> None:
        if topic in self._heard:
            self._heard[topic] = True

    def _link_from(self, peer: Peer) -> Link | None:
        """None for a peer on our own broker. A configured address beats an advertised one."""
        given = self._settings.peers.get(peer.area, PeerConfig()).address or peer.broker
        check = f"address of {peer.area}"
        try:
            address = parse_address(given) if given else None
        except ValueError:
            cause = f"{peer.area} advertises a malformed broker address."
            self._health.fails(check, Trouble(check, cause, "Correct its messenger.federation.advertise."))
            return None
        self._health.forget(check)
        if address is None or address in (self._settings.advertise, address_of(self._url)):
            return None
        return Link(self._config.area, peer.area, address)

    def broker_changed(self, connected: bool) -> None:
        """A broker that comes back may have lost anything."""
        self._connected = connected
        self._surveyed = False
        self._hurry()

    def _hurry(self) -> None:
        self._poll = _FIRST_POLL
        self._wake.set()

    async def _run(self) -> None:
        silence_libraries()
        # The HTTP library can swallow a cancellation.
        while self._task:
            self._wake.clear()
            try:
                if self._connected and not self._standby:
                    await self._reconcile()
                else:
                    for part in [_PART, *(link.check for link in self._links)]:
                        self._health.forget(part)
            except Trouble as trouble:
                self._health.fails(_PART, trouble)
            except Exception:
                log.exception("Federation links could not be updated")
            with suppress(TimeoutError):
                async with asyncio.timeout(self._poll):
                    await self._wake.wait()
            self._poll = min(1.5 * self._poll, _LAST_POLL)

    async def _reconcile(self) -> None:
        now = asyncio.get_running_loop().time()
        statuses = {row.get("upstream"): row for row in await self._api.listing("federation-links")}
        upstreams = {str(row.get("name")): row.get("value") for row in await self._api.listing(UPSTREAMS)}
        if not self._surveyed:
            await self._survey(list(upstreams), now)
        wanted = list(self._wanted.values())
        for link in [link for link in self._links if link not in wanted]:
            del self._links[link]
            self._removals[link.name] = now
            self._health.forget(link.check)
        for link in wanted:
            progress = self._links.setdefault(link, _Progress(now))
            if not progress.loops_back:
                self._removals.pop(link.name, None)
            if self._heard.get(link.topic):
                progress.last_heard = now
        self._heard = {link.topic: False for link in wanted}
        # Side by side, and to the end: one peer's trouble must not hold up another.
        outcomes = await asyncio.gather(
            *(self._tend(link, upstreams.get(link.name), statuses.get(link.name), now) for link in wanted),
            *(self._remove(name) for name, due in self._removals.items() if due <= now),
            return_exceptions=True,
        )
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        details = {
            "plug-ins": f"{self._api.name} has the federation plug-ins.",
            _PART: f"`{self._api.user}` may manage federation links.",
        }
        self._health.works(_PART, details)

    async def _survey(self, upstreams: list[str], now: float) -> None:
        """Bounds the queues that peers' links keep on our broker, and finds what a crash left."""
        limit = {
            "pattern": f"^federation: {EXCHANGE} -> .*:{name_pattern(None, self._config.area)}$",
            "apply-to": "queues",
            "priority": POLICY_PRIORITY,
            "definition": {"max-length": QUEUE_MESSAGES, "max-length-bytes": QUEUE_BYTES},
        }
        await self._api.put("policies", self._limit_policy, limit)
        for name in upstreams:
            if re.fullmatch(name_pattern(self._config.area, None), name):
                self._removals.setdefault(name, now + LEFTOVER_GRACE)
        for progress in self._links.values():
            progress.installed, progress.run = False, None
        self._surveyed = True

    async def _tend(self, link: Link, upstream: object, status: dict[str, Any] | None, now: float) -> None:
        progress = self._links[link]
        if progress.loops_back:
            self._health.works(
                link.check, {link.check: f"{link.sender} shares our broker, as {link.address}."}
            )
        elif not progress.installed or upstream is None or status is None:
            try:
                await link.check_allowed(self._settings)
            except Trouble as trouble:
                self._health.fails(link.check, trouble)
                if upstream is not None:
                    await self._remove(link.name)
                return
            await self._install(link, upstream, has_started=status is not None)
            if not progress.installed:
                progress.installed, progress.last_good = True, now
                self._poll = _FIRST_POLL
            elif now > progress.last_good + _START_PATIENCE:
                self._health.fails(link.check, link.explain(None))
        elif status.get("status") == "running":
            progress.last_good = now
            if progress.run != (run := (status.get("local_connection"), status.get("timestamp"))):
                await self._notice_loop(link)
                progress.run, progress.last_heard = run, now
                self._ready()
            elif now > progress.last_heard + SILENT_LINK:
                # A link binds only as it starts, and runs on if the sender's exchange is deleted.
                await self._api.delete("policies", link.name)
                progress.installed, progress.run = False, None
                self._hurry()
            self._health.works(
                link.check, {link.check: f"The link from {link.sender} at {link.address} runs."}
            )
        elif status.get("status") != "starting" or (
            # Between its attempts a failing link is "starting" again, which says nothing new.
            (progress.run or now > progress.last_good + _START_PATIENCE)
            and not self._health.is_failing(link.check)
        ):
            self._health.fails(link.check, link.explain(status))

    async def _install(self, link: Link, upstream: object, has_started: bool) -> None:
        """The upstream is made first and removed last, so that it marks whatever a crash leaves.

        Writing an upstream or a policy restarts the link, so a right one is left alone.
        """
        url = peer_url(self._settings, self._url, link.sender, link.address)
        if upstream != (wanted := link.upstream(url, self._config.messenger.tls)):
            await self._api.put(UPSTREAMS, link.name, {"value": wanted})
        # Where the sender's exchange is missing, the link makes it in the image of this one.
        await self._api.put("exchanges", link.name, {"type": "topic", "durable": True})
        await self._api.bind(link.name, EXCHANGE, link.topic)
        if not has_started:
            await self._api.put("policies", link.name, link.policy())

    async def _notice_loop(self, link: Link) -> None:
        """A link whose far end shows up on our own broker would deliver everything twice."""
        bindings = await self._api.listing("exchanges", EXCHANGE, "bindings", "source")
        if any(f":{link.name} " in str(row.get("destination")) for row in bindings):
            self._links[link].loops_back = True
            self._removals[link.name] = 0
            self._hurry()

    async def _remove(self, name: str) -> None:
        for kind in ("policies", "exchanges", UPSTREAMS):
            await self._api.delete(kind, name)
        self._removals.pop(name, None)

    async def _clean_up(self, run: asyncio.Task[None]) -> None:
        """What is not done in time is left to the next run."""
        silence_libraries()
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT):
                await asyncio.wait([run])
                names = [*self._removals, *(link.name for link in self._links)]
                if not self._standby:
                    await asyncio.gather(
                        self._api.delete("policies", self._limit_policy),
                        *map(self._remove, names),
                        return_exceptions=True,
                    )
        await self._api.close()
