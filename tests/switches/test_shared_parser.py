"""os-ken has one OpenFlow 1.3 parser for all applications, and ours stands in front of it."""

from os_ken.lib.packet.openflow import openflow
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto.ofproto_v1_3_parser import OFPEchoRequest

from disco_agents.app import DiscoApp
from disco_agents.openflow import codec
from disco_agents.schemas.config import Config


def test_another_application_can_parse_a_message_that_came_on_no_connection(monkeypatch):
    app = DiscoApp(disco_config=Config(area="a", secret="a secret for this test"))
    monkeypatch.setitem(ofproto_parser._MSG_PARSERS, ofp.OFP_VERSION, app._parse)
    parsed, _, _ = openflow.parser(codec.ECHO_REQUEST)
    assert isinstance(parsed.msg, OFPEchoRequest)
