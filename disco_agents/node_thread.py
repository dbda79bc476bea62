"""Runs a node and its API on an asyncio loop in a thread of their own."""

import asyncio
import importlib
import logging
import os
import socket
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import TYPE_CHECKING

from disco_agents import tidying
from disco_agents.openflow.inbox import Inbox
from disco_agents.osken import relay
from disco_agents.schemas.config import Config

if TYPE_CHECKING:
    from disco_agents.instance.instance import Instance
    from disco_agents.node import Node

log = logging.getLogger(__name__)

STOP_TIMEOUT = 1.2
_ELECTION_TIMEOUT = 1.0
_POLLS_FOR_FORWARDING = 8
_MANY_SWITCHES = 32
_POLLS_FOR_CALM, _CALM_POLLS = 80, 4
_WARM_UP_TIME = 5.0
_SWITCHES_OF_A_LARGE_GRAPH = 140
_LARGE_GRAPHS = "scipy.sparse.csgraph"


class NodeThread:
    def __init__(self, config: Config, inbox: Inbox, failed: Callable[[Exception], None]) -> None:
        self.instance: Instance | None = None
        """Set before the inbox delivers anything."""
        self.peer_problems: Callable[[], list[str]] = list
        self._config, self._inbox, self._failed = config, inbox, failed
        self._thread = threading.Thread(target=self._run, name="disco", daemon=True)
        self._stopping = False
        self._ask_for_reload: Callable[[], object] | None = None
        self._interrupt: Callable[[], object] | None = None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Returns within STOP_TIMEOUT, even if the loop is stuck."""
        if self._stopping:
            return
        self._stopping = True
        if self._interrupt is not None:
            with suppress(RuntimeError):  # The loop has ended by itself.
                self._interrupt()
            self._thread.join(STOP_TIMEOUT)

    def reload(self) -> bool:
        if self._ask_for_reload is not None:
            with suppress(RuntimeError):
                self._ask_for_reload()
        return self._ask_for_reload is not None

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except asyncio.CancelledError:
            pass
        except Exception as error:
            self._failed(error)

    def _attach(self, node: "Node") -> None:
        relay.attach(node)
        if node.switches:
            node.switches.peer_problems = self.peer_problems

    async def _serve(self) -> None:
        # Imported late, so that switches can shake hands in the meantime.
        from disco_agents.api import reload_socket
        from disco_agents.instance.instance import Instance
        from disco_agents.reload import Reloader

        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None
        self._interrupt = lambda: loop.call_soon_threadsafe(task.cancel)
        if self._stopping:
            return
        async with AsyncExitStack() as cleanup:
            instance = self.instance = Instance(self._config)
            cleanup.push_async_callback(instance.stop)
            cleanup.callback(self._inbox.close)
            await instance.start()
            self._inbox.open(instance.node.counters)
            instance.node_replaced = self._attach
            self._attach(instance.node)

            # The web framework is slow to import, and forwarding must not compete with it for the core.
            await instance.settled(_ELECTION_TIMEOUT)
            for _ in range(_POLLS_FOR_FORWARDING):
                if instance.node.switches is None or instance.node.network.hosts:
                    break
                await asyncio.sleep(0.1)
            await _until_calm(instance)
            server = await asyncio.to_thread(importlib.import_module, "disco_agents.api.server")
            reloader = Reloader(os.environ.get("DISCO_CONFIG", ""), instance)
            api = reloader.api = server.ApiServer(instance.node, reloader.reload)

            def replaced(node: "Node") -> None:
                self._attach(node)
                api.serve(node)
                # The old node is full of cycles, and a full collection may be days away. A standby has time.
                loop.call_later(_ELECTION_TIMEOUT, _tidy_if_standby, instance)

            instance.node_replaced = replaced
            await api.start()
            cleanup.push_async_callback(api.stop)
            await cleanup.enter_async_context(reload_socket.serving(reloader.reload))
            _tell_systemd_ready()
            log.info("Area %s is running; its API and page are at %s", self._config.area, api.url)
            self._ask_for_reload = lambda: asyncio.run_coroutine_threadsafe(reloader.attempt(), loop)
            cleanup.callback(loop.create_task(_warm_up(instance)).cancel)
            cleanup.callback(loop.create_task(tidying.keep_tidy()).cancel)
            await instance.wait()


def _tell_systemd_ready() -> None:
    """So that `systemctl start` fails if the node never gets this far. See sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.settimeout(1)
                manager.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
        except OSError as error:
            log.warning("Cannot tell the service manager that the node runs: %s", error)


def _tidy_if_standby(instance: "Instance") -> None:
    """A full collection holds up the pulses too, so an instance that leads again would be deposed."""
    if not instance.leads:
        tidying.collect_everything()


async def _until_calm(instance: "Instance") -> None:
    """While a thread imports, each system call of the loop waits for it. A large area's start makes many."""
    calm = 0
    for _ in range(_POLLS_FOR_CALM):
        if instance.connections <= _MANY_SWITCHES or calm == _CALM_POLLS:
            return
        await asyncio.sleep(0.25)
        calm = calm + 1 if instance.idle else 0


async def _warm_up(instance: "Instance") -> None:
    """So that the first large graph does not stall the loop. A child's only one is its own area."""
    await asyncio.sleep(_WARM_UP_TIME)
    while instance.config.parent and instance.config.openflow:
        if instance.connections >= _SWITCHES_OF_A_LARGE_GRAPH:
            break
        await asyncio.sleep(_WARM_UP_TIME)
    await _until_calm(instance)
    await asyncio.to_thread(importlib.import_module, _LARGE_GRAPHS)
