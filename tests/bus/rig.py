"""Messengers on one memory bus and a virtual clock."""

import asyncio
import functools
import itertools
import json
from collections import Counter

import pytest
from pydantic import BaseModel

from disco_agents.drivers.memory import MemoryBus, MemoryDriver
from disco_agents.messenger.messenger import Messenger
from disco_agents.messenger.neighbours import Neighbour
from disco_agents.schemas.config import Config
from disco_agents.sim import clock

BROKER = ("127.0.0.1", 5672)
both = pytest.mark.parametrize("federated", [False, True], ids=["shared", "federated"])


class Note(BaseModel):
    text: str = ""


def virtual(test):
    """Runs an async test on the virtual clock, where a sleep is exact and costs nothing."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        clock.run(test(*args, **kwargs))

    return run


def now():
    return asyncio.get_running_loop().time()


async def until(condition, within=5.0):
    """Returns how long it took."""
    start = now()
    while not condition():
        assert now() - start < within, f"not true within {within} s"
        await asyncio.sleep(min(0.05, within / 100))
    return now() - start


def envelope(**fields):
    """As a program in another language would write it."""
    usual = {
        "v": 1,
        "area": "z",
        "epoch": "0" * 24,
        "id": 0,
        "kind": "message",
        "topic": "general.news.today",
    }
    return json.dumps({**usual, "body": {}, **fields}).encode()


def make_config(area, federated=False, peers=(), quota=None, **keys):
    messenger = {"driver": "memory", "quota": quota or {}}
    if federated:
        messenger["federation"] = {
            "management": "http://127.0.0.1:15672",
            "advertise": "127.0.0.1:5672",
            "peers": {peer: {"address": "127.0.0.1:5672"} for peer in peers},
        }
    return Config.model_validate(
        {"area": area, "instance": "one", "secret": "long-enough", "messenger": messenger, **keys}
    )


class Member(Messenger):
    """A messenger that remembers what it was told."""

    def __init__(self, config, bus):
        self.events = []
        self.peering = {}
        super().__init__(config, MemoryDriver(config, bus), self.events.append, Counter())

    def listen(self, pattern):
        heard = []
        self.subscribe(pattern, heard.append)
        return heard

    def mirror(self, scope="top", kind="note"):
        copy = Mirror()
        copy.cancel = self.records.follow(kind, scope, Note, copy.apply)
        return copy


class Mirror(dict):
    def __init__(self):
        self.calls = []

    def apply(self, changes):
        self.calls.append({key: value and value.text for key, value in changes.items()})
        for key, value in changes.items():
            if value is None:
                self.pop(key, None)
            else:
                self[key] = value.text


class Rig:
    def __init__(self, federated=False, **faults):
        self.bus = MemoryBus(**faults)
        self.federated = federated

    async def add(self, area, release=True, **keys):
        if "parent" in keys:
            keys.setdefault("peers", [keys["parent"]])
        member = Member(make_config(area, self.federated, **keys), self.bus)
        await member.start()
        if release:
            member.records.release()
        return member

    async def line(self, *areas):
        members = [await self.add(area) for area in areas]
        for one, other in itertools.pairwise(members):
            cable(one, other)
        await asyncio.sleep(0.2)
        return members

    def count(self, prefix):
        return sum(n for (_, _, topic), n in self.bus.message_counts.items() if topic.startswith(prefix))


def cable(one, other, **quality):
    for near, far in (one, other), (other, one):
        near.peering[far.config.area] = Neighbour(far.config.area, BROKER, 1, **quality)
        near.set_neighbours(near.peering)


def cut(one, other):
    for near, far in (one, other), (other, one):
        del near.peering[far.config.area]
        near.set_neighbours(near.peering)
