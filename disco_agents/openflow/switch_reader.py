"""Reads a switch's messages on the node's loop, and leaves os-ken only those that are not ours.

Each thread that waits for the interpreter wakes every few milliseconds, so with a reader thread for each
switch a large area spends more time on changing threads than on its messages.
"""

import asyncio
from collections.abc import Callable

from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.openflow.connection import Connection
from disco_agents.openflow.inbox import Inbox
from disco_agents.openflow.switch_socket import HEADER, SwitchSocket

MOST_LEFT_OVER = 1024
_PAUSE = 0.02


class SwitchReader:
    def __init__(
        self, peer: SwitchSocket, connection: Connection, inbox: Inbox, wanted: Callable[[int], bool]
    ) -> None:
        """`wanted` says whether os-ken has a use for a type of message."""
        self._peer, self._connection, self._inbox, self._wanted = peer, connection, inbox, wanted
        self._unread = b""

    def start(self, unread: bytes) -> None:
        self._take(unread)
        self._listen()

    def _listen(self) -> None:
        asyncio.get_running_loop().add_reader(self._peer.fileno(), self._read)

    def _read(self) -> None:
        behind = self._inbox.full or self._peer.left_over.qsize() >= MOST_LEFT_OVER
        data = b"" if self._connection.closed else None if behind else self._peer.read_now()
        if data:
            self._inbox.expect()
            self._take(self._unread + data)
        elif data is not None or behind:
            loop = asyncio.get_running_loop()
            loop.remove_reader(self._peer.fileno())
            if data is None:
                loop.call_later(_PAUSE, self._listen)
            else:
                self._peer.left_over.put(b"")

    def _take(self, data: bytes) -> None:
        at, connection = 0, self._connection
        while len(data) - at >= HEADER.size:
            version, kind, length, xid = HEADER.unpack_from(data, at)
            start, end = at, at + length
            if length < HEADER.size or version != ofp.OFP_VERSION:
                connection.reject("sent a malformed message (its header is not OpenFlow 1.3)")
                return
            if end > len(data):
                break
            if not connection.take(kind, xid, data[start + HEADER.size : end]) and self._wanted(kind):
                self._peer.left_over.put(data[start:end])
            at = end
        self._unread = data[at:]
