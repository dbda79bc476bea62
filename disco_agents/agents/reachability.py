"""Shares where hosts are. All of them go up or to the peers; a child gets those that it asks for."""

from functools import partial

from disco_agents.agents import scopes
from disco_agents.messenger.agent import Agent, every, on_event
from disco_agents.messenger.records import Changes
from disco_agents.network.events import AnchorChanged, ClaimsChanged, EventsLost, PathsChanged
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Anchor, Host, Mention

_HOST, _ANCHOR, _QUESTION, _DENIAL = "host", "anchor", "question", "denial"


class _Feed:
    """The hosts that one reader is told about, and the anchors that they need."""

    def __init__(self, agent: Agent, scope: str, reader: Origin | None) -> None:
        self._paths, self._reader = agent.network.paths, reader
        self._hosts, self._anchors = agent.own(_HOST, scope), agent.own(_ANCHOR, scope)
        self.denials = agent.own(_DENIAL, scope)
        self.answers: dict[str, str] = {}
        """The MAC address that each key led to."""
        self._shown: dict[str, tuple[str, set[str]]] = {}
        """By MAC address: the host's anchor, and the keys that lead to it."""
        self.at_anchor: dict[str, dict[str, tuple[Origin, Host]]] = {}

    def show(self, key: str, found: tuple[Origin, Host] | None) -> None:
        before = self.answers.pop(key, None)
        if found:
            host = found[1]
            anchor, keys = self._shown.get(host.mac, (host.anchor, set()))
            self.answers[key] = host.mac
            self._shown[host.mac] = host.anchor, keys | {key}
            self._hosts.put(host.mac, host)
            self.at_anchor.setdefault(host.anchor, {})[host.mac] = found
            if anchor != host.anchor:
                self._leave(anchor, host.mac)
            if len(self.at_anchor[host.anchor]) == 1:
                self.measure(host.anchor)
        if before and before != self.answers.get(key):
            anchor, keys = self._shown[before]
            keys.remove(key)
            if not keys:
                del self._shown[before]
                self._hosts.delete(before)
                self._leave(anchor, before)

    def _leave(self, anchor: str, mac: str) -> None:
        del self.at_anchor[anchor][mac]
        if not self.at_anchor[anchor]:
            del self.at_anchor[anchor]
            self._anchors.delete(anchor)

    def measure(self, name: str) -> None:
        if hosts := self.at_anchor.get(name):
            # A segment's hosts may come from several areas, and one of those may have just withdrawn.
            if anchor := next(filter(None, (self._paths.anchor(*found) for found in hosts.values())), None):
                self._anchors.put(name, self._paths.overlay(self._reader).anchor(anchor))
            else:
                self._anchors.delete(name)


class Reachability(Agent):
    async def start(self) -> None:
        below, beyond = scopes.from_children(self.area), scopes.from_outside(self.config)
        self._upward = _Feed(self, scopes.upward(self.config), None)
        self._questions = self.own(_QUESTION, scopes.upward(self.config))
        self._children: dict[Origin, _Feed] = {}
        for scope, inside in ((below, True), (beyond, False)):
            self.follow(_ANCHOR, scope, Anchor, partial(self._hear_anchors, inside))
            self.follow(_HOST, scope, Host, partial(self._hear_hosts, inside))
        self.follow(_QUESTION, below, Mention, self._hear_questions)
        self.follow(_DENIAL, beyond, Mention, self._hear_denials)
        self.review_all(EventsLost())

    def _hear_anchors(self, inside: bool, changes: Changes[Anchor]) -> None:
        for (owner, name), anchor in changes.items():
            self.network.paths.set_anchor(Origin(owner, inside), name, anchor)

    def _hear_hosts(self, inside: bool, changes: Changes[Host]) -> None:
        for (owner, mac), host in changes.items():
            if host is None or host.mac == mac:
                self.network.hosts.set(Origin(owner, inside), mac, host)

    def _hear_questions(self, changes: Changes[Mention]) -> None:
        for (owner, key), question in changes.items():
            self.network.questions.set_asked(Origin(owner, inside=True), key, question is not None)

    def _hear_denials(self, changes: Changes[Mention]) -> None:
        for (_, key), denial in changes.items():
            self.network.questions.set_denied(key, denial is not None)

    @on_event
    def review(self, event: ClaimsChanged) -> None:
        key, hosts, questions = event.key, self.network.hosts, self.network.questions
        below = hosts.resolve(key, lambda origin: origin.inside)
        if "/" not in key:
            self._upward.show(key, below)
        askers = questions.askers(key)
        if askers and self.config.parent and not below:
            self._questions.put(key, Mention())
        else:
            self._questions.delete(key)

        # A child hears of rivals to its own claims without asking: that is how it learns of a move.
        concerned = [origin for origin in (*askers, *hosts.origins(key)) if origin.inside]
        for child in concerned:
            if child != self.network.own and child not in self._children:
                self._children[child] = _Feed(self, scopes.to_child(child.area), child)
        proven = not self.config.parent or questions.denied(key) or below is not None
        for child, feed in self._children.items():
            found = hosts.resolve(key, child.__ne__) if child in concerned else None
            feed.show(key, found)
            if child in askers and not found and proven:
                feed.denials.put(key, Mention())
            else:
                feed.denials.delete(key)

    @on_event
    def measure(self, event: PathsChanged | AnchorChanged) -> None:
        for feed in (self._upward, *self._children.values()):
            for name in [event.name] if isinstance(event, AnchorChanged) else feed.at_anchor:
                feed.measure(name)

    @on_event
    def review_all(self, _: EventsLost) -> None:
        keys = [*self.network.hosts.keys(), *self.network.questions.keys(), *self._questions.keys()]
        for feed in (self._upward, *self._children.values()):
            keys += [*feed.answers, *feed.denials.keys()]
        for key in dict.fromkeys(keys):
            self.review(ClaimsChanged(key))
        self.measure(PathsChanged())

    @every(5)
    def tidy(self) -> None:
        self.network.questions.drop_denied()
