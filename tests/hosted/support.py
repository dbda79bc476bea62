"""A simulated area whose switches another application runs, in the way of Faucet."""

from dataclasses import replace

from disco_agents.openflow.datapath import Source
from disco_agents.sim.bridge import Bridge
from disco_agents.sim.simulation import Simulation

LLDP = b"\x88\xcc"
VLAN = 100
PUNTED_BYTES = 128


class Owner:
    """What the owner of one switch's tables does: it bridges, and punts LLDP and new senders."""

    def __init__(self, switch, floods_probes):
        self.switch, self.floods_probes = switch, floods_probes
        self.deaf = set()
        """The ports without `receive_lldp`."""
        self.bridge = Bridge(switch.name, switch.scheduler)
        self.bridge.ports = switch.ports
        self._carrier_changed = switch.carrier_changed
        switch.receive, switch.preview = self.receive, self.bridge.preview
        switch.carrier_changed = self.carrier_changed

    def receive(self, port, frame, trail):
        if frame[12:14] == LLDP:
            if port.number not in self.deaf:
                self.punt(port, frame)
            return
        source = Source(port.number, frame[6:12].hex(":"), VLAN, expires=True)
        if self.switch.sources.get(source.mac) != source:
            self.switch.sources[source.mac] = source
            self.punt(port, frame[:12] + b"\x81\x00" + VLAN.to_bytes(2) + frame[12:])
        if self.floods_probes or not frame.startswith(bytes.fromhex("0fd15c")):
            self.bridge.receive(port, frame, trail)
        elif frame[6:9] != bytes.fromhex("0ed15c"):
            self.bridge._learned[frame[6:12]] = port, self.switch.scheduler.loop.time()

    def punt(self, port, frame):
        self.switch.send_to_controllers(port.number, 0x5ADC15C0, frame[:PUNTED_BYTES])

    def carrier_changed(self, port):
        self.switch.sources = {mac: at for mac, at in self.switch.sources.items() if at.port != port.number}
        self.bridge.carrier_changed(port)
        self._carrier_changed(port)


def with_stub(topology, *stubs, floods_probes=True, **options):
    """A Simulation in which these areas have `forwarding: host`. `sim.owners` has each switch's Owner."""
    areas = [
        replace(area, config=area.config | {"forwarding": "host"}) if area.name in stubs else area
        for area in topology.areas
    ]
    sim = Simulation(replace(topology, areas=tuple(areas)), **options)
    sim.owners = {name: Owner(at, floods_probes) for name, at in sim.switches.items() if at.area in stubs}
    return sim
