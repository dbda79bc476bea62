"""The only rules that send frames to the controller, and their meters.

Each port has one meter for hosts' frames and, unless it is a cable between our switches, one for probes:
a flood takes nothing from another port, nor from the probes that would find the loop behind it. Below each
metered rule lies one without a meter, which serves a switch that has none or refuses one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from disco_agents.network.ports import Port, PortKind
from disco_agents.openflow.caches import burst_cache
from disco_agents.openflow.pipeline import PROBING, UNMARKED, Table, push_tag
from disco_agents.openflow.rules import CONTROLLER, Cause, Meter, Output, Rule, cookie, match

BURST_TIME = 3
"""At the usual rate, this lets a host ask for all of a /24 at once."""
PROBE_RATE = 2000
"""Each of a segment's 13 ports hears all reflections of all echoes, of which each sends up to 10 a second."""
_CABLE_FACTOR = 5  # A cable carries the first frames of many ports' hosts.
_FIRST_METER, _SLOTS = 0x2000, 0x800
_CABLES = (PortKind.INTERIOR, PortKind.PEERING)
_SEND = (Output(CONTROLLER),)
_LAST = Rule(Table.PUNT, 0, (), cookie(Cause.PUNT), _SEND)
# A meter cannot apply to the copy alone, so it drops the excess of these frames altogether.
_COPY = Rule(Table.OBSERVE, 0, (), cookie(Cause.OBSERVE), _SEND + push_tag(UNMARKED), goto=Table.ROUTE)


def punt_rules(ports: Sequence[Port], rate: int) -> Iterator[Rule]:
    """`rate` is that of hosts' frames, a second; 0 for no meters at all."""
    yield from (_LAST, _COPY)
    routes_hosts = any(port.needs_routes for port in ports)
    for port, slot in zip(ports, _slots(ports), strict=True):
        yield from _port_rules(port.id.port, port.kind, slot, rate, routes_hosts)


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


def explain_drops(dpid: int, rule: Rule) -> str:
    """For a metered rule of this module."""
    assert rule.meter
    place = f"Switch {dpid} port {dict(rule.match).get('in_port')} has over {rule.meter.rate}"
    if rule.meter.id % 2:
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
