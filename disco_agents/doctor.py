"""A running node's checks of itself, for `disco doctor`."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import suppress

from disco_agents.messenger.driver import Driver
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.scheduling import sliced
from disco_agents.openflow import punts, requirements
from disco_agents.openflow.datapath import Datapath, SwitchError, SwitchFeatures, TableFeatures
from disco_agents.openflow.hosted import HostedSwitches
from disco_agents.openflow.pipeline import Table
from disco_agents.openflow.rules import METER_IDS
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
    bus, features = await asyncio.gather(_check_driver(messenger.driver), _check_switches(switches))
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
        target = f"{'ssl' if config.openflow.tls else 'tcp'}:ADDRESS:{config.openflow.listen.port}"
        remedy = (
            f"Point the switches at {config.openflow.listen}, with OpenFlow 1.3. On Open vSwitch: "
            "`ovs-vsctl set bridge br0 protocols=OpenFlow13 fail_mode=secure "
            f"other-config:disable-in-band=true -- set-controller br0 {target}`."
        )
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


async def _check_switches(switches: Switches | HostedSwitches | None) -> list[Finding]:
    datapaths = dict(sorted(switches.datapaths.items())) if switches else {}
    # Staggered, so that the answers of a large area do not all come in one turn of the loop.
    asking = (_read_features(each, index // 32 * 0.01) for index, each in enumerate(datapaths.values()))
    answers = dict(zip(datapaths, await asyncio.gather(*asking), strict=True))
    tables: dict[int, dict[int, TableFeatures]] = {}
    # One at a time, as the answers are long. They are remembered, so the next run gets further.
    with suppress(TimeoutError):
        async with asyncio.timeout(_SWITCH_TIMEOUT):
            for dpid, features in answers.items() if isinstance(switches, Switches) else ():
                with suppress(SwitchError):
                    tables[dpid] = await datapaths[dpid].read_table_features(_TABLES) if features else {}
    return [
        _check_switch(dpid, each, tables.get(dpid), switches) async for dpid, each in sliced(answers.items())
    ]


def _check_switch(
    dpid: int,
    features: SwitchFeatures | None,
    tables: dict[int, TableFeatures] | None,
    switches: Switches | HostedSwitches | None,
) -> Finding:
    check = f"switch {dpid}"
    if features is None:
        remedy = "Check the switch's load and its control channel."
        return Finding(check=check, ok=False, detail="connected, but does not answer", remedy=remedy)
    detail = f"{features.description}, {features.tables} tables"
    if not isinstance(switches, Switches):
        return Finding(check=check, ok=True, detail=detail)
    if features.tables < _TABLES:
        remedy = f"Forwarding needs {_TABLES} tables. Enable more, or use another switch."
        return Finding(check=check, ok=False, detail=detail, remedy=remedy)
    if lacks := requirements.missing(tables or {}, requirements.FORWARDING):
        remedy = "Forwarding needs these. Give the switch another table profile, or use another switch."
        return Finding(check=check, ok=False, detail=f"{detail}; lacks {'; '.join(lacks)}", remedy=remedy)
    sharing = punts.shared_meters(switches.reconciler.installed(dpid))
    return Finding(check=check, ok=True, detail="; ".join([detail, *_limitations(features, tables, sharing)]))


async def _read_features(datapath: Datapath, delay: float) -> SwitchFeatures | None:
    await asyncio.sleep(delay)
    with suppress(SwitchError, TimeoutError):
        async with asyncio.timeout(_SWITCH_TIMEOUT):
            return await datapath.read_features()
    return None


def _limitations(
    features: SwitchFeatures, tables: dict[int, TableFeatures] | None, sharing: bool
) -> Iterator[str]:
    """None of these stops forwarding. One that costs a rule or a reservation is a problem of its own."""
    if not features.failover:
        lacking = f" with {', '.join(features.groups_lack)}" if features.groups_lack else ""
        yield f"no fast-failover groups{lacking}, so only the controller repairs a failure here"
    if not features.meters:
        lacking = f" with {', '.join(features.meters_lack)}" if features.meters_lack else ""
        yield f"no meters{lacking}, so neither reservations nor the packet-in rate are enforced here"
    elif features.max_meter < len(METER_IDS):
        yield f"{features.max_meter} meters" + (", so some ports share a packet-in meter" if sharing else "")
    if tables is None:
        yield "its tables' features are not read yet"
    for purpose, needs, used in (
        ("fast failover", requirements.GROUPS, features.failover),
        ("metering", requirements.METERS, features.meters),
        ("reservations", requirements.RESERVATIONS, True),
    ):
        if used and (lacks := requirements.missing(tables or {}, needs)):
            yield f"for {purpose} it lacks {' and '.join(lacks)}"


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
