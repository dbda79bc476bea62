"""Envelopes to bytes and back. Bodies are encoded once, and spliced in as they are."""

import zlib
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import from_json, to_json

from disco_agents.messenger.driver import BusError
from disco_agents.schemas.bus import Envelope
from disco_agents.schemas.paths import Record

M = TypeVar("M", bound=BaseModel)

MAX_MESSAGE = 8 * 2**20
"""On the wire, and also after decompression."""
MAX_BODY = MAX_MESSAGE - 2**16
"""Leaves room for whatever the messenger wraps around a body."""
_NESTING_MARGIN = 10
_SHALLOW = 100
_COMPRESS_FROM = 1024
_ZLIB_HEADER = b"\x78"


class MalformedError(ValueError):
    """What arrived is not what it should be. The text never quotes it."""


def dump(body: BaseModel) -> bytes:
    # The defaults of our own records are part of the contract. A plug-in's may differ between areas.
    encoded = body.__pydantic_serializer__.to_json(
        body, by_alias=True, exclude_defaults=isinstance(body, Record)
    )
    if len(encoded) > MAX_BODY:
        raise BusError(f"a {type(body).__name__} of {len(encoded)} bytes exceeds {MAX_BODY}. Split it")
    # A value that receivers cannot parse would block the whole stream of records that holds it.
    if encoded.count(b"{") + encoded.count(b"[") > _SHALLOW:
        try:
            from_json(b"[" * _NESTING_MARGIN + encoded + b"]" * _NESTING_MARGIN)
        except ValueError:
            raise BusError(f"a {type(body).__name__} is nested too deeply. Flatten it") from None
    return encoded


def splice(fields: dict[str, Any], name: str, encoded: bytes) -> bytes:
    """The JSON object `fields`, with one more field whose value is JSON already."""
    return b'%b,"%b":%b}' % (to_json(fields)[:-1], name.encode(), encoded)


def parse(model: type[M], body: Any) -> M:
    """Validates a decoded body by the rules for JSON, which a strict model depends on."""
    return parse_json(model, to_json(body))


def parse_json(model: type[M], encoded: bytes) -> M:
    try:
        # Not `model_validate_json`, whose options cost half as much as reading a host does.
        parsed: M = model.__pydantic_validator__.validate_json(encoded)
        return parsed
    except ValidationError as error:
        raise _malformed(model, error) from None


def body_of(envelope: Envelope, model: type[M]) -> M:
    """Quicker than `parse`, for the messenger's own models, none of which is strict."""
    try:
        return model.model_validate(envelope.body)
    except ValidationError as error:
        raise _malformed(model, error) from None


def _malformed(model: type[BaseModel], error: ValidationError) -> MalformedError:
    first = error.errors(include_url=False, include_input=False)[0]
    place = ".".join(map(str, first["loc"]))[:100]
    return MalformedError(f"not a valid {model.__name__}: {place!r}: {first['type']}")


def compress(raw: bytes) -> bytes:
    return raw if len(raw) < _COMPRESS_FROM else min(raw, zlib.compress(raw, 1), key=len)


def decode(raw: bytes) -> Envelope:
    return parse_json(Envelope, as_json(raw))


def as_json(raw: bytes) -> bytes:
    if len(raw) > MAX_MESSAGE:
        raise MalformedError(f"larger than {MAX_MESSAGE} bytes")
    return _expand(raw) if raw.startswith(_ZLIB_HEADER) else raw


def _expand(raw: bytes) -> bytes:
    stream = zlib.decompressobj()
    try:
        expanded = stream.decompress(raw, MAX_MESSAGE)
    except zlib.error:
        raise MalformedError("neither JSON nor zlib") from None
    if not stream.eof:
        raise MalformedError(f"cut short, or expands to more than {MAX_MESSAGE} bytes")
    return expanded


def describe(topic: str, raw: bytes) -> dict[str, Any]:
    """Whatever was heard on a broker, fit for `json.dumps`. `via` names the link that carried it."""
    try:
        envelope = decode(raw)
    except MalformedError as error:
        return {"topic": topic, "bytes": len(raw), "error": str(error)}
    via = {} if topic == envelope.topic else {"via": topic}
    members = from_json(
        envelope.model_dump_json(exclude_defaults=True)
    )  # NaN, which is no JSON, becomes null.
    return {"topic": envelope.topic, "bytes": len(raw), **via, **members}
