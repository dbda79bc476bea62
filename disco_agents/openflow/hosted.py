"""The switches of a stub. Another application owns their tables: we only listen, read and probe."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from disco_agents.messenger import mlldp
from disco_agents.network.model import Network
from disco_agents.network.ports import Switch
from disco_agents.openflow import frames
from disco_agents.openflow.datapath import Datapath, SwitchError
from disco_agents.openflow.discovery import Discovery
from disco_agents.openflow.faucet_events import FaucetEvents
from disco_agents.openflow.sightings import Sightings
from disco_agents.schemas.api import SwitchView
from disco_agents.schemas.config import Config

log = logging.getLogger(__name__)

_AWAY_LIMIT = 120.0
_SETTLING_TIME = 1.0
_SHORTEST_PAUSE = 1.0
_READINGS_IN_A_LIFETIME = 4


class HostedSwitches:
    """The node's SwitchListener with `forwarding: host`."""

    recovering = False

    def __init__(self, config: Config, network: Network, announce: Callable[[], None]) -> None:
        self._network, self._announce = network, announce
        self._loop = asyncio.get_running_loop()
        self.datapaths: dict[int, Datapath] = {}
        self.peer_problems: Callable[[], list[str]] = list
        """About switches that fail the handshake, or send what cannot be read."""
        self.discovery = Discovery(config, network, self.datapaths)
        self._sightings = Sightings(network, self.discovery.check, config.hosts.probe_after)
        self._period = config.hosts.probe_after / _READINGS_IN_A_LIFETIME
        self._socket = config.hosts.faucet_events
        self._events: FaucetEvents | None = None
        self._readers: dict[int, tuple[asyncio.Task[None], asyncio.Event]] = {}
        self._away: dict[int, asyncio.Handle] = {}
        self._settling: asyncio.Handle | None = None
        self._stopped = self.announced = False

    @property
    def idle(self) -> bool:
        return (self.announced or not self._settling) and self.discovery.idle and not self._sightings.tasks

    async def stop(self) -> None:
        self._stopped = True
        tasks = [task for task, _ in self._readers.values()] + list(self._sightings.tasks.values())
        tasks += [self._events.task] if self._events else []
        for pending in (*tasks, *self._away.values(), self._settling):
            if pending:
                pending.cancel()
        self.discovery.stop()
        self._sightings.stop()
        await asyncio.gather(*tasks, return_exceptions=True)

    def problems(self) -> list[str]:
        return [
            *(f"Switch {dpid} is not connected. Check it and its control channel." for dpid in self._away),
            *self.peer_problems(),
            *self.discovery.problems(),
            *self._sightings.damping.problems(),
            *self._sightings.quota.problems(),
            *filter(None, [self._events.problem if self._events else None]),
        ]

    def views(self) -> list[SwitchView]:
        return [
            SwitchView(
                dpid=dpid,
                address=self.datapaths[dpid].address if dpid in self.datapaths else "",
                connected=switch.connected,
                ports=sum(owner == dpid for owner, _ in self._network.ports),
                label=0,
                rules=0,
                synced=switch.connected,
                protected=False,
                problem=None if switch.connected else "is not connected",
            )
            for dpid, switch in sorted(self._network.switches.items())
        ]

    def forget(self, dpid: int) -> None:
        """Takes a disconnected switch out of the area now."""
        if timer := self._away.get(dpid):
            timer.cancel()
            self._forget(dpid)

    def connected(self, datapath: Datapath) -> None:
        if self._stopped:
            return
        dpid = datapath.id
        if older := self.datapaths.get(dpid):
            self.disconnected(older)
        if away := self._away.pop(dpid, None):
            away.cancel()
        log.info("Switch %d connected from %s", dpid, datapath.address)
        self.datapaths[dpid] = datapath
        self.discovery.switch_up(dpid, Switch(label=0, failover=False, meters=False), {})
        self.discovery.publish()
        self.discovery.start_probing([dpid])
        due = asyncio.Event()
        self._readers[dpid] = asyncio.create_task(self._read(datapath, due)), due
        if self._settling is None:
            # Our first records replace our predecessor's, so links and hosts get time to show.
            self._settling = self._loop.call_later(_SETTLING_TIME, self._let_out)
            if self._socket:
                self._events = FaucetEvents(self._socket, self._sightings, self._catch_up, self._network)

    def disconnected(self, datapath: Datapath) -> None:
        if self._serves(datapath):
            dpid = datapath.id
            log.warning("Switch %d disconnected", dpid)
            del self.datapaths[dpid]
            self._readers.pop(dpid)[0].cancel()
            self._away[dpid] = self._loop.call_later(_AWAY_LIMIT, self._forget, dpid)
            self.discovery.switch_away(dpid)

    def port_changed(self, datapath: Datapath, number: int) -> None:
        if self._serves(datapath):
            self.discovery.port_changed(datapath.id, number)

    def frame_received(self, datapath: Datapath, in_port: int, cookie: int, frame: bytes) -> None:
        if not self._serves(datapath):
            return
        if int.from_bytes(frame[12:14]) == mlldp.LLDP_TYPE:
            self.discovery.receive((datapath.id, in_port), frame)
        elif parsed := frames.parse(frame):
            self._sightings.heard((datapath.id, in_port), parsed)
        else:
            self._network.counters["frames_invalid"] += 1

    def rules_removed(self, datapath: Datapath) -> None:
        """We have none."""

    def _serves(self, datapath: Datapath) -> bool:
        return not self._stopped and self.datapaths.get(datapath.id) is datapath

    def _let_out(self) -> None:
        self.announced = True
        self._announce()

    def _forget(self, dpid: int) -> None:
        del self._away[dpid]
        self.discovery.switch_gone(dpid)

    def _catch_up(self) -> None:
        for _, due in self._readers.values():
            due.set()

    async def _read(self, datapath: Datapath, due: asyncio.Event) -> None:
        """A learned host causes no more packet-ins, so its rule is the only sign that it is still there."""
        while True:
            # After a gap in Faucet's events the rules are the whole truth: Faucet has one for each host.
            began, complete = self._loop.time(), due.is_set()
            due.clear()
            try:
                self._sightings.read(datapath.id, await datapath.read_sources(), began, complete)
            except SwitchError:
                self._network.counters["polls_failed"] += 1
            await asyncio.sleep(min(_SHORTEST_PAUSE, self._period))
            with suppress(TimeoutError):
                async with asyncio.timeout_at(began + self._period):
                    await due.wait()
