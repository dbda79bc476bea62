"""The documents in schemas/ are up to date, true, and enough to talk to a node."""

import asyncio
import itertools
import json
import runpy
import secrets
import time
from dataclasses import replace

import aio_pika
import pytest
from jsonschema import Draft7Validator
from referencing import Registry, Resource

from disco_agents.messenger.wire import as_json
from disco_agents.node import Node
from disco_agents.schemas.config import Config
from disco_agents.sim.simulation import Simulation
from tests.authoring.conftest import ROOT
from tests.sim.support import network, simulated

DOCUMENTS = {path.name: json.loads(path.read_text()) for path in (ROOT / "schemas").glob("*.json")}
API, SCHEMA = DOCUMENTS["asyncapi.json"], DOCUMENTS["envelope.schema.json"]
REGISTRY = Registry().with_resource("envelope.schema.json", Resource.from_contents(SCHEMA))


def validate(envelope, message):
    Draft7Validator(SCHEMA).validate(envelope)
    Draft7Validator(API["components"]["messages"][message]["payload"], registry=REGISTRY).validate(envelope)


def test_the_documents_are_up_to_date():
    generated = json.loads(json.dumps(runpy.run_path(ROOT / "scripts/wire_contract.py")["documents"]()))
    up_to_date = generated == DOCUMENTS
    assert up_to_date, "the bus's models changed. Run: make schemas"
    Draft7Validator.check_schema(SCHEMA)


def test_only_a_reservations_terms_refuse_unknown_members():
    closed = [
        name for name, model in SCHEMA["definitions"].items() if model.get("additionalProperties") is False
    ]
    assert closed == ["reservations.ReservationChange", "reservations.ReservationRequest"]


@simulated
async def test_what_nodes_send_is_what_the_documents_say():
    topology = network({"a": "A", "b": "B"}, "AB", {"a": "root", "b": "root"})
    topology = replace(topology, areas=(replace(topology.areas[0], instances=2), *topology.areas[1:]))
    topology = replace(topology, links=(replace(topology.links[0], rate=10**8),))
    sim, seen = Simulation(topology, federation=True), {}
    publish = sim.bus._publish

    def note(sender, broker, topic, raw):
        envelope = json.loads(as_json(raw))
        seen[envelope["kind"], json.dumps(envelope["body"])] = envelope
        publish(sender, broker, topic, raw)

    sim.bus._publish = note
    async with sim:
        ends = sim.hosts["hA"].mac, sim.hosts["hB"].mac
        await sim.nodes["a"].agents.get("trace").node.reserve(*ends, "1M")
        await sim.nodes["a"].report.trace(*ends)
        await sim.stop_node("b")
    validator, messages = Draft7Validator(SCHEMA), API["components"]["messages"]
    for envelope in seen.values():
        validator.validate(envelope)
        assert envelope["kind"] != "request" or f"request.{envelope['body']['name']}" in messages
    assert {kind for kind, _ in seen} == {name.partition(".")[0] for name in messages}

    update = next(each for each in seen.values() if each["kind"] == "records")
    update["body"]["records"] = {"host": {"key": {"mac": "not one"}}}
    assert not validator.is_valid(update)


@pytest.mark.real
async def test_a_plain_client_talks_to_a_node_from_the_documents_alone(broker_url):
    node = Node(Config.model_validate({"area": "eu.west", "secret": "s", "messenger": {"url": broker_url}}))
    direct = API["channels"]["receiver_kind_sender"]
    place = direct["bindings"]["amqp"]["exchange"]
    epoch, ids, inbox = f"{time.time_ns():016x}{secrets.token_hex(4)}", itertools.count(), asyncio.Queue()

    async def ask(message, body, answer):
        """Like a newer version, it adds members that the node does not know."""
        kind = message.partition(".")[0]
        topic = direct["address"].format(receiver="eu:west", kind=kind, sender="plain")
        head = {"v": 1, "area": "plain", "epoch": epoch, "kind": kind, "topic": topic, "to": "eu.west"}
        async with asyncio.timeout(30):
            while True:
                envelope = head | {"id": next(ids), "body": body | {"newer": 1}, "newer": {}}
                validate(envelope, message)
                await exchange.publish(aio_pika.Message(json.dumps(envelope).encode()), topic)
                await asyncio.sleep(0.1)
                while not inbox.empty():
                    heard = json.loads(inbox.get_nowait().body)
                    if heard["kind"] == answer.partition(".")[0]:
                        validate(heard, answer)
                        return heard["body"]

    await node.start()
    try:
        async with await aio_pika.connect(broker_url) as connection:
            channel = await connection.channel()
            exchange = await channel.declare_exchange(place["name"], place["type"], durable=place["durable"])
            queue = await channel.declare_queue(exclusive=True)
            await queue.bind(exchange, direct["address"].format(receiver="plain", kind="*", sender="*"))
            await queue.consume(inbox.put, no_ack=True)

            alive = await ask("keepalive", {"instance": "one", "ask": True}, "keepalive")
            assert alive["instance"] == node.config.instance
            snapshot = await ask("sync", {"scope": "top"}, "records")
            assert snapshot["snapshot"] and "summary" in snapshot["records"]
            request = {"call": 7, "name": "reservation.list", "timeout": 5, "body": {"after": "", "newer": 1}}
            reply = await ask("request.reservation.list", request, "reply.reservation.list")
            assert (reply["call"], reply["caller"], reply["body"]["reservations"]) == (7, epoch[16:], [])
            assert node.counters["bus_malformed"] == 0
    finally:
        await node.stop()
