"""A minimal os-ken learning switch, as a peer: `python learning_switch.py PORT`.

It installs a rule for each pair of addresses on each switch, as os-ken's own example does. Unlike that, it
parses no frame and logs nothing, so it is faster. It waits for no confirmation.
"""

import sys
from collections import defaultdict
from typing import Any

from os_ken.lib import hub

if hasattr(hub, "patch"):  # os-ken 3 runs on eventlet.
    hub.patch(thread=False)

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import handler, ofp_event, ofp_handler
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def add_rule(datapath: Any, priority: int, match: Any, actions: list[Any]) -> None:
    instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
    datapath.send_msg(parser.OFPFlowMod(datapath, priority=priority, match=match, instructions=instructions))


class LearningSwitch(OSKenApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._ports: dict[int, dict[bytes, int]] = defaultdict(dict)

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)  # type: ignore[untyped-decorator]
    def connected(self, event: Any) -> None:
        punt = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)
        add_rule(event.msg.datapath, 0, parser.OFPMatch(), [punt])

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def received(self, event: Any) -> None:
        datapath, frame, in_port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        ports, destination, source = self._ports[datapath.id], frame[:6], frame[6:12]
        ports[source] = in_port
        actions = [parser.OFPActionOutput(ports.get(destination, ofp.OFPP_FLOOD))]
        if destination in ports:
            match = parser.OFPMatch(in_port=in_port, eth_dst=destination.hex(":"), eth_src=source.hex(":"))
            add_rule(datapath, 1, match, actions)
        datapath.send_msg(parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, in_port, actions, frame))


if __name__ == "__main__":
    cfg.CONF(["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", sys.argv[1]])
    manager = AppManager.get_instance()
    manager.instantiate(LearningSwitch).start()
    hub.joinall([manager.instantiate(ofp_handler.OFPHandler).start()])
