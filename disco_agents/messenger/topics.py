"""Topics are words joined by dots. In a pattern `*` is one word and `#` any number of them."""

import re
from functools import lru_cache

from disco_agents.messenger.driver import BusError, topic_word

GENERAL = "general"
_LONGEST = 200
_WORD = re.compile(r"[^\s.*#]+")
_WILDCARDS = {"*": r"\.[^.#]*", "#": r"(?:\.[^.]*)*"}


def matches(pattern: str, topic: str) -> bool:
    return _compiled(pattern).fullmatch("." + topic) is not None


def covers(rule: str, pattern: str) -> bool:
    """Whether `rule` matches every topic that `pattern` does. A rule's `*` does not match the word `#`."""
    return matches(rule, pattern)


@lru_cache(maxsize=4096)
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile("".join(_WILDCARDS.get(word) or re.escape("." + word) for word in pattern.split(".")))


def check_topic(topic: str, *, wildcards: bool = False) -> None:
    words = (word for word in topic.split(".") if not (wildcards and word in _WILDCARDS))
    if not all(map(_WORD.fullmatch, words)) or len(topic.encode()) > _LONGEST:
        raise BusError(
            f"{topic!r} is not a valid topic. Join words by single dots, in at most {_LONGEST} bytes "
            "without spaces; `*` and `#` are whole words, for subscriptions only"
        )


def direct_topic(receiver: str, kind: str, sender: str) -> str:
    return f"{topic_word(receiver)}.{kind}.{topic_word(sender)}"


def area_of(word: str) -> str:
    """The reverse of `topic_word`."""
    return word.replace(":", ".")
