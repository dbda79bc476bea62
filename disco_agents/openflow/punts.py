"""The only rules that send frames to the controller, and their meters.

Each port has one meter for hosts' frames and, unless it is a cable between our switches, one for probes:
a flood takes nothing from another port, nor from the probes that would find the loop behind it. Below each
metered rule lies one without a meter, which serves a switch that has none or refuses one.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow.caches import burst_cache
from disco_agents.openflow.pipeline import PROBING, UNMARKED, Table, push_tag
from disco_agents.openflow.rules import CONTROLLER, METER_IDS, Cause, Meter, Output, Rule, cookie, match

BURST_TIME = 3
"""At the usual rate, this lets a host ask for all of a /24 at once."""
PROBE_RATE = 2000
"""Each of a segment's 13 ports hears all reflections of all echoes, of which each sends up to 10 a second."""
_CABLE_FACTOR = 5  # A cable carries the first frames of many ports' hosts.
_FIRST_METER, _SLOTS = METER_IDS[0x2000], 0x800
_SHARED_METERS = range(_FIRST_METER - 3, _FIRST_METER)
"""For the ports that get none of their own: one for hosts, one for cables and one for probes."""
_CABLES = (PortKind.INTERIOR, PortKind.PEERING)
_SEND = (Output(CONTROLLER),)
_LAST = Rule(Table.PUNT, 0, (), cookie(Cause.PUNT), _SEND)
# A meter cannot apply to the copy alone, so it drops the excess of these frames altogether.
_COPY = Rule(Table.OBSERVE, 0, (), cookie(Cause.OBSERVE), _SEND + push_tag(UNMARKED), goto=Table.ROUTE)


def punt_rules(ports: Sequence[Port], rate: int, most: int | None = None) -> list[Rule]:
    """`rate` is that of hosts' frames, a second; 0 for no meters at all. They take at `most` so many."""
    rules = [_LAST, _COPY]
    routes_hosts = any(port.needs_routes for port in ports)
    for port, slot in zip(ports, _slots(ports), strict=True):
        rules += _port_rules(port.id.port, port.kind, slot, rate, routes_hosts)
    return rules if most is None else _sharing(rules, rate, most)


def _sharing(rules: list[Rule], rate: int, most: int) -> list[Rule]:
    """Probes share first, then the highest ports. With too few meters even for that, hosts' come first."""
    ranks = {rule.meter: (_takes_probes(rule), rule.meter.id) for rule in rules if rule.meter}
    if len(ranks) <= most:
        return rules
    own = sorted(ranks, key=ranks.__getitem__)[: max(most - len(_SHARED_METERS), 0)]
    meters: dict[Meter, Meter | None] = {meter: meter for meter in own}
    for meter in ranks.keys() - own:
        kind = 2 if ranks[meter][0] else int(meter.rate != rate)
        meters[meter] = replace(meter, id=_SHARED_METERS[kind]) if kind < most else None
    return [replace(rule, meter=meters[rule.meter]) if rule.meter else rule for rule in rules]


def _takes_probes(rule: Rule) -> bool:
    return ("metadata", (PROBING, PROBING)) in rule.match


@burst_cache(_SLOTS)
def _port_rules(number: int, kind: PortKind, slot: int, rate: int, routes_hosts: bool) -> list[Rule]:
    """Switches share them."""
    rules, observing = [], _COPY
    if kind is PortKind.SEGMENT:
        fields = match(in_port=number)
        observing = Rule(Table.OBSERVE, 1, fields, cookie(Cause.OBSERVE), _SEND, goto=Table.SEGMENT_IN)
        rules.append(observing)
    if not rate:
        return rules
    allowed = rate * _CABLE_FACTOR if kind in _CABLES else rate
    hosts = Meter(_FIRST_METER + 2 * slot, allowed, BURST_TIME * allowed, packets=True)
    if routes_hosts and kind is not PortKind.BLOCKED:
        fields = match(in_port=number, metadata=(0, PROBING))
        rules.append(replace(_LAST, priority=1, match=fields, meter=hosts))
    if kind not in _CABLES:
        probes = Meter(hosts.id + 1, PROBE_RATE, PROBE_RATE, packets=True)
        fields = match(in_port=number, metadata=(PROBING, PROBING))
        rules.append(replace(_LAST, priority=1, match=fields, meter=probes))
    if kind not in (*_CABLES, PortKind.BLOCKED):
        rules.append(replace(observing, priority=2, match=match(in_port=number), meter=hosts))
    return rules


def shared_meters(rules: Iterable[Rule]) -> bool:
    """Whether two ports have one meter in these rules."""
    uses = {
        (rule.meter.id, dict(rule.match).get("in_port"))
        for rule in rules
        if rule.meter and rule.meter.packets
    }
    return len(dict(uses)) < len(uses)


def explain_drops(dpid: int, rules: Sequence[Rule]) -> str:
    """For the rules of this module that have one meter."""
    ports, meter = [*dict.fromkeys(str(dict(rule.match).get("in_port")) for rule in rules)], rules[0].meter
    assert meter
    place = f"Switch {dpid} port {ports[0]} has over {meter.rate}"
    if len(ports) > 1:
        place = f"Switch {dpid}'s meter for the ports {', '.join(ports)} has over {meter.rate}"
    if _takes_probes(rules[0]):
        return f"{place} probes a second, and drops the excess. Look for a loop or a forger there."
    return (
        f"{place} frames a second for the controller, and drops the excess. "
        "Look for a scan or a loop there, or raise `openflow.packet_in_rate`."
    )


def _slots(ports: Sequence[Port]) -> Iterator[int]:
    """Derived from the ports' numbers, so that a successor finds the same. Shared once all are taken."""
    taken: set[int] = set()
    for port in ports:
        slot = port.id.port % _SLOTS
        while slot in taken and len(taken) < _SLOTS:
            slot = (slot + 1) % _SLOTS
        taken.add(slot)
        yield slot
