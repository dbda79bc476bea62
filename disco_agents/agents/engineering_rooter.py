"""A rooter's answer to a plea, as a conversation that does no I/O itself."""

from collections.abc import Generator

from disco_agents.schemas.engineering import (
    MAX_DESTINATIONS,
    Bottleneck,
    Enquiry,
    Order,
    Outcome,
    Outlook,
    Passage,
    Plea,
)

_MOST_ORDERS = 8
_MOST_AREAS_ON_A_PATH = 16

Conversation = Generator[tuple[str, Enquiry | Order], Outlook | Outcome | None, None]
"""Yields an area and a request for it, and is sent the reply, or None if there was none."""


def answer(asker: str, plea: Plea) -> Conversation:
    """Works upstream from the asker, an area at a time, each seeing the loads that the last one left."""
    destinations = tuple(dict.fromkeys(pair.destination for pair in plea.pairs))[:MAX_DESTINATIONS]
    survey = _Survey(Enquiry(destinations=destinations))
    areas = [asker]
    for area in areas:
        order = yield from survey.order_for(area)
        outcome = yield area, order
        if isinstance(outcome, Outcome):
            survey.loads |= outcome.loads
            for pair in outcome.pairs:
                upstream = pair.neighbour if pair.destination in destinations else None
                if upstream and upstream not in areas and len(areas) < _MOST_ORDERS:
                    areas.append(upstream)
        survey.forget(area)


class _Survey:
    def __init__(self, enquiry: Enquiry) -> None:
        self._enquiry = enquiry
        self._neighbours: dict[str, dict[str, str]] = {}
        self._passages: dict[str, dict[tuple[str, str], Passage]] = {}
        self.loads: dict[str, float] = {}
        """As orders have changed them, which the links' own areas have not measured yet."""

    def forget(self, area: str) -> None:
        self._neighbours.pop(area, None)

    def _visit(self, area: str) -> Conversation:
        if area not in self._neighbours:
            reply = yield area, self._enquiry
            outlook = reply if isinstance(reply, Outlook) else Outlook(neighbours={}, passages=())
            self._neighbours[area] = outlook.neighbours
            self._passages[area] = {(each.border, each.destination): each for each in outlook.passages}

    def order_for(self, area: str) -> Generator[tuple[str, Enquiry | Order], Outlook | Outcome | None, Order]:
        yield from self._visit(area)
        passages = []
        for destination in self._enquiry.destinations:
            for first, neighbour in self._neighbours[area].items():
                here, border, links = neighbour, first, list[Bottleneck]()
                for _ in range(_MOST_AREAS_ON_A_PATH):
                    yield from self._visit(here)
                    if (passage := self._passages[here].get((border, destination))) is None:
                        break
                    links += map(self._updated, passage.bottlenecks[:_MOST_AREAS_ON_A_PATH])
                    if passage.exit not in self._neighbours[here]:  # It arrives, or leaves by a segment.
                        passages.append(
                            Passage(destination=destination, border=first, bottlenecks=tuple(links))
                        )
                        break
                    here, border = self._neighbours[here][passage.exit], passage.exit
        return Order(passages=tuple(passages))

    def _updated(self, link: Bottleneck) -> Bottleneck:
        load = self.loads.get(link.link, link.load)
        return link if load == link.load else link.model_copy(update={"load": load})
