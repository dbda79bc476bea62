"""os-ken's parsers end on any message, and give what they gave before on a legal one."""

import random
import struct
import sys
from contextlib import suppress
from pathlib import Path

import os_ken
import pytest
from os_ken.ofproto import ofproto_parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc, _versions

from disco_agents.openflow import bounded_parser
from disco_agents.openflow.handshakes import offered_versions
from tests.switches.scripted import FLOW_MOD, FLOWS, HELLO, MULTIPART, message, port_match

SAMPLES = sorted((Path(os_ken.__file__).parent / "tests/packet_data").glob("of1*/*.packet"))
NOTHING = bytes(8)
"""An element, action, instruction, property or band whose length is 0."""
APPLY, VENDOR_ACTION = struct.pack("!HH4x", 4, 24), struct.pack("!HH12x", 0xFFFF, 0)


def reply(what, body):
    return message(MULTIPART + 1, 7, struct.pack("!HH4x", what, 0) + body)


def flow(program, length=None):
    return struct.pack("!H46x", 64 + len(program) if length is None else length) + port_match(1) + program


def table(properties):
    return struct.pack("!H62x", 64 + len(properties)) + properties


ENDLESS = {
    "hello element": message(HELLO, 0, NOTHING),
    "flow entry": reply(FLOWS, flow(b"", length=0)),
    "instruction": reply(FLOWS, flow(struct.pack("!HH4x", 4, 0))),
    "action": reply(FLOWS, flow(APPLY + VENDOR_ACTION)),
    "instruction of a flow change": message(FLOW_MOD, 0, bytes(40) + port_match(1) + NOTHING),
    "group counters": reply(6, bytes(40)),
    "group": reply(7, bytes(8)),
    "bucket": reply(7, struct.pack("!H6x", 24) + bytes(16)),
    "meter counters": reply(9, bytes(40)),
    "meter": reply(10, bytes(8)),
    "instruction id": reply(12, table(struct.pack("!HHHH", 0, 8, 1, 0))),
    "queue": message(23, 0, bytes(24)),
    "queue property": message(23, 0, bytes(8) + struct.pack("!8xH6x", 32) + bytes(16)),
}


def parse(data, parser=bounded_parser.parse):
    datapath = ProtocolDesc.__new__(ProtocolDesc)
    datapath.ofproto, datapath.ofproto_parser = _versions[data[0]]
    return parser(datapath, *ofproto_parser.header(data), bytearray(data))


def plainly(datapath, *arguments):
    return datapath.ofproto_parser.msg_parser(datapath, *arguments)


@pytest.mark.parametrize("part", ENDLESS)
def test_a_length_of_zero_ends_the_parser(part):
    with pytest.raises(bounded_parser.Endless):
        parse(ENDLESS[part])
    assert sys.getprofile() is None


def test_legal_messages_are_parsed_as_without_the_bound():
    next_tables = struct.pack("!HH", 2, 256) + bytes(252)
    densest = [reply(12, table(next_tables * 20)), reply(FLOWS, flow(b"") * 100)]
    assert len(SAMPLES) > 100
    for data in [*densest, *(path.read_bytes() for path in SAMPLES)]:
        try:
            expected = str(parse(data, plainly))
        except Exception:  # Some of the samples are cut short, or are a controller's messages.
            assert data not in densest
            continue
        assert str(parse(data)) == expected


def test_no_damaged_message_keeps_a_parser_going(monkeypatch):
    """A parser that escaped the bound would never return."""
    monkeypatch.setattr(ofproto_parser, "_MSG_PARSERS", {})
    bounded_parser.install(bounded_parser.parse)  # For messages inside messages.
    rng, stopped = random.Random(1), 0
    samples = [data for path in SAMPLES if 16 <= len(data := path.read_bytes()) <= 600]
    for _ in range(4000):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(8, len(data) - 1, 2)
            data[at : at + 2] = rng.choice((0, 0, 0, 1, 4, 0xFFFF)).to_bytes(2)
        with suppress(ValueError):
            offered_versions(bytes(data))
        try:
            parse(data)
        except bounded_parser.Endless:
            stopped += 1
        except Exception:
            pass
    assert stopped > 50
