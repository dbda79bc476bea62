import pytest
from pamqp import commands, frame
from pamqp.body import ContentBody
from pamqp.header import ContentHeader

from disco_agents.drivers.rabbitmq_connection import EXCHANGE, publish_frames


@pytest.mark.parametrize("topic", ["", "a.b", "é" * 127 + "x"], ids=["empty", "short", "longest"])
@pytest.mark.parametrize("pieces", [[], [b"1"], [b"1234"], [b"1234", b"\xce\0ab", b"5"]])
def test_a_message_is_packed_as_the_library_would(topic, pieces):
    body = b"".join(pieces)
    frames = [
        commands.Basic.Publish(exchange=EXCHANGE, routing_key=topic),
        ContentHeader(body_size=len(body)),
    ]
    expected = b"".join(frame.marshal(each, 300) for each in [*frames, *map(ContentBody, pieces)])
    assert publish_frames(300, topic, body, 4) == expected
