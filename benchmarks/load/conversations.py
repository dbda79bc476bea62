"""First conversations of new hosts, judged by what the switches do, whoever controls them."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from benchmarks.load.fabric import Fabric, Host
from benchmarks.load.switch import Port, Switch

_RETRY = 5.0  # Long, so that a slow controller is not given more work for being slow.
_PAUSE = 0.1
_ARP_REPLY = bytes.fromhex("08060001080006040002")
_IPV4 = b"\x08\x00"


@dataclass(slots=True, eq=False)
class _Conversation:
    caller: Host
    callee: Host
    began: float
    sent: float = 0.0
    unproven: list[tuple[Host, Host]] = field(default_factory=list)
    """Once the answer is back: the directions that the rules have yet to carry by themselves."""


class Conversations:
    """A caller asks for its callee's address if `arp`, sends a datagram, and gets one back.

    The set-up is complete when that has happened, and the switches' rules carry both directions on a single
    path and without a controller. If an answer came by flooding and the controller then rests, the caller
    sends another datagram. One that gets no answer starts again, which counts among the `retries`.
    """

    def __init__(self, fabric: Fabric, arp: bool) -> None:
        self.times: list[float] = []
        self.retries = 0
        self._fabric, self._arp = fabric, arp
        self._pairs: Iterator[tuple[Host, Host]] = iter(())
        self._open: dict[bytes, _Conversation] = {}
        self._blocked: dict[Switch, list[_Conversation]] = {}
        self._loop = asyncio.get_running_loop()
        self._finished = asyncio.Event()

    async def run(self, pairs: Iterator[tuple[Host, Host]], at_once: int, timeout: float = 30) -> float:
        """Keeps `at_once` set-ups under way until all are complete. Returns the seconds that it took."""
        self._pairs, began = pairs, time.perf_counter()
        self._fabric.delivered, self._fabric.written = self._delivered, self._written
        for _ in range(at_once):
            self._begin()
        self._finished.clear()
        watch = asyncio.create_task(self._retry())
        try:
            await asyncio.wait_for(self._finished.wait(), timeout)
        except TimeoutError:
            raise TimeoutError(f"{len(self._open)} set-ups are not complete after {timeout:g} s.") from None
        finally:
            watch.cancel()
        return time.perf_counter() - began

    def _begin(self) -> None:
        if pair := next(self._pairs, None):
            conversation = self._open[pair[0].mac] = _Conversation(*pair, time.perf_counter())
            self._speak(conversation)
        elif not self._open:
            self._finished.set()

    def _speak(self, conversation: _Conversation) -> None:
        caller, callee, conversation.sent = conversation.caller, conversation.callee, time.perf_counter()
        self._send(caller, caller.request(callee.ip) if self._arp else caller.datagram(callee))

    def _send(self, host: Host, frame: bytes) -> None:
        self._loop.call_soon(self._fabric.inject, host.port, frame)

    async def _retry(self) -> None:
        while True:
            await asyncio.sleep(_PAUSE)
            resting = time.monotonic() - self._fabric.last_write > _PAUSE
            for conversation in self._open.values():
                if conversation.unproven and resting:
                    self._send(conversation.caller, conversation.caller.datagram(conversation.callee))
                elif not conversation.unproven and time.perf_counter() - conversation.sent > _RETRY:
                    self.retries += 1
                    self._speak(conversation)

    def _delivered(self, port: Port, frame: bytes) -> None:
        if (sent := self._open.get(frame[6:12])) and frame[:6] == sent.callee.mac:
            if port is sent.callee.port and frame[12:14] == _IPV4:
                self._send(sent.callee, sent.callee.datagram(sent.caller))
        elif (answered := self._open.get(frame[:6])) and port is answered.caller.port:
            caller, callee = answered.caller, answered.callee
            if frame[12:22] == _ARP_REPLY:
                self._send(caller, caller.datagram(callee))
            elif frame[12:14] == _IPV4 and not answered.unproven:
                answered.unproven = [(callee, caller), (caller, callee)]
                self._prove(answered)

    def _written(self, switch: Switch) -> None:
        for conversation in self._blocked.pop(switch, ()):
            self._prove(conversation)

    def _prove(self, conversation: _Conversation) -> None:
        while conversation.unproven:
            source, destination = conversation.unproven[-1]
            _, obstacle = self._fabric.follow(source.port, source.datagram(destination), destination.port)
            if obstacle:
                self._blocked.setdefault(obstacle, []).append(conversation)
                return
            conversation.unproven.pop()
        self.times.append(time.perf_counter() - conversation.began)
        del self._open[conversation.caller.mac]
        self._begin()
