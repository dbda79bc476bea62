"""A switch's socket as `disco run` gives it to os-ken, which lets the node's loop write and read too.

os-ken reads and sends through threads. Each must win the interpreter from a busy loop, which costs more than
the messages do.
"""

import select
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

HEADER = struct.Struct("!BBHI")
_READ_SIZE = 1 << 16


class SwitchSocket:
    """One thread reads, until it has a successor. Any may write, and each write stays in one piece."""

    def __init__(self, peer: socket.socket) -> None:
        peer.setblocking(True)
        self._peer = peer
        self.successor: Callable[[bytes], None] | None = None
        """Called at the next message, with all that has been read of it and beyond."""
        self.handed_over = False
        self.left_over: SimpleQueue[bytes] = SimpleQueue()
        """From then on, `recv` gives the messages that the successor puts here. It ends with an empty one."""
        self.opening = b""
        """The first two bytes that came."""
        self._message = self._unread = b""
        self._ended = False
        self._writing = threading.Lock()
        self._unsent: bytes | memoryview = b""
        self._patience: float | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._peer, name)

    def settimeout(self, seconds: float | None) -> None:
        """How long a write may make no progress. A read ends only with the connection."""
        self._patience = seconds

    def recv(self, size: int) -> bytes:
        message = self._message or self._next_message()
        self._message = message[size:]
        return message[:size]

    def _next_message(self) -> bytes:
        while not self.handed_over:
            unread = self._unread
            if self.successor and unread:
                self.handed_over = True
                self.successor(unread)
            elif len(unread) >= (length := max(int.from_bytes(unread[2:4]), HEADER.size)):
                self._unread = unread[length:]
                return unread[:length]
            elif data := self._read():
                self._unread += data
                self.opening = (self.opening + data[:2])[:2]
            else:
                return b""
        message = b"" if self._ended else self.left_over.get()
        self._ended = not message
        return message

    def read_now(self) -> bytes | None:
        """For the successor. None if nothing has come, and empty at the end of the connection."""
        try:
            return self._read_now()
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return None
        except OSError:
            return b""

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
        while self.handed_over and self._next_message():  # The successor still watches the descriptor.
            pass
        with self._writing:  # No writer may be left with a descriptor that is given to another connection.
            self._peer.close()

    def _read(self) -> bytes:
        return self._peer.recv(_READ_SIZE)

    def _read_now(self) -> bytes:
        return self._peer.recv(_READ_SIZE, socket.MSG_DONTWAIT)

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
                return self._read_now()
            except ssl.SSLWantReadError:
                self._wait(select.POLLIN, None)
            except ssl.SSLWantWriteError:
                self._wait(select.POLLOUT, None)
            except ssl.SSLError:  # os-ken would take it for a time-out, and read again without end.
                return b""

    def _read_now(self) -> bytes:
        with self._turn:
            return self._peer.recv(_READ_SIZE)

    def _write(self, data: bytes | memoryview) -> int:
        try:
            with self._turn:
                return self._peer.send(data)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return 0
