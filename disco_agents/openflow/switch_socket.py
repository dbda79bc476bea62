"""A switch's socket as `disco run` gives it to os-ken: read in large pieces, and open to the node's loop.

os-ken makes four system calls for each message that it reads, and sends through a thread. Each call and each
thread must win the interpreter from a busy loop, which costs more than the messages do.
"""

import select
import socket
import ssl
import threading
import time
from contextlib import suppress
from typing import Any

_READ_SIZE = 1 << 16


class SwitchSocket:
    """One thread reads. Any may write, and what one call writes stays in one piece."""

    def __init__(self, peer: socket.socket) -> None:
        peer.setblocking(True)
        self._peer = peer
        self._received, self._at = b"", 0
        self._writing = threading.Lock()
        self._unsent: bytes | memoryview = b""
        self._patience: float | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._peer, name)

    def settimeout(self, seconds: float | None) -> None:
        """How long a write may make no progress. A read ends only with the connection."""
        self._patience = seconds

    def recv(self, size: int) -> bytes:
        at = self._at
        if at >= len(self._received):
            self._received, at = self._read(), 0
        self._at = at + size
        return self._received[at : at + size]

    def offer(self, data: bytes) -> bytes | None:
        """Never waits. Returns what must still be passed to `sendall`, which may be empty, or else None."""
        if not self._writing.acquire(blocking=False):
            return data
        try:
            if self._unsent:
                return data
            self._unsent = data[self._write(data) :]
            return b"" if self._unsent else None
        except OSError:
            return data
        finally:
            self._writing.release()

    def sendall(self, data: bytes) -> None:
        """A failure ends the connection, as it may have cut a message in two."""
        with self._writing:
            try:
                self._unsent = memoryview(b"".join((self._unsent, data)))
                progress = time.monotonic()
                while self._unsent:
                    if sent := self._write(self._unsent):
                        self._unsent, progress = self._unsent[sent:], time.monotonic()
                    elif self._patience and time.monotonic() - progress > self._patience:
                        raise TimeoutError("the switch does not read")
                    else:
                        self._wait(select.POLLOUT, self._patience)
            except OSError:
                self.shutdown(socket.SHUT_RDWR)
                raise
            finally:
                self._unsent = b""

    def shutdown(self, how: int) -> None:
        with suppress(OSError):  # A TLS socket's own method would let later writes out in the clear.
            socket.socket.shutdown(self._peer, how)

    def close(self) -> None:
        self.shutdown(socket.SHUT_RDWR)
        with self._writing:  # No writer may be left with a descriptor that is given to another connection.
            self._peer.close()

    def _read(self) -> bytes:
        return self._peer.recv(_READ_SIZE)

    def _write(self, data: bytes | memoryview) -> int:
        try:
            return self._peer.send(data, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return 0

    def _wait(self, event: int, seconds: float | None) -> None:
        poll = select.poll()
        poll.register(self._peer, event)
        poll.poll(seconds and 1000 * seconds)


class TlsSwitchSocket(SwitchSocket):
    """OpenSSL lets one thread at a time use a connection, whereas os-ken reads and writes at once."""

    def __init__(self, peer: ssl.SSLSocket) -> None:
        super().__init__(peer)
        peer.setblocking(False)
        self._turn = threading.Lock()

    def _read(self) -> bytes:
        while True:
            try:
                with self._turn:
                    return self._peer.recv(_READ_SIZE)
            except ssl.SSLWantReadError:
                self._wait(select.POLLIN, None)
            except ssl.SSLWantWriteError:
                self._wait(select.POLLOUT, None)
            except ssl.SSLError:  # os-ken would take it for a time-out, and read again without end.
                return b""

    def _write(self, data: bytes | memoryview) -> int:
        try:
            with self._turn:
                return self._peer.send(data)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return 0
