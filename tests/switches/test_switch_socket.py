import asyncio
import socket
import threading
from itertools import groupby

import pytest

from disco_agents.openflow.outbox import Outbox
from disco_agents.openflow.switch_socket import SwitchSocket


@pytest.fixture
def ends():
    near, far = socket.socketpair()
    near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    far.settimeout(20)
    with near, far:
        yield SwitchSocket(near), far


async def test_messages_stay_whole_and_in_order_though_the_socket_fills_and_os_ken_sends_too(ends):
    ours, switch = ends
    outbox, size, count = Outbox(ours.offer), 7001, 100

    def os_ken():
        for _ in range(count):
            ours.sendall(b"\xff" * size)

    threads = [threading.Thread(target=outbox.run, args=[ours.sendall]), threading.Thread(target=os_ken)]
    with switch.makefile("rb") as stream:
        reading = asyncio.create_task(asyncio.to_thread(stream.read, 2 * count * size))
        for thread in threads:
            thread.start()
        try:
            for number in range(count):
                outbox.put(bytes([number]) * size)
                await asyncio.sleep(0)
            runs = [(byte, len(list(run))) for byte, run in groupby(await reading)]
        finally:
            outbox.close()
            ours.close()
            for thread in threads:
                thread.join(20)
    assert [run for run in runs if run[0] != 0xFF] == [(number, size) for number in range(count)]
    assert all(length % size == 0 for _, length in runs)
    assert outbox.backlog == 0


def test_a_switch_that_does_not_read_never_blocks_an_offer_and_loses_its_connection(ends):
    ours, _ = ends
    ours.settimeout(0.01)
    assert ours.offer(bytes(1 << 20)) == b""
    assert ours.offer(b"more") == b"more"
    with pytest.raises(TimeoutError):
        ours.sendall(b"more")
    assert ours.recv(8) == b""


def test_os_ken_reads_the_stream_until_a_successor_takes_over_between_two_messages(ends):
    ours, switch = ends
    first, second, taken = b"\4\2\0\x0a1234ab", b"\4\2\0\x085678", []
    switch.sendall(first + second)
    assert ours.recv(8) == first[:8]
    ours.successor = taken.append
    for message in (b"not ours", b""):
        ours.left_over.put(message)
    assert [ours.recv(8) for _ in range(4)] == [b"ab", b"not ours", b"", b""]
    assert taken == [second]
