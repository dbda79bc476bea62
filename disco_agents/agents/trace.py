"""Follows a frame from area to area. The node that was asked hands it on; no real frame is sent."""

import asyncio

from disco_agents.agents.trace_leg import cross_stub, follow_in_area
from disco_agents.messenger.agent import Agent, on_request
from disco_agents.messenger.driver import BusError
from disco_agents.schemas.paths import Host
from disco_agents.schemas.trace import Arrival, Leg, Loss, PortName, Trace

_REQUEST = "trace"
_TIME_LIMIT = 20.0
_IPV4_PAYLOAD = "0800" + "00" * 46


class Tracer(Agent):
    async def trace(self, src: str, dst: str, down: PortName | None = None) -> Trace:
        """Raises ValueError for what is not the IP or MAC address of a known host."""
        sender, receiver = await self._locate(src), await self._locate(dst)
        if sender.anchor == receiver.anchor and (sender.segment or sender.port == receiver.port):
            return Trace(src=src, dst=dst, delivered=True, hops=[])
        frame = (receiver.mac + sender.mac).replace(":", "") + _IPV4_PAYLOAD
        start = Arrival(switch=sender.switch, port=sender.port, frame=frame, dst=receiver, down=down)
        try:
            async with asyncio.timeout(_TIME_LIMIT):
                way = await self._follow((sender.area, sender.switch, sender.port), frame, start, ())
                if way.lost and way.beside:
                    way = _best([way, await self._follow_any(way.beside, frame, start, ())])
        except TimeoutError:
            reason = (
                f"the areas took more than {_TIME_LIMIT:g} s to answer. Check the bus with `disco doctor`"
            )
            way = Leg(lost=Loss(area=None, switch=None, reason=reason))
        return Trace(src=src, dst=dst, delivered=way.lost is None, hops=way.hops, lost=way.lost)

    @on_request(_REQUEST, read_only=True)
    async def answer(self, arrival: Arrival) -> Leg:
        if self.config.forwarding == "host":
            return cross_stub(self.network, arrival)
        return await follow_in_area(self.network, arrival)

    async def _locate(self, address: str) -> Host:
        try:
            host = await self.network.locate(address.strip())
        except ValueError:
            raise ValueError(
                f"`{address}` is not an IP or MAC address. Write one such as 10.0.0.1 or 02:00:00:00:00:01."
            ) from None
        if host is None:
            raise ValueError(
                f"No host with the address {address} is known. A host is learned from its first frame: "
                "ping it, then try again. For a host on a VLAN, write VLAN/IP."
            )
        return host

    async def _follow(
        self, at: PortName, frame: str, start: Arrival, seen: tuple[tuple[PortName, str], ...]
    ) -> Leg:
        """The whole way from `at` to the end."""
        area, switch, port = at
        if (at, frame) in seen:
            reason = f"it loops: it has come to port {port} with the same tags before"
            return Leg(lost=Loss(area=area, switch=switch, reason=reason))
        try:
            arrival = start.model_copy(update={"switch": switch, "port": port, "frame": frame})
            leg = await self.request(area, _REQUEST, arrival, Leg)
        except (TimeoutError, BusError) as error:
            why = "its controller does not answer" if isinstance(error, TimeoutError) else str(error)
            reason = f"the trace cannot go on, though the switches may still forward: {why}"
            return Leg(lost=Loss(area=area, switch=switch, reason=reason))
        if not (leg.onward and leg.frame):
            return leg
        rest = await self._follow_any(leg.onward, leg.frame, start, (*seen, (at, frame)))
        return Leg(hops=leg.hops + rest.hops, lost=rest.lost, beside=leg.beside)

    async def _follow_any(
        self, ports: list[PortName], frame: str, start: Arrival, seen: tuple[tuple[PortName, str], ...]
    ) -> Leg:
        """A bridge may flood the frame to all its ports, and the rules let one of them take it."""
        return _best(await asyncio.gather(*(self._follow(port, frame, start, seen) for port in ports)))


def _best(ways: list[Leg]) -> Leg:
    """The one that arrives, else the one that gets farthest, else one that could not be followed."""
    return max(
        ways, key=lambda way: (not way.lost, sum(hop.out_port is not None for hop in way.hops), not way.hops)
    )
