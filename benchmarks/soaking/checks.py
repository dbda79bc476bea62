"""What must hold when the soak's churn has stopped. Each check raises Unmet."""

import re
from collections.abc import Iterable, Iterator

from benchmarks.reservations import call, connect
from disco_agents.lab.errors import Unmet
from disco_agents.lab.testbed import Lab
from disco_agents.lab.waiting import wait_until
from disco_agents.openflow.pipeline import WAY_MASK, Table
from disco_agents.openflow.rules import Cause, cause_of, cookie
from disco_agents.openflow.sections import MOST_SPARES

_PATIENCE = 75
_COUNTING = re.compile(rf"table={int(Table.ROUTE)},.* priority=[23],")
"""The copies of a route that traffic engineering keeps for 30 periods after a link was busy or booked."""
_POLL = 1.0


def wait_for_rest(lab: Lab) -> None:
    wait_until(lambda: _is_at_rest(lab), _PATIENCE, "rest", _POLL)


def _is_at_rest(lab: Lab) -> bool:
    for name, instance in lab.instances.items():
        status = instance.show("status")
        if status["problems"] or not status["broker_connected"]:
            raise Unmet(f"{name} says {status['problems']}")
    dpids = {switch.name: switch.dpid for switch in lab.topology.switches}
    true = {(host.mac, dpids[host.at]) for host in lab.hosts.values()}
    lab.wait_connected()  # Under a rooter, an area learns of a host when it needs to.
    for area in lab.controllers:
        leader = lab.leader(area)
        if wrong := true ^ {(host["mac"], host["switch"]) for host in leader.show("hosts")}:
            raise Unmet(f"{area} is wrong about the hosts {sorted(wrong)[:5]}")
        if not all(switch["synced"] for switch in leader.show("switches")):
            raise Unmet(f"{area} is writing rules")
        if any(link["impaired"] for link in leader.show("links")):
            raise Unmet(f"{area} has an impaired link")
    return True


def delete_reservations(lab: Lab) -> None:
    def are_settled() -> bool:
        views = lab.show("core", "reservations")
        # Pre-emption, or a host's move to a full link, rightly leaves some without room.
        unexplained = [
            view
            for view in views
            if not view["enforced"] and "the bottleneck is" not in str(view["warnings"])
        ]
        if unexplained or not any(view["enforced"] for view in views):
            raise Unmet(f"{len(unexplained)} of {len(views)} are not: {unexplained[:1]}")
        return True

    try:
        wait_until(are_settled, _PATIENCE, "reservations to be enforced", _POLL)
    finally:
        with connect(lab, lab.leader("core")) as connection:
            for view in lab.show("core", "reservations"):
                call(connection, "DELETE", f"/{view['id']}")
    if left := lab.show("core", "reservations"):
        raise Unmet(f"{len(left)} are left")


def no_exceptions(lab: Lab) -> None:
    for name, instance in lab.instances.items():
        if (start := instance.log.find("Traceback")) >= 0:
            raise Unmet(f"{name}: {instance.log[max(start - 200, 0) : start + 3000]}")


def compare_with_new(lab: Lab) -> None:
    aged = _read_at_rest(lab)
    for instance in lab.instances.values():
        instance.kill()
    for switch in lab.topology.switches:
        for command in ("del-flows", "del-groups", "del-meters"):
            lab.ofctl(switch.name, command)
    lab.start_controllers()
    lab.wait_connected()
    new = _read_at_rest(lab)
    print(f"compared {len(new)} rules and meters on {len(lab.topology.switches)} switches")
    if aged != new:
        surplus, lacking = ("\n  ".join(sorted(lines)[:10]) for lines in (aged - new, new - aged))
        raise Unmet(f"{len(aged - new)} too many:\n  {surplus}\n{len(new - aged)} missing:\n  {lacking}")


def _read_at_rest(lab: Lab) -> set[str]:
    """When three readings in a row are equal, which takes longer than a lane lingers."""
    readings: list[set[str]] = []

    def is_steady() -> bool:
        dumps = ("dump-flows", "--no-stats"), ("dump-groups",), ("dump-meters",)
        readings.append(
            {
                f"{switch.name}: {line}"
                for switch in lab.topology.switches
                for line in contents(*(lab.ofctl(switch.name, *dump) for dump in dumps))
            }
        )
        if counting := next(filter(_COUNTING.search, readings[-1]), None):
            raise Unmet(f"traffic is still being measured: {counting}")
        return readings[-3:] == readings[-1:] * 3 and _is_at_rest(lab)

    wait_until(is_steady, _PATIENCE, "the rules to come to rest", _POLL)
    return readings[-1]


def contents(flows: str, groups: str, meters: str) -> Iterator[str]:
    """From what ovs-ofctl prints, without what rightly depends on the past.

    That is a group's id, the count of a host's moves, and the few spare ways that no route names.
    """
    buckets = dict(re.findall(r"group_id=(\d+),(.*)", groups))
    yield from (f"unused group {buckets[n]}" for n in buckets.keys() - set(re.findall(r"group:(\d+)", flows)))
    yield from (" ".join(f"meter={text}".split()) for text in meters.split("meter=")[1:])
    rules = [rule.strip() for rule in flows.splitlines() if "actions=" in rule]
    spares = _ways(rules, (Table.GUARD, Table.FORWARD)) - _ways(rules, (Table.ROUTE,))
    for rule in rules:
        if len(spares) <= MOST_SPARES and _ways([rule], (Table.GUARD, Table.FORWARD)) & spares:
            continue
        uncounted = re.sub(r"(?<=cookie=)0x\w+", lambda found: _without_count(found[0]), rule)
        yield re.sub(r"group:(\d+)", lambda found: f"group({buckets.get(found[1])})", uncounted)


def _ways(rules: Iterable[str], tables: Iterable[Table]) -> set[int]:
    pattern = re.compile(rf"table=(?:{'|'.join(str(int(table)) for table in tables)}),.*metadata[=:](0x\w+)")
    return {int(found[1], 16) & WAY_MASK for rule in rules if (found := pattern.search(rule))} - {0}


def _without_count(text: str) -> str:
    cause = cause_of(int(text, 16))
    return hex(cookie(cause)) if cause in (Cause.SOURCE, Cause.BINDING) else text
