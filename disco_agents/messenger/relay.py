"""The transport for a broker in each area. Messages cross one link at a time, and the nodes relay them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial

from disco_agents.messenger import wire
from disco_agents.messenger.driver import Driver, link_topic, topic_word
from disco_agents.messenger.identity import Identity
from disco_agents.messenger.mesh import Mesh
from disco_agents.messenger.neighbours import Neighbour
from disco_agents.messenger.pacing import Paced
from disco_agents.messenger.pairing import Pairings
from disco_agents.messenger.throttle import Throttle
from disco_agents.messenger.topics import area_of, direct_topic
from disco_agents.messenger.transport import Listener, Transport
from disco_agents.schemas.bus import MAX_LATENCY_MS, Advert, Adverts, Envelope, Hello, KeepAlive, Link
from disco_agents.schemas.config import Config

_REVIEW_INTERVAL = 0.005
_MISMATCHES = 2
"""One differing digest may only mean that an advert is on its way."""
_LATENCY_STEP_MS = 5
_MAX_TRAFFIC_ENTRIES = 4096
_TRAFFIC_KINDS = {
    "keepalive": "keepalive",
    "hello": "keepalive",
    "topology": "topology",
    "records": "records",
    "digest": "records",
    "sync": "records",
}


class RelayTransport(Transport):
    def __init__(
        self, config: Config, driver: Driver, identity: Identity, counters: Counter[str], listener: Listener
    ) -> None:
        super().__init__(config, driver, identity, counters, listener)
        assert config.messenger.federation
        self._pairings = Pairings(config, config.messenger.federation, driver)
        self._mesh = Mesh(config.area, self.refuse_area)
        self._throttle = Throttle()
        self._review = Paced(_REVIEW_INTERVAL, self._review_links)
        self._advert = Advert(area=config.area, epoch=identity.epoch, seq=0, links={})
        self._routes = self._mesh.routes
        """As last reported to the listener."""
        self._mismatches: Counter[str] = Counter()

    async def start(self) -> None:
        self.driver.subscribe(f"link.{topic_word(self.config.area)}.*")
        self._update_pairings()
        await super().start()

    async def stop(self, graceful: bool) -> None:
        self._review.close()
        await super().stop(graceful)

    def subscribe(self, pattern: str) -> None:
        """Whatever is not for one area reaches every area, so there is nothing to ask for."""

    def unsubscribe(self, pattern: str) -> None:
        pass

    def alive(self, area: str) -> bool:
        return area in self._mesh.routes.next_hops

    def epoch_of(self, area: str) -> str | None:
        return advert.epoch if (advert := self._mesh.get(area)) else None

    def weak(self, area: str) -> bool:
        """Either end's word counts."""
        return super().weak(area) or self._mesh.routes.adjacent.get(area, False)

    def send(self, kind: str, topic: str, body: bytes, to: str | None = None, periodic: bool = False) -> None:
        if not self.running:
            return
        words = topic.split(".")
        if kind == "message" and len(words) == 3 and self._mesh.get(area_of(words[0])):
            to = area_of(words[0])
        raw = wire.compress(self._encode(kind, topic, body, to, periodic))
        self._forward(raw, self.config.area, kind, topic, to, periodic, came_from=None)

    def resume(self) -> None:
        self._review_links()
        super().resume()

    def set_neighbours(self, neighbours: Mapping[str, Neighbour]) -> None:
        gone = [area for area in self.neighbours if area not in neighbours]
        super().set_neighbours(neighbours)
        if self.running:
            self._keep_alive(gone, ask=False)
            self._update_pairings()

    def tick(self) -> None:
        super().tick()
        self._update_pairings()
        self._introduce()
        self._throttle.tick()
        self._mesh.forget_lost()
        for area in [area for area in self._mismatches if not self.contacts.hears(area)]:
            del self._mismatches[area]

    def _wanted(self) -> list[str]:
        return sorted({*self.neighbours, *self._pairings.configured})

    def _kept_alive(self) -> list[str]:
        return [*super()._kept_alive(), *self._pairings.paired]

    def _in_touch(self, area: str) -> bool:
        return area in self._mesh.routes.adjacent

    def _driver_ready(self) -> None:
        super()._driver_ready()
        if self.running:
            self._introduce()
            wanted = self._wanted()
            invited = [area for area in self._pairings.paired if area not in wanted]
            self._keep_alive([area for area in invited if not self._in_touch(area)], ask=True)

    def _contacts_changed(self) -> None:
        super()._contacts_changed()
        self._review.trigger()

    def _update_pairings(self) -> None:
        self._pairings.update(self.neighbours, self.contacts.watchers())
        self._review.trigger()

    def _introduce(self) -> None:
        if self.driver.connected and not self.driver.standby:
            for peer in self._pairings.due_introductions(self._mesh.routes.adjacent):
                raw = self._for_link(peer.area, "hello", wire.dump(self._pairings.hello(peer.area)))
                self.driver.introduce(peer, raw)
                self._count(peer.area, "keepalive", len(raw))

    def _send_keepalive(self, area: str, keepalive: KeepAlive) -> None:
        keepalive.topology = self._mesh.routes.digest
        self._send_on_link(area, "keepalive", keepalive.model_dump_json(exclude_defaults=True).encode())

    def _on_keepalive(self, envelope: Envelope, keepalive: KeepAlive) -> None:
        super()._on_keepalive(envelope, keepalive)
        area = envelope.area
        self._mismatches[area] += 1
        if keepalive.topology == self._mesh.routes.digest:
            del self._mismatches[area]
        elif keepalive.ask or self._mismatches[area] >= _MISMATCHES:
            del self._mismatches[area]
            self._advertise([area], self._mesh.within_reach())

    def _arrived(self, topic: str, raw: bytes, envelope: Envelope) -> None:
        hop = area_of(topic.rpartition(".")[2])
        if envelope.kind in ("hello", "keepalive", "topology") and envelope.area != hop:
            raise wire.MalformedError(f"a {envelope.kind} message is never relayed")
        if envelope.kind == "hello":
            # No sign of life: it did not come over the pairing.
            if not self._pairings.welcome(hop, wire.body_of(envelope, Hello)):
                self.counters["bus_bad_signatures"] += 1
            return
        if envelope.area == hop and envelope.kind != "leave":
            self.contacts.note(hop, envelope.epoch)
        elif (contact := self.contacts.get(hop)) and contact.heard:
            self.contacts.note(hop, contact.epoch)
        if envelope.to != self.config.area:
            self._forward(
                raw, envelope.area, envelope.kind, envelope.topic, envelope.to, envelope.periodic, hop
            )
        if envelope.kind == "topology":
            self._on_adverts(hop, wire.body_of(envelope, Adverts).adverts)
        elif envelope.to in (None, self.config.area):
            self._accept(envelope)
        if self._advert.epoch != self.identity.epoch:
            self._review.trigger()

    def _forward(
        self,
        raw: bytes,
        origin: str,
        kind: str,
        topic: str,
        to: str | None,
        periodic: bool,
        came_from: str | None,
    ) -> None:
        routes = self._mesh.routes
        if kind == "leave":
            # The tree is about to break, and this must arrive before the adverts that say so.
            hops = list(self._advert.links)
        elif to is None:
            hops = routes.branches
        elif to in routes.next_hops:
            hops = [routes.next_hops[to]]
        else:
            self.counters["bus_unroutable"] += 1
            return
        # A direct topic starts with its receiver, which says nothing about the kind of traffic.
        subject = topic if to is None else topic.partition(".")[2]
        label = _TRAFFIC_KINDS.get(kind) or subject.partition(".")[0]
        for hop in hops:
            if hop in (came_from, origin):
                continue
            if periodic and routes.adjacent.get(hop):
                send = partial(self._transmit, hop, label, raw)
                self._throttle.offer((hop, origin, kind, topic), send, len(raw))
            else:
                self._transmit(hop, label, raw)

    def _on_adverts(self, hop: str, adverts: list[Advert]) -> None:
        news, outranked = [], []
        for advert in adverts:
            if advert.area == self.config.area:
                self.identity.outranked(advert.epoch, advert.silent)
            elif self._mesh.add(advert):
                news.append(advert)
            elif (held := self._mesh.get(advert.area)) and advert.epoch < held.epoch:
                outranked.append(advert.area)
        # Back towards an area whose clock went back: it will jump above this epoch.
        self._advertise([hop], [self._mesh.current(area) for area in dict.fromkeys(outranked)])
        if news:
            self._advertise([area for area in self._advert.links if area != hop], news)
            self._review.trigger()

    def _review_links(self) -> None:
        before = self._advert
        links = {
            area: self._link(area) for area in sorted(set(self._kept_alive())) if self.contacts.hears(area)
        }
        if links != before.links or before.epoch != self.identity.epoch:
            self._advert = Advert(
                area=self.config.area, epoch=self.identity.epoch, seq=before.seq + 1, links=links
            )
            self._mesh.add(self._advert)
            self._advertise([area for area in links if area in before.links], [self._advert])
            self._advertise([area for area in links if area not in before.links], self._mesh.within_reach())
        reported, self._routes = self._routes, self._mesh.routes
        if (reported.tree, reported.adjacent) != (self._routes.tree, self._routes.adjacent):
            self._throttle.discard_held()
            self._listener.changed()
        if reported.tree != self._routes.tree:
            self._listener.ready()

    def _link(self, area: str) -> Link:
        neighbour, contact = self.neighbours.get(area), self.contacts.get(area)
        if neighbour is None:
            return Link(leaving=not (area in self._pairings.configured or (contact and contact.wants_us)))
        latency = round(min(max(0.0, neighbour.latency * 1000), MAX_LATENCY_MS))
        advertised = self._advert.links.get(area, Link()).latency_ms
        # Noise in a measurement is not worth an advert, or a new tree.
        if abs(latency - advertised) < max(_LATENCY_STEP_MS, advertised / 4):
            latency = advertised
        return Link(latency_ms=latency, weak=neighbour.weak)

    def _advertise(self, areas: Iterable[str], adverts: list[Advert]) -> None:
        if adverts:
            body = Adverts(adverts=adverts).model_dump_json(exclude_defaults=True).encode()
            for area in areas:
                self._send_on_link(area, "topology", body)

    def _for_link(self, area: str, kind: str, body: bytes) -> bytes:
        return wire.compress(self._encode(kind, direct_topic(area, kind, self.config.area), body, area))

    def _send_on_link(self, area: str, kind: str, body: bytes) -> None:
        if self.running and self.driver.connected:
            self._transmit(area, kind, self._for_link(area, kind, body))

    def _transmit(self, area: str, label: str, raw: bytes) -> None:
        if self.driver.standby:
            return
        self.driver.send(link_topic(area, self.config.area), raw)
        if area != self.config.area:
            self._count(area, label, len(raw))

    def _count(self, area: str, label: str, size: int) -> None:
        if (area, label) not in self.traffic and len(self.traffic) >= _MAX_TRAFFIC_ENTRIES:
            area = label = "other"
        self.traffic[area, label] += size
        self.counters[f"bus_bytes/{area}/{label}"] += size
