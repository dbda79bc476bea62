"""Open vSwitch 3.1 heeds `max_backoff` only once its database has changed while it was connected.

Until then it waits up to 8 s between attempts. So each new switch is greeted on its controller's port, and
the database is touched meanwhile. The switch then finds the real controller within a second.
"""

import socket
import struct
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from disco_agents.lab.errors import LabError
from disco_agents.lab.ovs import OpenVSwitch
from disco_agents.lab.sandbox import Sandbox
from disco_agents.schemas.fields import Address

_HEADER = struct.Struct("!BBHI")
_VERSION, _HELLO, _FEATURES_REQUEST = 4, 0, 5
_TIMEOUT = 60


def set_controllers(sandbox: Sandbox, ovs: OpenVSwitch, controllers: Mapping[str, Sequence[Address]]) -> None:
    """Takes the controllers' addresses for each bridge. Nothing may listen there yet."""
    ungreeted = Counter(address for addresses in controllers.values() for address in addresses)
    with ExitStack() as stack:
        listeners = {address: stack.enter_context(sandbox.call(_listen, address)) for address in ungreeted}
        targets = {name: [f"tcp:{at}" for at in addresses] for name, addresses in controllers.items()}
        ovs.apply([word for name in targets for word in ovs.controller_commands(name, *targets[name])])
        deadline = time.monotonic() + _TIMEOUT
        for address, listener in listeners.items():
            while ungreeted[address]:
                listener.settimeout(max(0.001, deadline - time.monotonic()))
                try:
                    ungreeted[address] -= _greet(stack.enter_context(listener.accept()[0]))
                except TimeoutError:
                    raise LabError(
                        f"The new switches did not connect. Their log:\n{ovs.log[-1000:]}"
                    ) from None
            listener.close()
        ovs.vsctl("set", "open_vswitch", ".", "external_ids:greeted=true")


def _listen(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    return socket.create_server(address, family=family, backlog=4096)


def _greet(switch: socket.socket) -> bool:
    """False if the switch has tired of waiting on this connection. It then makes another."""
    switch.settimeout(_TIMEOUT)
    try:
        switch.sendall(b"".join(_HEADER.pack(_VERSION, kind, 8, 0) for kind in (_HELLO, _FEATURES_REQUEST)))
        with switch.makefile("rb") as answers:
            for _ in range(2):
                answers.read(_HEADER.unpack(answers.read(8))[2] - 8)
    except (ConnectionError, struct.error):
        return False
    return True
