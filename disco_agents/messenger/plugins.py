"""Finds agents and drivers through entry points."""

import importlib
import site
import sys
from functools import cache
from importlib.metadata import EntryPoints, distribution, entry_points

from disco_agents.messenger.agent import Agent
from disco_agents.messenger.driver import BusError, Driver
from disco_agents.schemas.config import Config

_AGENTS = "disco_agents.agents"
_DRIVERS = "disco_agents.drivers"


@cache
def _own_agents() -> EntryPoints:
    return distribution("disco-agents").entry_points.select(group=_AGENTS)


def built_in_agents() -> list[str]:
    return sorted(_own_agents().names)


def load_agent(name: str) -> type[Agent]:
    """A plug-in cannot replace a built-in agent by taking its name."""
    points = _own_agents() if name in _own_agents().names else entry_points(group=_AGENTS)
    if name not in points.names:
        raise LookupError(f"no agent {name!r} is installed. Install its package, or remove its entry")
    agent = points[name].load()
    if not (isinstance(agent, type) and issubclass(agent, Agent)):
        raise TypeError(f"{points[name].value} must be a subclass of Agent")
    return agent


def installed_agents() -> set[str]:
    """Also those that were installed after this process started."""
    importlib.invalidate_caches()
    return entry_points(group=_AGENTS).names


def import_afresh(name: str) -> type[Agent]:
    """Reads a plug-in's package from disk again. If that fails, the modules of before are back."""
    point = entry_points(group=_AGENTS)[name]
    # An editable install is found through a .pth file, which Python reads only as it starts.
    if point.dist and any(file.suffix == ".pth" for file in point.dist.files or ()):
        site.addsitedir(str(point.dist.locate_file("")))
    package = point.module.partition(".")[0]
    stale = [each for each in list(sys.modules) if each.partition(".")[0] == package != "disco_agents"]
    before = {each: sys.modules.pop(each) for each in stale}
    try:
        return load_agent(name)
    except BaseException:
        sys.modules.update(before)
        raise


def load_driver(config: Config) -> Driver:
    name, points = config.messenger.driver, entry_points(group=_DRIVERS)
    if name not in points.names:
        raise BusError(f"no driver {name!r} is installed. Choose from: {', '.join(sorted(points.names))}")
    try:
        driver = points[name].load()
    except Exception as error:
        raise BusError(f"driver {name!r} cannot be imported ({error}). Reinstall its package") from error
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise BusError(f"{points[name].value} must be a subclass of Driver")
    return driver(config)
