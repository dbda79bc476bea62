"""Identifiers from the awkward ends of their legal ranges, so that no code comes to rely on small ones."""

from dataclasses import replace

from disco_agents.openflow.roles import wrapped
from disco_agents.schemas.topology import Topology

MAX_METER = 256

_GENERATIONS = (2**63 + 1, 2**63 - 2**33, 2**64 - 2**33, None)
"""Negative if read as signed; one takeover short of that; one short of the wrap; that of a new switch."""
_DATAPATH_IDS = (2**32, 10**15, 2**53, 2**63)
"""Where they outgrow 32 bits, look hexadecimal, outgrow a float, and outgrow a signed number."""


def left_generation(area_number: int) -> int | None:
    """What an earlier controller has left on an area's switches."""
    generation = _GENERATIONS[area_number % len(_GENERATIONS)]
    return generation and wrapped(generation)


def with_awkward_ids(topology: Topology) -> Topology:
    """Datapath ids from 0 to 2^64-1, rising in the order of the switches."""
    count = len(topology.switches)
    between = [
        _DATAPATH_IDS[-1 - at % len(_DATAPATH_IDS)] + at // len(_DATAPATH_IDS) for at in range(count - 2)
    ]
    ids = [0, *sorted(between), 2**64 - 1]
    switches = (replace(switch, dpid=dpid) for switch, dpid in zip(topology.switches, ids, strict=False))
    return replace(topology, switches=tuple(switches))
