from dataclasses import replace

import pytest

from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.schemas.reservations import ReservationChange, ReservationRequest
from tests.core.support import TIERS
from tests.sim.support import network

M = 10**6


def rated(topology, rates=None, delays=None, state_dir=None):
    """Links have 100 Mbit/s and no delay, but for those named as in `AB`."""
    links = tuple(
        replace(
            link,
            rate=(rates or {}).get(link.a + link.b, 100) * M,
            delay=(delays or {}).get(link.a + link.b, 0),
        )
        for link in topology.links
    )
    areas = tuple(replace(area, config={**area.config, "state_dir": state_dir}) for area in topology.areas)
    return replace(topology, links=links, areas=areas)


def line(tiers="flat", **options):
    """A - B = C - D = E - F, with 20 Mbit/s between C and D."""
    areas = {"a": "AB", "b": "CD", "c": "EF"}
    return rated(network(areas, "AB BC CD DE EF", TIERS[tiers]), {"CD": 20}, **options)


def ring(tiers="flat", rates=None, **options):
    """From A to F by the short way A E F, or by area b."""
    areas = {"a": "AB", "b": "CD", "c": "EF"}
    return rated(network(areas, "AB BC CD DE EF AE", TIERS[tiers]), rates or {"AE": 20}, **options)


def desk(sim, area="a"):
    return sim.nodes[area].agents.get("reservation").desk


async def add(sim, src, dst, bandwidth, at="a", **terms):
    src, dst = (str(sim.hosts[name].address()) if name in sim.hosts else name for name in (src, dst))
    return await desk(sim, at).add(ReservationRequest(src=src, dst=dst, bandwidth=bandwidth, **terms))


async def update(sim, view, **change):
    return await desk(sim, "c").update(view.id, ReservationChange(**change))


async def refusal(request):
    with pytest.raises(ReservationError) as refused:
        await request
    return str(refused.value)


async def listed(sim, at="a"):
    views, _ = await desk(sim, at).list()
    return {view.id: view for view in views}


async def now(sim, view):
    return (await listed(sim))[view.id]
