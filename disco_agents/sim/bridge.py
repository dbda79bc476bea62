"""An ordinary learning bridge without spanning tree."""

from disco_agents.sim.wire import Device, Port, Scheduler, Trail

AGEING_TIME = 300.0
_LINK_LOCAL = bytes.fromhex("0180c20000")
_LLDP = b"\x88\xcc"


class Bridge(Device):
    def __init__(self, name: str, scheduler: Scheduler) -> None:
        super().__init__(name, scheduler)
        self.flaps = 0
        """How often a learned address has turned up on another port."""
        self._learned: dict[bytes, tuple[Port, float]] = {}

    def receive(self, port: Port, frame: bytes, trail: Trail) -> None:
        if not _forwardable(frame):
            return
        source = frame[6:12]
        if self._port_of(source) not in (None, port):
            self.flaps += 1
        self._learned[source] = port, self.scheduler.loop.time()
        for number, _ in self.preview(port, frame):
            self.ports[number].send(frame, trail)

    def preview(self, port: Port, frame: bytes) -> list[tuple[int, bytes]]:
        if not _forwardable(frame):
            return []
        known = self._port_of(frame[:6])
        return [(out.number, frame) for out in ([known] if known else self.ports.values()) if out is not port]

    def carrier_changed(self, port: Port) -> None:
        self._learned = {mac: entry for mac, entry in self._learned.items() if entry[0] is not port}

    def _port_of(self, mac: bytes) -> Port | None:
        port, seen = self._learned.get(mac, (None, 0.0))
        return port if self.scheduler.loop.time() - seen < AGEING_TIME else None


def _forwardable(frame: bytes) -> bool:
    """Not LLDP, not for an address that IEEE 802.1D keeps on one link, and from a valid source."""
    if len(frame) < 14 or frame[12:14] == _LLDP or (frame[:5] == _LINK_LOCAL and frame[5] < 16):
        return False
    return any(frame[6:12]) and not frame[6] & 1
