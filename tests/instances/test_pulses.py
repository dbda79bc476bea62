"""The parts that need real threads and sockets."""

import asyncio
import socket
import threading
import time

from disco_agents.instance.vigil import knock
from disco_agents.lab.waiting import wait_until
from disco_agents.openflow.outbox import Outbox


async def test_pulses_go_on_without_the_loop_until_their_lease_ends():
    outbox, sent = Outbox(), []
    runner = threading.Thread(target=outbox.run, args=(sent.append,))
    runner.start()
    try:
        outbox.repeat(b"pulse", 0.005, lease=60)
        wait_until(lambda: sent.count(b"pulse") >= 5)
        outbox.renew(0)
        outbox.put(b"mark")
        await asyncio.sleep(0)
        wait_until(lambda: b"mark" in sent)
        time.sleep(0.05)
        assert sent[-1] == b"mark"
    finally:
        outbox.close()
        runner.join()


async def test_a_knock_tells_a_frozen_process_from_a_dead_one(monkeypatch):
    monkeypatch.setattr("disco_agents.instance.vigil._KNOCK_TIMEOUT", 10)
    with socket.socket() as door:
        door.bind(("127.0.0.1", 0))
        assert await knock(door.getsockname()) is False
        door.listen()
        assert await knock(door.getsockname()) is True
