"""Messages that no node of this release would send: damaged ones, and those of a later release."""

import asyncio
import copy
import json
import zlib

from hypothesis import given, settings
from hypothesis import strategies as st

from disco_agents.messenger import wire
from tests.bus.rig import Note, Rig, both, envelope, until, virtual

EPOCH = "0" * 24
ADVERT = {
    "area": "z",
    "epoch": EPOCH,
    "seq": 1,
    "links": {"b": {"latency_ms": 1, "weak": False}},
    "silent": 0,
}
UPDATE = {"scope": "top", "seq": 1, "snapshot": True, "closed": False, "part": 0, "parts": 1}
BODIES = [
    ("keepalive", {"instance": "i", "ancestors": ["b"], "wanted": True, "ask": True, "topology": ""}),
    ("topology", {"adverts": [ADVERT, ADVERT | {"area": "y"}]}),
    ("records", UPDATE | {"records": {"note": {"k": {"text": "1"}}}}),
    ("records", UPDATE | {"seq": 2, "snapshot": False, "records": {"note": {"k": None, "l": {}}}}),
    ("records", UPDATE | {"seq": 3, "parts": 2, "records": {"other": {"k": 1}}}),
    ("records", UPDATE | {"seq": 4, "closed": True}),
    ("digest", {"scope": "top", "seq": 2}),
    ("sync", {"scope": "top", "have": {"b": {"epoch": EPOCH, "seq": 0, "silent": 0}}}),
    ("request", {"call": 0, "name": "echo", "timeout": 1, "body": {"text": "1"}}),
    ("reply", {"caller": "0" * 8, "call": 0, "error": None, "busy": False, "body": {}}),
    ("message", {"text": "1"}),
    ("hello", {"host": "127.0.0.1", "port": 5672, "signature": "0" * 64}),
    ("leave", {}),
]
ODD = [None, True, 0, 1, 2, -1, 2**62, 2**64, 1e308, float("inf"), float("nan"), "", "b", "y", "top", "up.b"]
ODD += ["down.b", "f" * 24, "e" * 24, "é\0\n", "x" * 300, "\ud800", [], ["b"], {}, {"b": {}}, {"k": None}]
ODD += [json.loads("[" * depth + "]" * depth) for depth in (193, 196, 199)]


def places(value):
    for key in (
        list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    ):
        yield value, key
        if value[key] not in ODD[-3:]:
            yield from places(value[key])


def damaged(number, which, changes):
    """One of BODIES in an envelope, with some of its members replaced."""
    kind, body = BODIES[which % len(BODIES)]
    message = json.loads(envelope(id=number, kind=kind, to="b", periodic=False, body=body))
    for place, odd in changes:
        options = list(places(message))
        holder, key = options[place % len(options)]
        holder[key] = copy.deepcopy(ODD[odd % len(ODD)])
    return json.dumps(message).encode()


async def echo(note):
    return note


async def survives(federated, messages):
    """Area b gets them from a stranger, and goes on working with area a."""
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
    rig = Rig(federated)
    a, b = await rig.line("a", "b")
    notes = b.mirror()
    b.records.own("note", "top").put("y", Note())
    b.serve("echo", Note, echo)
    b.listen("#")
    for raw in messages:
        json.dumps(wire.describe("any", raw), allow_nan=False)
        b.driver.send("link.b.z" if federated else "b.odd.z", raw)
        await asyncio.sleep(0.01)
    a.records.own("note", "top").put("x", Note())
    await asyncio.sleep(2.1)
    assert not errors and not b.counters["bus_callback_errors"]
    assert ("a", "x") in notes and b.alive("a")


@both
@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 99), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99)), max_size=2)
        ),
        min_size=15,
    )
)
@virtual
async def test_damaged_messages_do_not_stop_a_node(federated, plans):
    await survives(federated, [damaged(number, *plan) for number, plan in enumerate(plans)])


@both
@virtual
async def test_every_body_may_gain_members(federated):
    _, b = await Rig(federated).line("a", "b")
    notes, heard = b.mirror(), b.listen("#")
    for number, (kind, body) in enumerate(BODIES):
        raw = envelope(id=number, kind=kind, to="b", body=body | {"later": [1]}, later={})
        b.driver.send("link.b.z" if federated else "b.odd.z", raw)
    await until(lambda: heard)
    assert notes.calls[0] == {("z", "k"): "1"} and not b.counters["bus_malformed"]


@virtual
async def test_a_relay_passes_on_kinds_and_members_that_it_does_not_know():
    rig = Rig(federated=True)
    a, b = await rig.line("a", "b")
    passed, send = [], b.driver.send
    b.driver.send = lambda topic, raw: (passed.append((topic, wire.as_json(raw))), send(topic, raw))
    later = envelope(id=1, kind="later", to="a", later=1)
    advert = ADVERT | {"later": 1, "links": {"b": {"later": 2}}}
    send("link.b.z", zlib.compress(later))
    send("link.b.z", envelope(id=2, kind="topology", to="b", body={"adverts": [advert]}))
    await until(lambda: a.counters["bus_unknown_kinds"])
    assert ("link.a.b", later) in passed
    [[relayed]] = [json.loads(raw)["body"]["adverts"] for _, raw in passed if b'"adverts"' in raw]
    assert (relayed["later"], relayed["links"]) == (1, advert["links"])
