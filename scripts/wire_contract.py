"""Writes the bus's JSON Schema and AsyncAPI documents. Usage: wire_contract.py DIRECTORY

Agents declare some things only as they start, so this runs a small network and notes what they declare.
"""

import ast
import inspect
import itertools
import json
import re
import sys
import textwrap
import typing
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from disco_agents.messenger.agent import members_of, triggers_of
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.plugins import built_in_agents, load_agent
from disco_agents.messenger.records import Records
from disco_agents.schemas import bus, instances
from disco_agents.testing import SimulatedNetwork

SCHEMA = "envelope.schema.json"
DIRECT, LINK = "{receiver}.{kind}.{sender}", "link.{receiver}.{sender}"
KINDS = {
    "keepalive": (bus.KeepAlive, [DIRECT]),
    "leave": (None, ["general.leave.{sender}"]),
    "request": (bus.Request, [DIRECT]),
    "reply": (bus.Reply, [DIRECT]),
    "records": (bus.Update, ["records.{scope}", DIRECT]),
    "digest": (bus.Digest, ["records.{scope}"]),
    "sync": (bus.Sync, ["sync.{scope}", DIRECT]),
    "presence": (instances.Presence, [DIRECT]),
    "store": (instances.StoreCopy, [DIRECT]),
    "topology": (bus.Adverts, []),
    "hello": (bus.Hello, []),
}
PARAMETERS = {
    "receiver": "An area's name, with colons for dots. It is also the envelope's `to`, with dots.",
    "sender": "The envelope's `area`, with colons for dots.",
    "kind": "The envelope's `kind`.",
    "scope": "`top`, `up.AREA`, `down.AREA`, or `agent.NAME` for a plug-in's records.",
}
INTRODUCTION = """\
What the nodes of a network tell each other. Every message is one JSON envelope. A reader skips members and \
kinds that it does not know, so versions can be mixed.

To take part on a shared broker: choose an area name of your own, bind a queue to `NAME.*.*`, and publish \
each envelope with its `topic` as the routing key. Choose `epoch` at your start: the time in nanoseconds as \
16 hexadecimal digits, then 8 random ones. Count `id` up; a message whose id came before is dropped.

A message may be lost. Repeat a request with the same `call` and a new `id`; it acts once. To read records, \
send a `sync` and apply the snapshot that comes back, then follow `records.SCOPE`.

With a broker for each area, the routing key is `link.RECEIVER.SENDER`, and a payload that starts with the \
byte 0x78 is compressed with zlib."""


@dataclass
class Declarations:
    messages: dict = field(default_factory=dict)
    requests: dict = field(default_factory=dict)
    records: dict = field(default_factory=dict)

    def add_request(self, name, handler):
        hints = typing.get_type_hints(handler)
        self.requests[name] = next(iter(hints.values())), hints["return"]


def discover():
    found = Declarations()
    for name in built_in_agents():
        for member in members_of(load_agent(name)).values():
            for trigger in triggers_of(member):
                if trigger.kind == "request":
                    found.add_request(trigger.name, member)
                elif trigger.kind == "message":
                    found.messages[trigger.name] = next(iter(typing.get_type_hints(member).values()))
    with (
        patch.object(Records, "follow", autospec=True, side_effect=Records.follow) as follow,
        patch.object(Messenger, "serve", autospec=True, side_effect=Messenger.serve) as serve,
    ):
        SimulatedNetwork(rooter=True).close()
    for _, kind, _, model, *_ in (call.args for call in follow.call_args_list):
        found.records[kind] = model
    for _, name, _, handler, *_ in (call.args for call in serve.call_args_list):
        if name not in found.requests:
            found.add_request(name, handler)
    return Declarations(*(dict(sorted(each.items())) for each in vars(found).values()))


class Generator(GenerateJsonSchema):
    """Draft 7, which AsyncAPI takes, with the fields' docstrings and names that no new model can change."""

    def get_defs_ref(self, core_mode_ref):
        ref = super().get_defs_ref(core_mode_ref)
        self._prioritized_defsref_choices[ref].insert(0, short_name(core_mode_ref[0].partition(":")[0]))
        return ref

    def field_title_should_be_set(self, schema):
        return False

    def tuple_schema(self, schema):
        result = super().tuple_schema(schema)
        if "prefixItems" in result:
            result["items"] = result.pop("prefixItems")
        return result

    def model_schema(self, schema):
        result = super().model_schema(schema)
        for model in reversed(schema["cls"].__mro__):
            if model.__module__.startswith("disco_agents."):
                body = ast.parse(textwrap.dedent(inspect.getsource(model))).body[0].body
                for member, after in itertools.pairwise(body):
                    if isinstance(member, ast.AnnAssign) and isinstance(after, ast.Expr):
                        result["properties"][member.target.id]["description"] = after.value.value
        return result


def short_name(dotted):
    return ".".join(dotted.split(".")[-2:])


def ref(model, document=""):
    return {"$ref": f"{document}#/definitions/{short_name(f'{model.__module__}.{model.__name__}')}"}


def having(**members):
    return {"type": "object", "properties": members}


def when(then, **members):
    return {"if": having(**members) | {"required": list(members)}, "then": then}


def json_schema(found):
    models = [bus.Envelope, *(model for model, _ in KINDS.values() if model)]
    models += [*found.messages.values(), *found.records.values(), *itertools.chain(*found.requests.values())]
    _, schema = models_json_schema(
        [(model, "validation") for model in dict.fromkeys(models)],
        ref_template="#/definitions/{model}",
        schema_generator=Generator,
    )
    definitions = schema["$defs"]
    definitions["bus.Request"]["allOf"] = [
        when(having(body=ref(model)), name={"const": name}) for name, (model, _) in found.requests.items()
    ]
    definitions["bus.Update"]["properties"]["records"]["properties"] = {
        kind: {"additionalProperties": {"anyOf": [ref(model), {"type": "null"}]}}
        for kind, model in found.records.items()
    }
    cases = [
        when(having(body=ref(model)), kind={"const": kind}) for kind, (model, _) in KINDS.items() if model
    ]
    for pattern, model in found.messages.items():
        words = ("[^.]+" if word in ("*", "{area}") else word for word in pattern.split("."))
        topic = {"pattern": "^" + r"\.".join(words) + "$"}
        cases.append(when(having(body=ref(model)), kind={"const": "message"}, topic=topic))
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A message on the disco-agents bus",
        "allOf": [ref(bus.Envelope), *cases],
        "definitions": definitions,
    }


def identifier(text):
    return "_".join(re.findall(r"\w+", text))


def asyncapi(found):
    messages, addresses = {}, {}

    def add(name, kind, body, places):
        payload = {"allOf": [ref(bus.Envelope, SCHEMA), having(kind={"const": kind}, body=body)]}
        messages[name] = {"name": name, "payload": payload}
        for address in (*places, LINK):
            addresses.setdefault(address, []).append(name)

    for kind, (model, places) in KINDS.items():
        add(kind, kind, ref(model, SCHEMA) if model else {"type": "object"}, places)
    for pattern, model in found.messages.items():
        address = pattern.replace("{area}", "{receiver}").replace("*", "{sender}")
        add(f"message.{identifier(address)}", "message", ref(model, SCHEMA), [address])
    for name, (question, answer) in found.requests.items():
        asking = [ref(bus.Request, SCHEMA), having(name={"const": name}, body=ref(question, SCHEMA))]
        answering = [ref(bus.Reply, SCHEMA), having(body={"anyOf": [ref(answer, SCHEMA), {"type": "null"}]})]
        add(f"request.{name}", "request", {"allOf": asking}, [DIRECT])
        add(f"reply.{name}", "reply", {"allOf": answering}, [DIRECT])

    def channel(address):
        return {"$ref": f"#/channels/{identifier(address)}"}

    def direct(name):
        return {
            "channel": channel(DIRECT),
            "messages": [{"$ref": f"{channel(DIRECT)['$ref']}/messages/{name}"}],
        }

    operations = {
        f"{action}_{identifier(address)}": {"action": action, "channel": channel(address)}
        for address in addresses
        for action in ("receive", "send")
    }
    for name in found.requests:
        reply = direct(f"reply.{name}")
        operations[f"answer_{identifier(name)}"] = {
            "action": "receive",
            **direct(f"request.{name}"),
            "reply": reply,
        }
    exchange = {"name": "disco", "type": "topic", "durable": True, "autoDelete": False}
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "The disco-agents bus", "version": str(bus.VERSION), "description": INTRODUCTION},
        "defaultContentType": "application/json",
        "servers": {"broker": {"host": "127.0.0.1:5672", "protocol": "amqp", "protocolVersion": "0.9.1"}},
        "channels": {
            identifier(address): {
                "address": address,
                "parameters": {
                    name: {"description": PARAMETERS[name]} for name in re.findall(r"{(\w+)}", address)
                },
                "messages": {name: {"$ref": f"#/components/messages/{name}"} for name in names},
                "bindings": {"amqp": {"is": "routingKey", "exchange": exchange}},
            }
            for address, names in addresses.items()
        },
        "operations": operations,
        "components": {"messages": messages},
    }


def documents():
    found = discover()
    return {SCHEMA: json_schema(found), "asyncapi.json": asyncapi(found)}


if __name__ == "__main__":
    for name, document in documents().items():
        Path(sys.argv[1], name).write_text(json.dumps(document, indent=1) + "\n")
