"""Shares where hosts are. All of them go up or to the peers; a child gets some, and those it asks for."""

from collections.abc import Callable
from functools import partial

from disco_agents.agents import scopes
from disco_agents.agents.hierarchy import Inbound, Outbound
from disco_agents.messenger.agent import Agent, every, on_event, on_message
from disco_agents.messenger.driver import topic_word
from disco_agents.messenger.records import Owned
from disco_agents.network.events import (
    AddressSeen,
    AnchorChanged,
    ClaimsChanged,
    EventsLost,
    HierarchyChanged,
    PathsChanged,
)
from disco_agents.network.origin import Origin
from disco_agents.network.survey import Survey
from disco_agents.schemas.paths import Anchor, Binding, Host, Mention, Statement

_HOST, _ANCHOR, _QUESTION, _DENIAL = "host", "anchor", "question", "denial"


class _Feed:
    """The hosts that one reader is told about, and the anchors that they need."""

    def __init__(self, agent: Agent, reader: Origin | None, own: Callable[[str], Owned | Outbound]) -> None:
        self._hosts, self._anchors, self.denials = own(_HOST), own(_ANCHOR), own(_DENIAL)
        self.answers: dict[str, str] = {}
        """The MAC address that each key led to."""
        self._shown: dict[str, tuple[str, tuple[str, ...]]] = {}
        """By MAC address: the host's anchor, and the keys that lead to it."""
        self.at_anchor: dict[str, dict[str, Host]] = {}
        self.survey = Survey(agent.network.paths, reader, self.at_anchor, self._tell)

    def show(self, key: str, found: tuple[Origin, Host] | None) -> None:
        before = self.answers.pop(key, None)
        if found:
            host = found[1]
            anchor, keys = self._shown.get(host.mac, (host.anchor, ()))
            self.answers[key] = host.mac
            self._shown[host.mac] = host.anchor, keys if key in keys else (*keys, key)
            self._hosts.put(host.mac, host)
            is_new = host.anchor not in self.at_anchor
            self.at_anchor.setdefault(host.anchor, {})[host.mac] = host
            if anchor != host.anchor:
                self._leave(anchor, host.mac)
            if is_new:
                self.survey.measure(host.anchor)
        if before and before != self.answers.get(key):
            anchor, keys = self._shown[before]
            if keys := tuple(other for other in keys if other != key):
                self._shown[before] = anchor, keys
            else:
                del self._shown[before]
                self._hosts.delete(before)
                self._leave(anchor, before)

    def _leave(self, anchor: str, mac: str) -> None:
        del self.at_anchor[anchor][mac]
        if not self.at_anchor[anchor]:
            del self.at_anchor[anchor]
            self.survey.measure(anchor)

    def _tell(self, name: str, anchor: bytes | None) -> None:
        if anchor:
            self._anchors.put(name, anchor)
        else:
            self._anchors.delete(name)


class Reachability(Agent):
    async def start(self) -> None:
        self._outbound = {kind: Outbound(self, kind) for kind in (_HOST, _ANCHOR, _QUESTION, _DENIAL)}
        self._upward = _Feed(self, None, self._outbound.__getitem__)
        self._questions = self._outbound[_QUESTION]
        self._children: dict[Origin, _Feed] = {}
        self._offered: set[str] = set()
        """The hosts that children get unasked, so that a detour through any area needs no look-up."""
        self._offered_to: list[Origin] = []
        self._denials = Inbound(self, _DENIAL, Mention, self._take_denial)
        self._inbound = (
            Inbound(self, _ANCHOR, Anchor, self.network.paths.set_anchor),
            Inbound(self, _HOST, Host, self._take_host),
            Inbound(self, _QUESTION, Mention, self._take_question),
            self._denials,
        )
        self.review_all(EventsLost())

    def _take_host(self, origin: Origin, mac: str, host: Host | None) -> None:
        if host is None or host.mac == mac:
            self.network.hosts.set(origin, mac, host)

    def _take_question(self, origin: Origin, key: str, question: Mention | None) -> None:
        if origin.inside:
            self.network.questions.set_asked(origin, key, question is not None)

    def _take_denial(self, origin: Origin, key: str, denial: Mention | None) -> None:
        by_others = any(key in denials for other, denials in self._denials.held.items() if other != origin)
        self.network.questions.set_denied(key, denial is not None or by_others)

    @on_event
    def review(self, event: ClaimsChanged) -> None:
        key, hosts, questions = event.key, self.network.hosts, self.network.questions
        origins = hosts.origins(key)
        inside = [origin for origin in origins if origin.inside]
        below = hosts.resolve(key, lambda origin: origin.inside) if inside else None
        if "/" not in key:
            self._upward.show(key, below)
            if not origins:
                self._offered.discard(key)
            elif len(self._offered) < self.config.hosts.offered:
                self._offered.add(key)
        at_top = self.network.uplinks[0] is None
        askers = questions.askers(key)
        if askers and not at_top and not below:
            self._questions.put(key, Mention())
        else:
            self._questions.delete(key)
        if not (askers or inside or self._children or self._offered_to):
            return

        # A child hears of rivals to its own claims without asking: that is how it learns of a move.
        concerned = dict.fromkeys(origin for origin in (*askers, *inside) if origin.inside)
        concerned |= dict.fromkeys(self._offered_to if key in self._offered else ())
        for child in concerned:
            if child != self.network.own and child not in self._children:
                self._children[child] = _Feed(
                    self, child, partial(self.own, scope=scopes.to_child(child.area))
                )
        proven = at_top or questions.denied(key) or below is not None
        for child, feed in self._children.items():
            found = hosts.resolve(key, child.__ne__) if child in concerned else None
            feed.show(key, found)
            if child in askers and not found and proven:
                feed.denials.put(key, Mention())
            else:
                feed.denials.delete(key)

    @on_event
    def measure(self, _: PathsChanged) -> None:
        if self._offered_to != (children := self.network.paths.children()):
            self._offered_to = children
            for mac in sorted(self._offered):
                self.review(ClaimsChanged(mac))
        for feed in (self._upward, *self._children.values()):
            feed.survey.paths_changed()

    @on_event
    def measure_place(self, event: AnchorChanged) -> None:
        for feed in (self._upward, *self._children.values()):
            feed.survey.anchor_changed(event.name)

    @on_event
    def review_all(self, _: EventsLost | HierarchyChanged) -> None:
        for heard in self._inbound:
            heard.refresh()
        for told in self._outbound.values():
            told.refresh()
        keys = [*self.network.hosts.keys(), *self.network.questions.keys(), *self._questions.keys()]
        for feed in (self._upward, *self._children.values()):
            keys += [*feed.answers, *feed.denials.keys()]
        for key in dict.fromkeys(keys):
            self.review(ClaimsChanged(key))
        self.measure(PathsChanged())

    @on_event
    def tell_stub(self, seen: AddressSeen) -> None:
        if seen.area != self.area:
            address = Binding(vlan=seen.vlan, ip=seen.ip, router=seen.router)
            topic = f"{topic_word(seen.area)}.address.{topic_word(self.area)}"
            self.publish(topic, Statement(mac=seen.mac, address=address))

    @on_message("{area}.address.*")
    def take_statement(self, statement: Statement) -> None:
        address = statement.address
        self.network.emit(AddressSeen(self.area, statement.mac, address.vlan, address.ip, address.router))

    @every(5)
    def tidy(self) -> None:
        self.network.questions.drop_denied()
