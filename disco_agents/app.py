"""The os-ken application. Any AppManager can load it; DISCO_CONFIG names its configuration file."""

import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from os_ken import exception
from os_ken.base import app_manager
from os_ken.controller import controller, handler, ofp_event
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from disco_agents.node_thread import NodeThread
from disco_agents.openflow import bounded_parser, codec, handshakes
from disco_agents.openflow.connection import Connection
from disco_agents.openflow.inbox import Inbox
from disco_agents.openflow.notices import Notices
from disco_agents.openflow.outbox import Outbox
from disco_agents.openflow.switch_reader import SwitchReader
from disco_agents.openflow.switch_socket import HEADER, SwitchSocket
from disco_agents.osken import relay
from disco_agents.schemas.config import Config, OpenFlowConfig, load_config
from disco_agents.schemas.fields import Address
from disco_agents.schemas.text_file import ConfigError

log = logging.getLogger(__name__)

HANDSHAKE_TIMEOUT = 5.0
SWEEP_INTERVAL = 0.1
PEER_MEMORY = 30.0
"""How long a peer's fault stays a problem: longer than a refused switch waits before it tries again."""


def _log_failure(error: Exception) -> None:
    log.critical("The node has stopped: %s", error, exc_info=error)


class DiscoApp(app_manager.OSKenApp):  # type: ignore[misc]
    """Every attribute named `datapath` here is os-ken's, and is touched by os-ken's threads only."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(
        self,
        *args: Any,
        disco_config: Config | None = None,
        disco_failed: Callable[[Exception], None] = _log_failure,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._config = disco_config or _config_from_environment()
        self._is_guest = disco_config is None and self._config.forwarding == "host"
        """Then the listener and the connections are another application's: we never end or delay one."""
        openflow = self._config.openflow
        if (
            disco_config is None
            and openflow
            and (not self._is_guest or "listen" in openflow.model_fields_set)
        ):
            _offer_listen_address(self.CONF, openflow)
        self._inbox = Inbox()
        self._node_thread = NodeThread(self._config, self._inbox, disco_failed)
        self._peers = Notices(log, PEER_MEMORY, time.monotonic)
        self._node_thread.peer_problems = self._peers.problems
        self._handshakes = handshakes.Handshakes(self.report_peer, None if self._is_guest else _send)
        self._opened: dict[Any, float] = {}
        self._connections: dict[Any, tuple[Connection, Outbox]] = {}

    def start(self) -> None:
        super().start()
        bounded_parser.install(self._parse)
        self.threads.append(hub.spawn(self._sweep))
        for app in list(app_manager.SERVICE_BRICKS.values()):
            relay.serve(app)
        self._node_thread.start()

    def stop(self) -> None:
        """Leaves the switches' rules, and their connections to other applications, as they are."""
        self._node_thread.stop()
        bounded_parser.uninstall()
        super().stop()
        for _, outbox in self._connections.values():
            outbox.close()

    def reload(self) -> bool:
        """Has the file read again, soon. False if the node is not up yet."""
        return self._node_thread.reload()

    def report_peer(self, problem: str) -> None:
        """From any thread: for the log, the status and `disco doctor`."""
        self._inbox.post(partial(self._peers.note, problem), source=self._peers)

    def _parse(self, datapath: Any, version: int, kind: int, length: int, xid: int, data: bytearray) -> Any:
        """Stands in front of os-ken's parser, on the thread that reads from the switch.

        So our replies reach no other application, and cost no parsing there.
        """
        if not isinstance(datapath, controller.Datapath):  # os-ken's packet library reads a host's frame.
            return bounded_parser.parse(datapath, version, kind, length, xid, data)
        try:
            if datapath.state != handler.MAIN_DISPATCHER:
                return self._parse_early(datapath, bytes(data)) if _is_wanted(datapath, kind) else None
            if version != ofp.OFP_VERSION:
                self._reject(datapath, "its header is not OpenFlow 1.3")
            elif not self._take(datapath, kind, xid, data) and _is_wanted(datapath, kind):
                return bounded_parser.parse(datapath, version, kind, length, xid, data)
        except (bounded_parser.Endless, exception.OFPTruncatedMessage):
            self._reject(datapath, f"type {kind}, with a wrong length inside")
        return None

    def _parse_early(self, datapath: Any, data: bytes) -> Any:
        """The handshake cannot go on without a message, so here any fault ends it."""
        try:
            message = self._handshakes.screen(datapath, _host(datapath), data)
            if message is None:
                return None
            version, kind, length, xid = HEADER.unpack_from(message)
            return bounded_parser.parse(datapath, version, kind, length, xid, message)
        except codec.MALFORMED as error:
            self._reject(datapath, str(error))
            return None

    def _reject(self, datapath: Any, detail: str) -> None:
        """A guest only skips the message."""
        fault = f"sent a malformed message ({detail})"
        entry = self._connections.get(datapath)
        if entry and not self._is_guest:
            self._inbox.post(partial(entry[0].reject, fault))
        else:
            self.report_peer(handshakes.malformed(_host(datapath), datapath.id, fault))
        if not self._is_guest:
            datapath.close()

    def _take(self, datapath: Any, kind: int, xid: int, data: bytearray) -> bool:
        """Whether the message concerns no other application."""
        entry = self._connections.get(datapath)
        if entry and not (isinstance(datapath.socket, SwitchSocket) and datapath.socket.handed_over):
            connection, _ = entry
            while (
                (full := self._inbox.full) and not self._is_guest and self.is_active and not connection.closed
            ):
                hub.sleep(SWEEP_INTERVAL)
            if full and self._is_guest:
                connection.overrun = True
            else:
                return connection.take(kind, xid, bytes(data[ofp.OFP_HEADER_SIZE :]))
        return False

    @handler.set_ev_cls(  # type: ignore[untyped-decorator]
        ofp_event.EventOFPStateChange,
        [handler.HANDSHAKE_DISPATCHER, handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER],
    )
    def _state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == handler.HANDSHAKE_DISPATCHER:
            self._opened[datapath] = time.monotonic()
        elif event.state == handler.DEAD_DISPATCHER:
            self._drop(datapath)
        else:
            self._handshakes.finished(datapath)
            if self._config.openflow is not None:
                self._connect(datapath)

    def _connect(self, datapath: Any) -> None:
        direct = isinstance(datapath.socket, SwitchSocket)
        outbox = Outbox(datapath.socket.offer) if direct else Outbox()
        connection = Connection(datapath.id, _peer(datapath), self._inbox, outbox)
        connection.local_address = _local(datapath)
        connection.rejected = lambda fault: self._peers.note(
            handshakes.malformed(_host(datapath), connection.id, fault)
        )
        self._connections[datapath] = connection, outbox
        hub.spawn(outbox.run, partial(_write, datapath.socket) if direct else partial(_send, datapath))
        self._inbox.post(partial(self._introduce, connection))
        if direct:
            reader = SwitchReader(datapath.socket, connection, self._inbox, partial(_is_wanted, datapath))
            datapath.socket.successor = lambda unread: self._inbox.post(partial(reader.start, unread))

    def _introduce(self, connection: Connection) -> None:
        instance, openflow = self._node_thread.instance, self._config.openflow
        assert instance is not None and openflow is not None
        local = connection.local_address
        foreign = bool(openflow.adopt and local and local[1] == openflow.adopt.port)
        connection.start(instance.foreign if foreign else instance, instance.node.counters)

    def _sweep(self) -> None:
        """Finds ended connections. With real threads, os-ken neither reports nor frees them by itself."""
        while self.is_active:
            hub.sleep(SWEEP_INTERVAL)
            overdue = time.monotonic() - HANDSHAKE_TIMEOUT
            for datapath, opened in self._opened.copy().items():
                entry = self._connections.get(datapath)
                if datapath.socket.fileno() < 0 or (entry and entry[0].closed and not self._is_guest):
                    self._drop(datapath)
                elif datapath.state != handler.MAIN_DISPATCHER and opened < overdue:
                    self._handshakes.overdue(datapath)
                    if not self._is_guest:
                        log.warning("%s did not finish the OpenFlow 1.3 handshake in time", _peer(datapath))
                        self._drop(datapath)
                elif self._is_guest and entry and entry[0].closed and opened < overdue:
                    entry[1].close()  # Starts afresh on the same socket.
                    self._opened[datapath] = time.monotonic()
                    self._connect(datapath)

    def _drop(self, datapath: Any) -> None:
        self._opened.pop(datapath, None)
        self._handshakes.ended(datapath)
        if entry := self._connections.pop(datapath, None):
            connection, outbox = entry
            outbox.close()
            self._inbox.post(connection.close)
        with suppress(OSError, ValueError):
            datapath.socket.shutdown(socket.SHUT_RDWR)
        # os-ken's sending thread ends only when it has something to send. An empty queue cannot block us.
        queue = datapath.send_q
        if queue is not None and queue.empty():
            _send(datapath, b"", close_socket=True)


def _is_wanted(datapath: Any, kind: int) -> bool:
    return kind != ofp.OFPT_PACKET_IN or bool(datapath.ofp_brick.observers.get(ofp_event.EventOFPPacketIn))


def _send(datapath: Any, buffer: bytes, close_socket: bool = False) -> None:
    with suppress(AttributeError):  # os-ken discards its queue without a lock when the connection ends.
        datapath.send(buffer, close_socket)


def _write(peer: SwitchSocket, buffer: bytes) -> None:
    with suppress(OSError):  # The reader sees the end of the connection.
        peer.sendall(buffer)


def _peer(datapath: Any) -> str:
    address = datapath.address
    return str(Address(*address[:2])) if isinstance(address, tuple) else "a local socket"


def _host(datapath: Any) -> str:
    return datapath.address[0] if isinstance(datapath.address, tuple) else "a local socket"


def _local(datapath: Any) -> tuple[str, int] | None:
    with suppress(OSError):
        if isinstance(address := datapath.socket.getsockname(), tuple):
            return address[0], address[1]
    return None


def _config_from_environment() -> Config:
    path = os.environ.get("DISCO_CONFIG")
    if not path:
        raise ConfigError("DISCO_CONFIG", "the variable is not set. Set it to the configuration file's path")
    return load_config(Path(path))


def _offer_listen_address(options: Any, openflow: OpenFlowConfig) -> None:
    """Another launcher's own options win over our configuration."""
    tls = openflow.tls
    if tls is not None and options.ctl_cert is None:
        options.set_override("ctl_cert", str(tls.cert))
        options.set_override("ctl_privkey", str(tls.key))
        if tls.ca is not None:
            options.set_override("ca_certs", str(tls.ca))
    chosen = options.ofp_tcp_listen_port or options.ofp_ssl_listen_port
    if not chosen and options.ofp_listen_host == controller.DEFAULT_OFP_HOST:
        options.set_override("ofp_listen_host", openflow.listen.host)
    if not chosen:
        options.set_override("ofp_tcp_listen_port", openflow.listen.port)
    if tls is not None and not options.ofp_ssl_listen_port:
        options.set_override("ofp_ssl_listen_port", chosen or openflow.listen.port)
