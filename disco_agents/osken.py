"""The node, as other os-ken applications in the same process see it."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING, Any

from os_ken.lib import hub
from pydantic import BaseModel, RootModel
from pydantic_core import from_json, to_jsonable_python

from disco_agents.messenger import wire
from disco_agents.messenger.driver import BusError
from disco_agents.messenger.messenger import Message
from disco_agents.messenger.topics import check_topic
from disco_agents.network.events import Event, EventsLost

if TYPE_CHECKING:
    from disco_agents.node import Node

__all__ = ["Handle"]

log = logging.getLogger(__name__)

MOST_WAITING = 10_000
_POLL_INTERVAL = 0.01
_ANSWER_TIMEOUT = 2.0
_REPORTS = ("status", "areas", "neighbours", "switches", "links", "hosts", "agents")


class Handle:
    """Make one in an application's `__init__`. Its methods may be called from any thread, green or not."""

    def __init__(self, app: Any) -> None:
        self._app = app

    def publish(self, topic: str, body: BaseModel | dict[str, Any]) -> None:
        """To the other areas, at most once. Raises BusError for a bad topic or an oversized body."""
        check_topic(topic)
        # A copy, so that the caller may change its own.
        copy = RootModel[Any](from_json(wire.dump(RootModel[Any](body))))
        relay.post(lambda node: node.messenger.publish(topic, copy))

    def subscribe(self, pattern: str) -> None:
        """What other areas publish then comes to this application as `Message` events."""
        check_topic(pattern, wildcards=True)
        relay.subscribe(self._app, pattern)

    def unsubscribe(self, pattern: str) -> None:
        relay.unsubscribe(self._app, pattern)

    def show(self, what: str) -> Any:
        """What `disco show WHAT --json` prints. Raises TimeoutError if the node does not answer in 2 s."""
        if what not in _REPORTS:
            raise ValueError(f"There is no report `{what}`. Choose from: {', '.join(_REPORTS)}.")
        answer: Future[Any] = Future()
        relay.post(lambda node: answer.set_result(to_jsonable_python(getattr(node.report, what)())))
        return answer.result(_ANSWER_TIMEOUT)


class Relay:
    """Joins the node's loop to os-ken's threads by deques: a green queue suits no other thread."""

    def __init__(self) -> None:
        self._node: Node | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._work: deque[Callable[[Node], object]] = deque()
        self._mail: dict[Any, deque[object]] = {}
        self._wanted: dict[tuple[Any, str], None] = {}
        self._cancels: dict[tuple[Any, str], Callable[[], None]] = {}

    def attach(self, node: "Node") -> None:
        """On the loop, for the first node and for each that replaces it."""
        if self._node is not None:
            self._hand_out(EventsLost())
        self._node, self._loop, self._cancels = node, asyncio.get_running_loop(), {}
        node.network.listen(lambda event: self._hand_out(event) if node is self._node else None)
        self._run_posted()

    def serve(self, app: Any) -> None:
        """Gives an application that handles our events a thread of its own: it may be slow to take them."""
        if any(issubclass(kind, Event | Message) for kind in app.event_handlers):
            self._mail[app] = deque()
            hub.spawn(self._deliver, app)

    def post(self, work: Callable[["Node"], object]) -> None:
        if len(self._work) >= MOST_WAITING:
            raise BusError("The node does not keep up, or has not started. Send less, and see its log.")
        self._work.append(work)
        self._wake()

    def subscribe(self, app: Any, pattern: str) -> None:
        self._wanted[app, pattern] = None
        self._wake()

    def unsubscribe(self, app: Any, pattern: str) -> None:
        self._wanted.pop((app, pattern), None)
        self._wake()

    def _wake(self) -> None:
        if self._loop is not None and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._run_posted)

    def _run_posted(self) -> None:
        assert self._node is not None
        wanted = self._wanted.copy()
        for key in self._cancels.keys() - wanted.keys():
            self._cancels.pop(key)()
        for app, pattern in wanted.keys() - self._cancels.keys():
            self._cancels[app, pattern] = self._node.messenger.subscribe(pattern, partial(self._put, app))
        for _ in range(len(self._work)):
            try:
                self._work.popleft()(self._node)
            except Exception:
                log.exception("An os-ken application's request failed")

    def _hand_out(self, event: Event) -> None:
        for app in self._mail.copy():
            self._put(app, event)

    def _put(self, app: Any, event: object) -> None:
        mail = self._mail.get(app)
        if mail is not None and type(event) in app.event_handlers and len(mail) <= MOST_WAITING:
            mail.append(event if len(mail) < MOST_WAITING else EventsLost())

    def _deliver(self, app: Any) -> None:
        mail = self._mail[app]
        while app.is_active:
            while mail:
                app.send_event(app.name, mail.popleft())
            hub.sleep(_POLL_INTERVAL)


relay = Relay()
"""os-ken runs one instance of an application, so a process has one node."""
