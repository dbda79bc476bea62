"""Applies a changed configuration file to a running instance."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from pydantic import BaseModel

from disco_agents import logs
from disco_agents.instance.instance import Instance
from disco_agents.messenger.plugins import built_in_agents
from disco_agents.schemas.api import Reloaded
from disco_agents.schemas.config import Config, ConfigError, load_config

if TYPE_CHECKING:
    from disco_agents.api.server import ApiServer

log = logging.getLogger(__name__)

M = TypeVar("M", bound=BaseModel)

_ACCESS = [
    f"api.{key}" for key in ("token", "token_file", "read_token", "read_token_file", "tls.cert", "tls.key")
]
_LIVE = {"ports", "thresholds", "agents", "plugins", "log.level", "log.format", *_ACCESS}
_STOPPABLE = {"monitoring", "trace"}
"""The other built-in agents would leave routes and lanes that nobody keeps up."""


def merge(running: Config, wanted: Config) -> tuple[Config, Reloaded]:
    """The running configuration with each change that needs no restart. Raises ValueError."""
    changes = dict(_differences(running, wanted))
    live = _LIVE - ({"agents"} if _built_in(running) - _built_in(wanted) - _STOPPABLE else set())
    merged = running
    for key in changes.keys() & live:
        merged = _with(merged, key, changes[key])
    if not merged.api.listen.is_loopback and not merged.api.has_tokens:
        raise ValueError(
            f"api: it listens on {merged.api.listen} until a restart, so it needs a token. Keep one"
        )
    return merged, Reloaded(
        applied=sorted(changes.keys() & live), needs_restart=sorted(changes.keys() - live)
    )


def _built_in(config: Config) -> set[str]:
    return {name for name in built_in_agents() if config.agents is None or name in config.agents}


def _differences(old: BaseModel, new: BaseModel, prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in new:
        before = getattr(old, key)
        if isinstance(before, BaseModel) and isinstance(value, BaseModel):
            yield from _differences(before, value, f"{prefix}{key}.")
        elif before != value:
            yield prefix + key, value


def _with(section: M, path: str, value: object) -> M:
    key, _, rest = path.partition(".")
    return section.model_copy(update={key: _with(getattr(section, key), rest, value) if rest else value})


class Reloader:
    api: "ApiServer"

    def __init__(self, path: str, instance: Instance) -> None:
        self._path, self._instance = path, instance
        self._turn = asyncio.Lock()

    async def attempt(self) -> None:
        """For a signal, whose only answer is the log."""
        try:
            with suppress(ConfigError):
                await self.reload()
        except Exception:
            log.exception("The reload failed")

    async def reload(self) -> Reloaded:
        """Raises ConfigError, and then nothing has changed."""
        async with self._turn:
            try:
                config, outcome = await self._prepare()
            except ConfigError as error:
                log.error("Not reloaded: %s The running configuration stays.", error)
                self.api.journal.add("reload_failed", self._path, str(error))
                raise
            self._instance.config = config
            logs.apply(config)
            await self._instance.node.reconfigure(config)
            summary = f"applied {', '.join(outcome.applied) or 'no change'}"
            if outcome.needs_restart:
                summary += f"; a restart is needed for {', '.join(outcome.needs_restart)}"
            log.log(logging.WARNING if outcome.needs_restart else logging.INFO, "Reloaded: %s", summary)
            self.api.journal.add("reloaded", self._path, summary)
            return outcome

    async def _prepare(self) -> tuple[Config, Reloaded]:
        wanted = await asyncio.to_thread(load_config, self._path)
        try:
            config, outcome = merge(self._instance.config, wanted)
            if config.api.tls:  # A renewed certificate has the old one's path.
                self.api.use_certificate(config.api.tls)
        except ValueError as error:
            raise ConfigError(self._path, str(error)) from None
        return config, outcome
