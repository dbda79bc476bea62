"""Makes the controllers' pages, which are inside the lab's network, reachable on this machine's loopback."""

import select
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from disco_agents.lab.errors import LabError
from disco_agents.lab.testbed import Lab
from disco_agents.schemas.fields import Address, parse_address

_CONNECT_TIMEOUT = 5.0


@contextmanager
def forwarded(lab: Lab) -> Iterator[dict[str, str]]:
    """Each instance's URL. It has the port that the API has inside, if that is free here."""
    with ExitStack() as stack:
        urls = {}
        for name, controller in lab.instances.items():
            inside = parse_address(controller.config["api"]["listen"])
            try:
                listener = socket.create_server(("127.0.0.1", inside.port))
            except OSError:
                listener = socket.create_server(("127.0.0.1", 0))
            stack.enter_context(listener)
            stack.callback(listener.shutdown, socket.SHUT_RDWR)  # Ends the thread that accepts.
            threading.Thread(target=_accept, args=(listener, lab, inside), daemon=True).start()
            urls[name] = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        yield urls


def _accept(listener: socket.socket, lab: Lab, inside: Address) -> None:
    with suppress(OSError):
        while True:
            threading.Thread(target=_carry, args=(listener.accept()[0], lab, inside), daemon=True).start()


def _carry(client: socket.socket, lab: Lab, inside: Address) -> None:
    with client, suppress(OSError, LabError), lab.sandbox.call(_connect, inside) as server:
        server.setblocking(True)
        while True:
            for source in select.select([client, server], [], [])[0]:
                if not (data := source.recv(65536)):
                    return
                (server if source is client else client).sendall(data)


def _connect(address: Address) -> socket.socket:
    return socket.create_connection(address, _CONNECT_TIMEOUT)
