"""What the drivers of real brokers share: wishes, an outbox, and a task that keeps a connection."""

import asyncio
import random
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from yarl import URL

from disco_agents.drivers.health import Health, Trouble, log
from disco_agents.drivers.outbox import Outbox
from disco_agents.messenger.driver import BusError, Driver
from disco_agents.messenger.topics import matches
from disco_agents.schemas.config import Config
from disco_agents.schemas.doctor import Finding

STOP_TIMEOUT = 0.35
BROKER = "broker"
CHECK_INTERVAL = 1.0
_CHECKS_PER_REBINDING = 30
_MOST_HASHES = 2
_FIRST_RETRY, _LAST_RETRY = 0.05, 1.0
_LONGEST_TOPIC = 255


class ReconnectingDriver(Driver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if config.messenger.url is None:
            raise BusError(f"The {config.messenger.driver} driver needs a broker. Set messenger.url.")
        secrets = config.messenger.url, *config.messenger.fallback_urls
        self._urls = deque(URL(url.get_secret_value()) for url in secrets)
        """Nodes of one cluster, the one in use first."""
        self._health = Health(lambda problem: setattr(self, "problem", problem))
        self._patterns: dict[str, None] = {}
        self._bindings: dict[str, None] = {}
        """What the broker is asked for: the patterns, some of them widened."""
        self._widened = self._heard = False
        self._checks = 0
        self._outbox = Outbox()
        self._retry = _FIRST_RETRY
        self._stopping = False
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @abstractmethod
    async def _use(self, url: URL) -> None:
        """Works one connection until `_finished`, or raises Trouble. Either way it leaves none open."""

    async def start(self, receive: Callable[[str, bytes], None], ready: Callable[[], None]) -> None:
        self._receive, self._ready, self._stopping = receive, ready, False
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if task := self._task:
            self._task, self._stopping = None, True
            self._wake.set()
            try:
                await asyncio.wait([task], timeout=STOP_TIMEOUT)
            finally:
                task.cancel()
            await asyncio.wait([task], timeout=0.1)

    def subscribe(self, pattern: str) -> None:
        self._patterns[_checked(pattern)] = None
        self._patterns_changed()

    def unsubscribe(self, pattern: str) -> None:
        self._patterns.pop(pattern, None)
        self._patterns_changed()

    def send(self, topic: str, body: bytes) -> None:
        self.dropped += self._outbox.put(_checked(topic), body)
        self._flush()

    async def diagnose(self) -> list[Finding]:
        """The driver checks all the time, so this is at most a few seconds old."""
        remedy = "Ask again in a few seconds."
        return self._health.findings() or [
            Finding(check=BROKER, ok=False, detail="Connecting.", remedy=remedy)
        ]

    @property
    def _finished(self) -> bool:
        return self._stopping and not self._outbox

    def _patterns_changed(self) -> None:
        self._bindings = dict.fromkeys(map(_binding, self._patterns))
        self._widened = self._bindings != self._patterns
        self._wake.set()

    def _bindings_in_doubt(self) -> bool:
        """Ask every CHECK_INTERVAL. A broker drops a deleted exchange's bindings, and tells nobody.

        A node hears itself twice a second, so silence is the sign. The rare round finds a partial loss.
        """
        heard, self._heard = self._heard, False
        self._checks += 1
        return not heard or self._checks % _CHECKS_PER_REBINDING == 0

    def _flush(self) -> None:
        self._wake.set()

    async def _run(self) -> None:
        failures = 0
        while not self._finished:
            try:
                await self._use(self._urls[0])
                return
            except Trouble as trouble:
                self._fail(trouble)
            except Exception as error:
                # Its text may hold the URL. Without this task the node would never be heard again.
                cause = f"The connection to the broker ended with {type(error).__name__}."
                self._fail(Trouble(BROKER, cause, "Check messenger.url, and read the broker's log."))
            self._urls.rotate(-1)
            failures += 1
            if failures % len(self._urls) == 0:
                await asyncio.sleep(self._retry * random.uniform(0.75, 1))
                self._retry = min(2 * self._retry, _LAST_RETRY)

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wake.wait()

    def _fail(self, trouble: Trouble) -> None:
        self._set_connected(False)
        if not self._stopping:
            self._health.fails(BROKER, trouble)

    def _set_connected(self, connected: bool) -> None:
        self.connected = connected
        if connected:
            self._retry = _FIRST_RETRY

    def _took_effect(self) -> None:
        _guarded(self._ready)

    def _deliver(self, topic: str, body: bytes) -> None:
        self._heard = True
        if self._widened and not any(matches(pattern, topic) for pattern in self._patterns):
            return
        if not self._stopping:
            _guarded(lambda: self._receive(topic, body))


def _guarded(callback: Callable[[], None]) -> None:
    try:
        callback()
    except Exception:
        log.exception("A bus callback failed")


def _binding(pattern: str) -> str:
    """RabbitMQ 4.3 refuses more than two `#`, so one then stands for all from the first to the last."""
    words = pattern.split(".")
    hashes = [at for at, word in enumerate(words) if word == "#"]
    return ".".join(words[: hashes[0]] + words[hashes[-1] :]) if len(hashes) > _MOST_HASHES else pattern


def _checked(topic: str) -> str:
    """Refused here, because on the wire it would cost the connection."""
    if len(topic.encode()) > _LONGEST_TOPIC:
        raise BusError(f"The topic `{topic[:40]}...` is too long. Keep it within {_LONGEST_TOPIC} bytes.")
    return topic
