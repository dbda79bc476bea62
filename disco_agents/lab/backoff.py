"""Open vSwitch applies `max_backoff` only after its first connection, and until then waits up to 8 s.

So each new switch is greeted once on its controller's port. It then finds the real one within a second.
"""

import socket
import struct
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from disco_agents.lab.errors import LabError
from disco_agents.lab.sandbox import Sandbox
from disco_agents.schemas.fields import Address

_HEADER = struct.Struct("!BBHI")
_VERSION, _HELLO, _FEATURES_REQUEST = 4, 0, 5
_TIMEOUT = 30


@contextmanager
def greeting(sandbox: Sandbox, switches: Mapping[Address, int]) -> Iterator[None]:
    """Goes around the creation of switches, and takes their number for each controller address."""
    with ExitStack() as stack:
        listeners = {stack.enter_context(sandbox.call(_listen, at)): count for at, count in switches.items()}
        yield
        try:
            for listener, count in listeners.items():
                listener.settimeout(_TIMEOUT)
                for _ in range(count):
                    _greet(stack.enter_context(listener.accept()[0]))
                listener.close()
        except (OSError, struct.error) as error:
            raise LabError(
                f"A new switch did not connect ({error}). Check the Open vSwitch version."
            ) from None


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    return socket.create_server(address, family=family, backlog=4096)


def _greet(switch: socket.socket) -> None:
    switch.settimeout(_TIMEOUT)
    switch.sendall(b"".join(_HEADER.pack(_VERSION, kind, 8, 0) for kind in (_HELLO, _FEATURES_REQUEST)))
    with switch.makefile("rb") as answers:
        for _ in range(2):
            answers.read(_HEADER.unpack(answers.read(8))[2] - 8)
