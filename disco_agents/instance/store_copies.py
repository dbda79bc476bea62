"""A store, or changes to it, as messages and back."""

from collections.abc import Iterator

from disco_agents.network.store_versions import OWN_KIND, UNVERSIONED, Contents, Entry
from disco_agents.schemas.instances import Place, StoreCopy

_PART_CHARACTERS = 2**18
_VERSION_CHARACTERS = 48
_MOST_SENDERS = 16


def split(contents: Contents, envelope: StoreCopy) -> Iterator[StoreCopy]:
    """At least one, and each small enough for a message. `envelope` has the fields that they share."""
    parts: list[dict[Place, Entry]] = [{}]
    size = 0
    for place, entry in sorted(contents.entries.items()):
        if place[0] != OWN_KIND:
            if size > _PART_CHARACTERS:
                parts.append({})
                size = 0
            parts[-1][place] = entry
            size += len(place[0]) + len(place[1]) + len(entry.text or "") + _VERSION_CHARACTERS
    for number, part in enumerate(parts):
        yield envelope.model_copy(
            update={
                "entries": [(*place, entry.text) for place, entry in part.items()],
                "versions": [entry.version for entry in part.values()],
                "seen": {} if number else contents.seen,
                "part": number,
                "parts": len(parts),
            }
        )


class Assembler:
    """A version vector vouches for all entries, so no part counts before the last has come."""

    def __init__(self) -> None:
        self._pending: dict[int, tuple[object, dict[int, StoreCopy]]] = {}

    def add(self, copy: StoreCopy) -> Contents | None:
        batch = copy.batch, copy.since, copy.parts
        known, parts = self._pending.pop(copy.life, (batch, {}))
        parts = parts if known == batch else {}
        if copy.part >= copy.parts:
            return None
        parts[copy.part] = copy
        if len(parts) < copy.parts:
            self._pending[copy.life] = batch, parts
            if len(self._pending) > _MOST_SENDERS:
                del self._pending[next(iter(self._pending))]
            return None
        entries = {
            (kind, key): Entry(text, version)
            for part in parts.values()
            for (kind, key, text), version in zip(part.entries, part.versions or (), strict=True)
            if kind != OWN_KIND and (text is None or (version is None) == (kind in UNVERSIONED))
        }
        return Contents(entries, parts[0].seen)
