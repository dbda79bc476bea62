"""Hearing that works in one direction only is reported, whatever the driver."""

import asyncio

from tests.bus.rig import Note, Rig, both, cable, until, virtual

DEAF = "b does not hear this node"


def deafen(member, *areas):
    """Its driver loses what these areas send. Returns the cure."""
    receive = member.driver._receive
    marks = tuple(b'{"v":1,"area":"%b"' % area.encode() for area in areas)
    member.driver._receive = lambda topic, raw: raw.startswith(marks) or receive(topic, raw)
    return lambda: setattr(member.driver, "_receive", receive)


def says(member, text):
    return any(text in problem for problem in member.problems())


async def stays(condition, seconds=15):
    for _ in range(10 * seconds):
        assert condition()
        await asyncio.sleep(0.1)


@both
@virtual
async def test_a_neighbour_that_does_not_hear_us_is_named(federated):
    a, b = await Rig(federated).line("a", "b")
    cure = deafen(b, "a")
    await until(lambda: says(a, DEAF), 8)
    await stays(lambda: says(a, DEAF))
    cure()
    await until(lambda: not a.problems() and not b.problems(), 2)


@virtual
async def test_so_is_an_area_that_has_never_heard_of_us():
    rig = Rig()
    a, b = await rig.add("a"), await rig.add("b")
    deafen(b, "a")
    a.mirror()
    b.records.own("note", "top").put("key", Note())
    await until(lambda: says(a, DEAF), 10)
    await stays(lambda: says(a, DEAF))
    await b.stop(graceful=False)
    await until(lambda: not a.problems(), 7)


@both
@virtual
async def test_a_node_that_hears_nothing_does_not_blame_the_others_alone(federated):
    _, b = await Rig(federated).line("a", "b")
    cure = deafen(b, "a", "b")
    await until(lambda: says(b, "own messages do not come back"), 6)
    cure()
    await until(lambda: not b.problems(), 2)


@both
@virtual
async def test_losses_partitions_and_restarts_are_not_taken_for_it(federated):
    rig = Rig(federated, seed=1, loss=0.1, jitter=0.2)
    a, b = await rig.line("a", "b")

    def calm():
        return not a.problems() and not b.problems()

    for seconds in (1, 3, 4, 8):
        rig.bus.partition([["a"]])
        await stays(calm, seconds)
        rig.bus.heal()
        await stays(calm, 3)
    await b.stop(graceful=False)
    b = await rig.add("b")
    await stays(calm, 3)
    cable(a, b)
    await stays(calm)
