"""One real Open vSwitch bridge that takes rules and frames, and tells exactly what came out."""

import socket
import struct
from collections import Counter

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.lab.waiting import wait_until
from disco_agents.openflow import codec
from disco_agents.openflow.rules import CONTROLLER, Failover, Output

PORTS = range(1, 9)
_LAST = b"the end of a batch"
_BATCH = 10  # A controller connection queues 100 packet-ins, and one frame can cause several.


class RealSwitch:
    def __init__(self, ovs):
        self._ovs = ovs
        self.down = set()
        commands = ovs.bridge_commands("br", 1, None)
        for number in PORTS:
            commands += ovs.port_commands("br", number, f"p{number}")
            commands.append(f"options:pstream=punix:{ovs.directory}/p{number}")
        ovs.apply(commands)
        self._wires = {number: _Stream(ovs.directory / f"p{number}") for number in PORTS}
        self._control = _Stream(ovs.directory / "br.mgmt")
        self._sent, self._read, self._out = Counter(), Counter(), Counter()
        self._control.send(codec.message(ofp.OFPT_HELLO))
        self._exchange(codec.message(ofp.OFPT_SET_CONFIG, struct.pack("!HH", 0, 0xFFFF)))

    def close(self):
        for stream in (*self._wires.values(), self._control):
            stream.close()

    def load(self, rules):
        """Replaces all rules, and returns those that the switch refuses."""
        self._ovs.ofctl("br", "del-flows")
        self._ovs.ofctl("br", "del-groups")
        self._ovs.ofctl("br", "del-meters")
        meters = {rule.meter for rule in rules if rule.meter}
        assert self._exchange(b"".join(codec.set_meter(meter, exists=False) for meter in meters)) == []
        used = dict.fromkeys(
            action for rule in rules for action in rule.actions if isinstance(action, Failover)
        )
        groups = {group: number for number, group in enumerate(used)}
        assert (
            self._exchange(b"".join(codec.add_group(number, group) for group, number in groups.items())) == []
        )
        additions = [
            codec.add_rule(rule, tuple(groups[a] for a in rule.actions if a in groups)) for rule in rules
        ]
        replies = self._exchange(codec.numbered(additions, 0))
        self._ovs.appctl("revalidator/purge")
        return [rules[xid] for kind, xid, _ in replies if kind == ofp.OFPT_ERROR]

    def set_down(self, down):
        """Takes these ports down, and all others up. A dummy port that is down still sends."""
        for number in self.down ^ down:
            self._ovs.appctl("netdev-dummy/set-admin-state", f"p{number}", "down" if number in down else "up")
        self.down = down
        live = len(PORTS) - len(down)
        wait_until(
            lambda: self._ovs.ofctl("br", "dump-ports-desc").partition("LOCAL")[0].count("LIVE") == live
        )
        self._ovs.appctl("revalidator/purge")

    def run(self, arrivals):
        """Counts (port, frame, cookie) for frames that arrive by port. Only a packet-in has a cookie."""
        return self._in_batches(arrivals, self._arrive)

    def packet_out(self, requests):
        def send(frame, actions, in_port):
            self._control.send(codec.packet_out(frame, actions, in_port))

        return self._in_batches(requests, send)

    def _arrive(self, port, frame):
        self._sent[port] += 1
        self._wires[port].send(len(frame).to_bytes(2) + frame)

    def _in_batches(self, items, send):
        self._out = Counter()
        for start in range(0, len(items), _BATCH):
            for item in items[start : start + _BATCH]:
                send(*item)
            wait_until(self._all_taken_in, what="the switch to take the frames", interval=0.001)
            # Packet-ins may overtake or trail a barrier, but keep their order among themselves.
            self._control.send(codec.packet_out(_LAST, [Output(CONTROLLER)], 1))
            wait_until(self._last_came_back, what="the last packet-in", interval=0.001)
            for number, counters in self._counters().items():
                for _ in range(counters.tx_packets - self._read[number]):
                    wire = self._wires[number]
                    self._out[number, wire.read(int.from_bytes(wire.read(2))), None] += 1
                self._read[number] = counters.tx_packets
        return self._out

    def _all_taken_in(self):
        return all(counters.rx_packets == self._sent[port] for port, counters in self._counters().items())

    def _last_came_back(self):
        self._exchange(b"")
        return self._out.pop((CONTROLLER, _LAST, 2**64 - 1), None)

    def _counters(self):
        replies = self._exchange(codec.COUNTERS_REQUEST)
        [body] = [body for kind, _, body in replies if kind == ofp.OFPT_MULTIPART_REPLY]
        return dict(codec.read_counters(body[8:]))

    def _exchange(self, messages):
        self._control.send(messages + codec.message(ofp.OFPT_BARRIER_REQUEST))
        replies = []
        while True:
            _, kind, length, xid = struct.unpack("!BBHI", self._control.read(8))
            body = self._control.read(length - 8)
            if kind == ofp.OFPT_BARRIER_REPLY:
                return replies
            if kind == ofp.OFPT_PACKET_IN:
                _, cookie, frame = codec.read_packet_in(body)
                self._out[CONTROLLER, frame, cookie] += 1
            elif kind == ofp.OFPT_ECHO_REQUEST:
                self._control.send(codec.numbered([codec.message(ofp.OFPT_ECHO_REPLY, body)], xid))
            elif kind not in (ofp.OFPT_FLOW_REMOVED, ofp.OFPT_PORT_STATUS):
                replies.append((kind, xid, body))


class _Stream:
    def __init__(self, path):
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(30)
        self._socket.connect(str(path))
        self._reader = self._socket.makefile("rb")
        self.send, self.read = self._socket.sendall, self._reader.read

    def close(self):
        self._reader.close()
        self._socket.close()
