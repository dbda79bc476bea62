"""Runs a node's agents, so that none can harm another."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

from pydantic import BaseModel

from disco_agents.messenger.access import NodeAccess, Refused
from disco_agents.messenger.agent import Agent, AgentContext
from disco_agents.messenger.bindings import Bindings
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.metrics import AgentMetrics
from disco_agents.messenger.plugins import built_in_agents, load_agent
from disco_agents.messenger.replicated import RecordSet
from disco_agents.messenger.worker import AgentError, Worker
from disco_agents.network.events import Event
from disco_agents.schemas.api import AgentView
from disco_agents.schemas.config import Config
from disco_agents.schemas.plugins import parse_settings
from disco_agents.schemas.yaml_file import InvalidKey

if TYPE_CHECKING:
    from disco_agents.network.model import Network

_START_TIMEOUT = 5.0
_STOP_TIMEOUT = 0.25
_IMPORT_TIMEOUT = 20.0
_HANDOVER_POLL, _HANDOVER_POLLS = 0.01, 100


class AgentHost:
    def __init__(self, config: Config, messenger: Messenger, network: "Network") -> None:
        self._config = config
        self._messenger = messenger
        self._network = network
        self._workers: dict[str, Worker] = {}
        self._running: dict[str, Bindings] = {}
        self._settings = {name: plugin.settings for name, plugin in config.plugins.items()}
        self._record_sets: dict[str, RecordSet[Any]] = {}
        self._changing = asyncio.Lock()
        self._stopped = False
        self.access: Callable[[Worker], NodeAccess] = lambda _: cast(NodeAccess, None)
        """Set by the node."""
        self.metrics = AgentMetrics(
            lambda: [(bound.worker, bound.agent.metrics) for bound in self._running.values()]
        )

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
        """Records and drop rules stay: other areas and the switches keep them for our successor."""
        self._stopped = True
        running, self._running = self._running, {}
        await asyncio.gather(*map(self._halt, running.values()))

    async def load(
        self,
        name: str,
        fetch: Callable[[], Awaitable[type[Agent]]],
        settings: Mapping[str, Any],
        reload: bool = False,
    ) -> AgentView:
        """Raises Refused. A running agent is stopped only once its new code and settings are found good."""
        async with self._changing:
            self._check_changeable(name)
            if name in self._running and not reload:
                raise Refused(f"The agent {name} runs already. Use `disco agent reload {name}`.")
            if name not in self._workers and reload:
                raise Refused(f"The agent {name} is not loaded. Use `disco agent load {name}`.")
            worker, merged = Worker(name), {**self._settings.get(name, {}), **settings}
            try:
                agent_class = await worker.call(fetch, _IMPORT_TIMEOUT)
                await worker.call(lambda: _settings_for(agent_class, merged))
            except AgentError:
                if name in self._running:
                    raise Refused(f"The agent {name} runs on as it was: {worker.last_error}") from None
                worker.state, self._workers[name] = "failed", worker
            else:
                self._settings[name] = merged
                # A client that hangs up must not leave the agent half replaced.
                await asyncio.shield(self._replace(agent_class, worker))
            if worker.state != "running":
                raise Refused(
                    f"The agent {name} did not start: {worker.last_error or 'the node is stopping'}"
                )
            return worker.view()

    async def unload(self, name: str) -> AgentView:
        """Raises Refused."""
        async with self._changing:
            self._check_changeable(name)
            if name not in self._workers:
                raise Refused(f"The agent {name} is not loaded. See `disco show agents`.")
            return await self._remove(name)

    async def reconfigure(self, config: Config, unwanted: set[str]) -> None:
        """A running plug-in whose entry has changed is replaced. Other agents just get the new `config`."""
        async with self._changing:
            before, self._config = self._config.plugins, config
            for name in sorted(unwanted & self._workers.keys()):
                await self._remove(name)
            for bound in self._running.values():
                bound.agent.config = config
            for name in dict.fromkeys([*before, *config.plugins]):
                if (plugin := config.plugins.get(name)) != before.get(name):
                    self._settings[name] = plugin.settings if plugin else {}
                    if agent := self.get(name):
                        await self._replace(type(agent), Worker(name))

    def dispatch(self, event: Event) -> None:
        for bindings in self._running.values():
            bindings.dispatch(event)

    def views(self) -> list[AgentView]:
        return [worker.view() for worker in self._workers.values()]

    def get(self, name: str) -> Agent | None:
        """The agent of that name, while it runs."""
        return self._running[name].agent if name in self._running else None

    def bindings(self, name: str) -> Bindings | None:
        return self._running.get(name)

    @property
    def idle(self) -> bool:
        return all(worker.idle for worker in self._workers.values())

    def _check_changeable(self, name: str) -> None:
        if name in built_in_agents():
            raise Refused(f"The agent {name} is built in. Change `agents` in the configuration.")
        if self._messenger.driver.standby:
            raise Refused("A standby runs no plug-ins. Ask the area's leader.")

    async def _remove(self, name: str) -> AgentView:
        worker = self._workers.pop(name)
        try:
            if bound := self._running.pop(name, None):
                await self._halt(bound)
        finally:
            worker.release()
        return worker.view()

    async def _replace(self, agent_class: type[Agent], worker: Worker) -> None:
        if old := self._running.pop(worker.name, None):
            await self._halt(old)
        if self._stopped:
            worker.state = "stopped"
            return
        self._workers[worker.name] = worker
        await self._launch(agent_class, worker)
        if old:
            # Its records and drop rules bridge the time until the new agent has set its own.
            for _ in range(_HANDOVER_POLLS):
                if worker.idle:
                    break
                await asyncio.sleep(_HANDOVER_POLL)
            old.worker.release()

    async def _launch(self, source: str | type[Agent], worker: Worker) -> None:
        async def bring_up() -> None:
            agent_class = load_agent(source) if isinstance(source, str) else source
            settings = _settings_for(agent_class, self._settings.get(worker.name, {}))
            parts = self._config, self._messenger, self._network, worker
            agent = agent_class(AgentContext(*parts, settings, self.access(worker), self._record_sets))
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
            worker.release()

    async def _halt(self, bound: Bindings) -> None:
        bound.worker.state = "stopped"
        await bound.worker.close()
        with suppress(AgentError):
            await bound.worker.call(bound.agent.stop, _STOP_TIMEOUT)
        await bound.worker.close()


def _settings_for(agent_class: type[Agent], settings: Mapping[str, Any]) -> BaseModel:
    try:
        return parse_settings(agent_class.Settings, settings)
    except InvalidKey as error:
        raise ValueError(f"{'.'.join(map(str, ('settings', *error.location)))}: {error}") from None
