import functools

import pytest

from disco_agents.schemas.topology import AreaSpec, HostSpec, LinkSpec, SwitchSpec, Topology
from disco_agents.sim.clock import run


def simulated(test):
    """Runs an async test on the virtual clock."""

    @pytest.mark.virtual
    @functools.wraps(test)
    def wrapper(*args, **kwargs):
        run(test(*args, **kwargs), kwargs.get("seed", 0))

    return wrapper


def host(number, at):
    return HostSpec(
        f"h{at}", at, f"02:00:00:00:00:{number:02x}", (f"10.0.0.{number}/8", f"fd00::{number}/64")
    )


def network(areas, links, parents=None, bridges="", hosts=None):
    """`areas` maps a name to its switches, a letter each. Links are words like `AB` or `AB5`, with a cost.

    The host at A is hA. There is one on every switch, unless `hosts` names the places.
    """
    parents = parents or {}
    placed = [(switch, area) for area, switches in areas.items() for switch in switches]
    return Topology(
        areas=tuple(AreaSpec(name, parents.get(name)) for name in dict.fromkeys([*areas, *parents.values()])),
        switches=tuple(SwitchSpec(name, area, dpid) for dpid, (name, area) in enumerate(placed, 1)),
        links=tuple(LinkSpec(word[0], word[1], int(word[2:] or 1)) for word in links.split()),
        hosts=tuple(host(n, at) for n, at in enumerate(hosts or [name for name, _ in placed], 1)),
        bridges=tuple(bridges),
    )
