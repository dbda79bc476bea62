"""The versions of a store's entries, and the rule by which two stores merge. No clock takes part.

A process writes under a *term* of its own, which sorts after all that it has seen, and counts its writes.
A store's version vector, `seen`, has the highest count of each term that has reached it. So an entry that a
store has seen and no longer holds was deleted, also once the tombstone has been dropped.
"""

import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from disco_agents.schemas.instances import Place, Version

OWN_KIND = "instance"
"""Concerns one instance, and is not copied."""
LEG_KIND = "reservation leg"
"""The owners book these again, so the leader's simply replace its standbys'."""
UNVERSIONED = (OWN_KIND, LEG_KIND)
MOST_TOMBSTONES = 4096
MOST_TERMS = 256

_INHERITED = f"{0:016x}"
"""How the terms begin of entries that were written without versions. These have no order among them."""
AFTER_INHERITED: Version = (_INHERITED + "f" * 8, 0)


class Entry(NamedTuple):
    """With a version and no text it is a tombstone."""

    text: str | None
    version: Version | None


ABSENT = Entry(None, None)


@dataclass
class Contents:
    """All that a store holds, or a change to it, in which ABSENT removes an entry."""

    entries: dict[Place, Entry] = field(default_factory=dict)
    seen: dict[str, int] = field(default_factory=dict)
    area: str = ""
    replicas: str = "{}"
    """What the instance remembers of the others, as JSON."""


def new_term(seen: Iterable[str], generation: int | None) -> str:
    """A term's number is that of its leader's generation, which here does not wrap, and 16 bits of serial."""
    number = _highest(seen) + 1
    if generation is not None:
        ahead = ((generation >> 32) + 2**31 - (number >> 16)) % 2**32
        if ahead and (ahead < 2**31 or not number >> 16):
            number = (number >> 16) + ahead << 16
    return f"{number:016x}{random.getrandbits(31):08x}"


def last_generation(seen: Iterable[str]) -> int | None:
    """Of the latest leader that has changed the store."""
    number = _highest(seen) >> 16
    return number % 2**32 - 2**31 << 32 if number else None


def just_after(seen: Mapping[str, int]) -> Version:
    """Later than all that has been seen, and earlier than whatever any leader has done since."""
    if not (number := _highest(seen)):
        return new_term(seen, None), 1
    count = max(count for term, count in seen.items() if _highest([term]) == number)
    return f"{int(max(seen), 16) + random.randint(1, 2**16):024x}", count


def inherited_term() -> str:
    return f"{_INHERITED}{random.getrandbits(31):08x}"


def joined(seen: Mapping[str, int], other: Mapping[str, int]) -> dict[str, int]:
    newest = sorted({*seen, *other})[-MOST_TERMS:]
    return {term: max(seen.get(term, 0), other.get(term, 0)) for term in newest}


def merged(ours: Contents, theirs: Contents, we_lead: bool) -> dict[Place, Entry]:
    """What changes in `ours`. Both are whole stores. Where versions do not decide, the leader's counts."""
    changes = {}
    for place in sorted(ours.entries.keys() | theirs.entries.keys()):
        own, other = ours.entries.get(place, ABSENT), theirs.entries.get(place, ABSENT)
        if own == other or place[0] == OWN_KIND:
            continue
        if own.version and not other.version:
            yields = own.text is not None and _covers(theirs.seen, own.version)
        elif other.version and not own.version:
            yields = not _covers(ours.seen, other.version)
        else:
            yields = (_rank(other), not we_lead) > (_rank(own), we_lead)
        if yields:
            changes[place] = other
    return changes


def _covers(seen: Mapping[str, int], version: Version) -> bool:
    return version[1] <= seen.get(version[0], 0)


def _highest(terms: Iterable[str]) -> int:
    return int(max(terms, default=_INHERITED)[:16], 16)


def _rank(entry: Entry) -> tuple[int, int, str]:
    term, count = entry.version or AFTER_INHERITED
    return (number, count, term) if (number := _highest([term])) else (0, 0, "")
