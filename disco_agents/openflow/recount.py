"""Changes the mark that a border switch puts on a host's frames, without opening a hole in the loop guard.

One switch checks the mark that a frame brings into the area, and another stamps the next. While only one of
the two has a new count, a frame could leave with a higher mark than it came with, and circle. So for that
time the exit disowns the stage: the frames that reach it from inside the area move on to the next one.
"""

from collections.abc import Iterable
from dataclasses import replace

from disco_agents.openflow.pipeline import ENDS_HERE, LABEL_MASK, STAGES, TAG_STAGE_SHIFT
from disco_agents.openflow.rules import Cause, Rule, cause_of, cookie, detail_of

_AFTER_ROUTES = 1 << 16


def route_cookie(marks: Iterable[int]) -> int:
    """Notes each stage's mark, where a successor can read it too. 0 where no other switch counts on one."""
    return cookie(
        Cause.ROUTE, sum(min(mark, LABEL_MASK) << TAG_STAGE_SHIFT * at for at, mark in enumerate(marks))
    )


def steps(present: Rule | None, wanted: Rule) -> list[Rule]:
    """The rules to write, each in its wave, to replace `present`. The last is `wanted`."""
    if not (present and cause_of(present.cookie) is cause_of(wanted.cookie) is Cause.ROUTE):
        return [wanted]
    falling = rising = 0
    for stage in STAGES:
        old, new = (
            detail_of(rule.cookie) >> TAG_STAGE_SHIFT * stage & LABEL_MASK for rule in (present, wanted)
        )
        if old and new and _owns(wanted, stage):
            if new > old or not _owns(present, stage):
                rising |= ENDS_HERE << stage
            elif new < old:
                falling |= ENDS_HERE << stage
    before = [_disowning(present, falling, wave=0)] if falling else []
    if rising:
        return [*before, _disowning(wanted, rising, wanted.wave), replace(wanted, wave=_AFTER_ROUTES)]
    return [*before, wanted]


def _owns(rule: Rule, stage: int) -> bool:
    return bool(rule.metadata and rule.metadata[0] & ENDS_HERE << stage)


def _disowning(rule: Rule, stages: int, wave: int) -> Rule:
    value, mask = rule.metadata or (0, 0)
    return replace(rule, metadata=(value & ~stages, mask), wave=wave)
