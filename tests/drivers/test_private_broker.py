"""The lab's private RabbitMQ node."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from disco_agents.lab.broker import Broker, BrokerError
from tests.conftest import require_rabbitmq
from tests.drivers.support import until

pytestmark = pytest.mark.real

OWNER = """
import sys
from disco_agents.lab.broker import Broker
broker = Broker(sys.argv[1], "orphan")
broker.start()
sys.stdin.readline()
broker.freeze()
print(flush=True)
sys.stdin.readline()
"""


def programs_of(directory):
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if b"HOME=%b\0" % os.fsencode(directory) in (process / "environ").read_bytes():
                found.add((process / "comm").read_text().strip())
    return found


async def test_even_a_frozen_broker_dies_with_its_owner(tmp_path):
    require_rabbitmq()
    command = [sys.executable, "-c", OWNER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as owner:
        await until(lambda: {"beam.smp", "epmd"} <= programs_of(tmp_path))
        owner.stdin.write(b"\n")
        owner.stdout.readline()
        owner.kill()
    await until(lambda: not programs_of(tmp_path))


def test_waiting_for_a_broker_that_does_not_run_fails_at_once(tmp_path):
    with pytest.raises(BrokerError, match="is not running"):
        Broker(tmp_path, "idle").wait_ready()
