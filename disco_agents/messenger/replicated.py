"""A plug-in's records, which reach every area in which it runs, whatever the tiers."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Generic, Self, TypeVar, cast, overload

from pydantic import BaseModel

from disco_agents.messenger import wire
from disco_agents.messenger.access import Refused
from disco_agents.messenger.driver import BusError, topic_word
from disco_agents.messenger.records import Changes, Owned
from disco_agents.messenger.stream import encode_record

if TYPE_CHECKING:
    from disco_agents.messenger.agent import AgentContext

M = TypeVar("M", bound=BaseModel)


class Replicated(Generic[M]):
    """Declares records, as a class attribute of an agent. On the instance it is a `RecordSet`.

    An area's own `durable` records are also kept in its store, and come back with the agent.
    """

    def __init__(self, model: type[M], *, durable: bool = False) -> None:
        if not (isinstance(model, type) and issubclass(model, BaseModel)):
            raise TypeError("Replicated needs a pydantic model, as in Replicated(Note)")
        self.model, self.durable, self.kind = model, durable, ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.kind = name

    @overload
    def __get__(self, agent: None, owner: type) -> Self: ...

    @overload
    def __get__(self, agent: object, owner: type) -> "RecordSet[M]": ...

    def __get__(self, agent: object, owner: type) -> "Self | RecordSet[M]":
        return self if agent is None else cast("RecordSet[M]", vars(agent)[self.kind])


class RecordSet(Generic[M]):
    """Each area writes its own records, and reads those of all."""

    def __init__(self, declared: Replicated[M], context: "AgentContext") -> None:
        self._declared, self._context, self._area = declared, context, context.config.area
        self._scope = f"agent.{topic_word(context.worker.name)}"
        self._name = f"{self._scope}/{declared.kind}"
        self._values: dict[tuple[str, str], M] = {}
        self._listeners: list[Callable[[Changes[M]], None]] = []
        inherited = self._inherited()
        context.record_sets[self._name] = self
        context.worker.on_release(self._withdraw)
        self._take({(self._area, key): value for key, value in inherited.items()})
        if inherited or context.messenger.records.owns(self._scope):
            self._owned().replace(inherited)
        follow = context.messenger.records.follow
        context.worker.on_release(follow(declared.kind, self._scope, declared.model, self._take))
        if declared.durable:
            context.worker.on_release(context.network.store.listen_to_merges(self._merged))

    def put(self, key: str, value: M) -> None:
        if not isinstance(value, model := self._declared.model):
            raise TypeError(f"the records `{self._declared.kind}` hold {model.__name__} values")
        # A copy, so that this area sees what the others will, also if the caller alters its value.
        self._write(key, wire.parse_json(model, encode_record(key, value)))

    def delete(self, key: str) -> None:
        if (self._area, key) in self._values:
            self._write(key, None)

    def mine(self) -> dict[str, M]:
        """This area's, by key."""
        return {key: value for (area, key), value in self._values.items() if area == self._area}

    def all(self) -> dict[tuple[str, str], M]:
        """By area and key."""
        return dict(self._values)

    def _listen(self, listener: Callable[[Changes[M]], None]) -> None:
        self._listeners.append(listener)
        listener(dict(self._values))

    def _owned(self) -> Owned:
        """Made at the first write: on a shared broker every follower exchanges keep-alives with an owner."""
        return self._context.messenger.records.own(self._declared.kind, self._scope)

    def _inherited(self) -> dict[str, M]:
        """From the store, or from before a reload. What the model no longer accepts is left out."""
        if self._declared.durable:
            entries = self._context.network.store.items()
            encoded = {key: text.encode() for kind, key, text in entries if kind == self._name}
        else:
            before = self._context.record_sets.get(self._name)
            encoded = {key: wire.dump(value) for key, value in before.mine().items()} if before else {}
        values = {}
        for key, text in encoded.items():
            with suppress(wire.MalformedError):
                values[key] = wire.parse_json(self._declared.model, text)
        return values

    def _write(self, key: str, value: M | None) -> None:
        if self._context.worker.closed:
            return
        if self._declared.durable:  # Also an equal value, which another instance may have changed.
            try:
                text = None if value is None else wire.dump(value).decode()
                self._context.network.store.write({(self._name, key): text})
            except OSError as error:
                raise Refused(str(error)) from error
        self._publish(key, value)

    def _merged(self, kind: str, key: str, text: str | None) -> None:
        if kind == self._name and self._context.record_sets.get(kind) is self:
            with suppress(wire.MalformedError, BusError):
                value = None if text is None else wire.parse_json(self._declared.model, text.encode())
                self._publish(key, value)

    def _publish(self, key: str, value: M | None) -> None:
        if self._values.get((self._area, key)) == value:
            return
        if value is None:
            self._owned().delete(key)
        else:
            self._owned().put(key, value)
        self._take({(self._area, key): value})

    def _take(self, changes: Changes[M]) -> None:
        for place, value in changes.items():
            if value is None:
                self._values.pop(place, None)
            else:
                self._values[place] = value
        for listener in self._listeners:
            listener(changes)

    def _withdraw(self) -> None:
        record_sets, records = self._context.record_sets, self._context.messenger.records
        if record_sets.get(self._name) is self:
            del record_sets[self._name]
            if records.owns(self._scope):
                self._owned().replace({})
            if not any(name.startswith(f"{self._scope}/") for name in record_sets):
                records.disown(self._scope)
