"""A running node's checks of itself, for `disco doctor`."""

import asyncio
import logging

from disco_agents.messenger.driver import Driver
from disco_agents.messenger.messenger import Messenger
from disco_agents.openflow.datapath import Datapath, SwitchError
from disco_agents.openflow.hosted import HostedSwitches
from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.switches import Switches
from disco_agents.schemas.api import AgentView, NeighbourView, StatusView
from disco_agents.schemas.config import Config
from disco_agents.schemas.doctor import Finding

log = logging.getLogger(__name__)

_DRIVER_TIMEOUT = 15.0
_SWITCH_TIMEOUT = 3.0
_TABLES = max(Table) + 1


async def examine(
    config: Config,
    messenger: Messenger,
    agents: list[AgentView],
    switches: Switches | HostedSwitches | None,
    status: StatusView,
) -> list[Finding]:
    datapaths = sorted(switches.datapaths.items()) if switches else []
    bus, features = await asyncio.gather(
        _check_driver(messenger.driver),
        asyncio.gather(*(_check_switch(each, config) for _, each in datapaths)),
    )
    findings = [
        *bus,
        *(_from_problem("bus", text) for text in messenger.problems() if text != messenger.driver.problem),
        *map(_check_neighbour, () if status.standby else messenger.neighbours()),
        *map(_check_agent, agents),
        *features,
        *(_from_problem("switches", text) for text in (switches.problems() if switches else ())),
    ]
    covered = {*messenger.problems(), *(switches.problems() if switches else ())}
    findings += [_from_problem("instances", text) for text in status.problems if text not in covered]
    if status.standby and status.leader:
        findings.append(Finding(check="instances", ok=True, detail=f"standing by for {status.leader}"))
    if config.openflow and not status.switches:
        remedy = f"Point the switches at {config.openflow.listen}, with OpenFlow 1.3."
        findings.append(Finding(check="switches", ok=False, detail="no switch is connected", remedy=remedy))
    needs_monitoring = config.thresholds or any(entry.weak for entry in config.ports)
    if needs_monitoring and not status.standby and all(agent.name != "monitoring" for agent in agents):
        detail = "`thresholds` and `weak` have no effect without the monitoring agent"
        findings.append(Finding(check="monitoring", ok=False, detail=detail, remedy="Add it to `agents`."))
    return findings


async def _check_driver(driver: Driver) -> list[Finding]:
    try:
        async with asyncio.timeout(_DRIVER_TIMEOUT):
            findings = await driver.diagnose()
    except TimeoutError:
        detail, remedy = "the driver's checks did not finish", "Check that the broker runs and answers."
    except Exception:
        log.exception("The driver's checks failed")
        detail, remedy = "the driver's checks failed", "The node's log has the cause."
    else:
        return [
            each if each.ok or each.remedy else _from_problem(each.check, each.detail) for each in findings
        ]
    return [Finding(check="bus", ok=False, detail=detail, remedy=remedy)]


async def _check_switch(datapath: Datapath, config: Config) -> Finding:
    check = f"switch {datapath.id}"
    try:
        async with asyncio.timeout(_SWITCH_TIMEOUT):
            features = await datapath.read_features()
    except (SwitchError, TimeoutError):
        remedy = "Check the switch's load and its control channel."
        return Finding(check=check, ok=False, detail="connected, but does not answer", remedy=remedy)
    detail = f"{features.description}, {features.tables} tables"
    if features.tables < _TABLES and config.forwarding == "disco":
        remedy = f"Forwarding needs {_TABLES} tables. Enable more, or use another switch."
        return Finding(check=check, ok=False, detail=detail, remedy=remedy)
    if config.forwarding == "disco":
        if not features.failover:
            detail += "; no fast-failover groups, so only the controller repairs a failure here"
        if not features.meters:
            detail += "; no meters, so neither reservations nor the packet-in rate are enforced here"
    return Finding(check=check, ok=True, detail=detail)


def _check_neighbour(neighbour: NeighbourView) -> Finding:
    check = f"neighbour {neighbour.area}"
    if neighbour.state == "up":
        return Finding(check=check, ok=True, detail="up")
    remedy = "Check that its node runs, and run `disco doctor` there."
    return Finding(check=check, ok=False, detail="not heard on the bus", remedy=remedy)


def _check_agent(agent: AgentView) -> Finding:
    check = f"agent {agent.name}"
    if agent.state == "running":
        errors = f"; errors: {agent.errors}, the last: {agent.last_error}" if agent.errors else ""
        return Finding(check=check, ok=True, detail=f"running{errors}")
    remedy = "Install or mend its package and restart the node, or remove it from `agents`."
    return Finding(check=check, ok=False, detail=agent.last_error or agent.state, remedy=remedy)


def _from_problem(check: str, problem: str) -> Finding:
    """A problem's first sentence is its cause, and the rest its remedy."""
    cause, _, remedy = problem.partition(". ")
    return Finding(check=check, ok=False, detail=cause, remedy=remedy or "See the node's log.")
