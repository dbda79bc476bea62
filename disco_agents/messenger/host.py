"""Runs a node's agents, so that none can harm another."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from disco_agents.messenger.agent import Agent, AgentContext
from disco_agents.messenger.bindings import Bindings
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.plugins import built_in_agents, load_agent
from disco_agents.messenger.worker import AgentError, Worker
from disco_agents.network.events import Event
from disco_agents.schemas.api import AgentView
from disco_agents.schemas.config import Config

if TYPE_CHECKING:
    from disco_agents.network.model import Network

_START_TIMEOUT = 5.0
_STOP_TIMEOUT = 0.25


class AgentHost:
    def __init__(self, config: Config, messenger: Messenger, network: "Network") -> None:
        self._config = config
        self._messenger = messenger
        self._network = network
        self._workers: dict[str, Worker] = {}
        self._running: dict[str, Bindings] = {}

    async def start(self, names_or_classes: Iterable[str | type[Agent]] | None = None) -> None:
        """An agent that fails is reported in `views`. One given as a class has its name in lower case."""
        if names_or_classes is None:
            names_or_classes = built_in_agents() if self._config.agents is None else self._config.agents
        launches = []
        for source in names_or_classes:
            name = source if isinstance(source, str) else source.__name__.lower()
            if name not in self._workers or self._workers[name].state != "running":
                worker = self._workers[name] = Worker(name)
                launches.append(self._launch(source, worker))
        await asyncio.gather(*launches)

    async def stop(self) -> None:
        running, self._running = self._running, {}
        await asyncio.gather(
            *(self._halt(bound.agent, self._workers[name]) for name, bound in running.items())
        )

    def dispatch(self, event: Event) -> None:
        for bindings in self._running.values():
            bindings.dispatch(event)

    def views(self) -> list[AgentView]:
        return [worker.view() for worker in self._workers.values()]

    def get(self, name: str) -> Agent | None:
        """The agent of that name, while it runs."""
        return self._running[name].agent if name in self._running else None

    @property
    def idle(self) -> bool:
        return all(worker.idle for worker in self._workers.values())

    async def _launch(self, source: str | type[Agent], worker: Worker) -> None:
        async def bring_up() -> None:
            agent_class = load_agent(source) if isinstance(source, str) else source
            agent = agent_class(AgentContext(self._config, self._messenger, self._network, worker))
            bindings = self._running[worker.name] = Bindings(agent, worker)
            await agent.start()
            bindings.begin()

        # In a task of the agent's own, so that stopping the host also ends a start that hangs.
        task = worker.spawn(worker.call(bring_up, _START_TIMEOUT))
        await asyncio.wait([task])
        if not task.cancelled() and task.exception():
            worker.state = "failed"
            self._running.pop(worker.name, None)
            await worker.close()

    async def _halt(self, agent: Agent, worker: Worker) -> None:
        worker.state = "stopped"
        await worker.close()
        with suppress(AgentError):
            await worker.call(agent.stop, _STOP_TIMEOUT)
        await worker.close()
