"""Runs the application, and any others, as a process. os-ken 4 and later bring no launcher."""

import logging
import os
import queue
import resource
import signal
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Sequence
from importlib.machinery import SourceFileLoader
from types import ModuleType
from typing import Any

from disco_agents.openflow.switch_socket import SwitchSocket, TlsSwitchSocket
from disco_agents.schemas.config import Config, OpenFlowTls
from disco_agents.schemas.fields import Address

log = logging.getLogger(__name__)

STOP_TIMEOUT = 1.5
TLS_TIMEOUT = 5.0
BACKLOG = 512
DESCRIPTORS = 8192
_OWN_APPS = ("os_ken.controller.ofp_handler", "disco_agents.app")


class LaunchError(Exception):
    """The message is one line with the cause and the remedy. Status 2 is bad input."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class Launcher:
    """All work happens on daemon threads, so that the main one is always free to obey a signal."""

    def __init__(self, config: Config, apps: Sequence[str]) -> None:
        self._config, self._apps = config, apps
        self._manager: Any = None
        self._reload: Callable[[], bool] = lambda: False
        self._report_peer: Callable[[str], None] = lambda problem: None
        self._hung_up = False
        # A SimpleQueue may be used from a signal handler; an Event may not.
        self._outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def run(self) -> None:
        """Returns after SIGTERM or SIGINT, or raises what made the node fail. Threads may be left."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._outcome.put(None))
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_hung_up", True))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})  # `__main__` has held it back until now.
        _allow_descriptors()
        _spawn(self._start_or_fail)
        failure = self._wait()
        if self._manager is not None:
            _spawn(self._manager.close).join(STOP_TIMEOUT)
        if failure is not None:
            raise failure

    def _wait(self) -> Exception | None:
        """Polls: a signal that the kernel gave to another thread is handled only when this one wakes.

        Not with `get(timeout=)`, which waits for ever if a signal or a busy machine delays it past its end.
        """
        while self._outcome.empty():
            if self._hung_up:
                self._hung_up = False
                if not self._reload():  # A node that is still starting is asked again.
                    self._hung_up = True
            time.sleep(0.05)
        return self._outcome.get()

    def _start_or_fail(self) -> None:
        try:
            self._start()
        except Exception as error:
            self._outcome.put(error)

    def _start(self) -> None:
        openflow = self._config.openflow
        tls = _tls_context(openflow.tls) if openflow and openflow.tls else None
        # Before the slow imports: a switch that is refused backs off for seconds.
        listener = _listen(openflow.listen, "listen") if openflow else None
        orphanage = _listen(openflow.adopt, "adopt") if openflow and openflow.adopt else None
        self._start_apps()
        if orphanage is not None:
            _spawn(_accept_forever, orphanage, tls, self._report_peer)
        if listener is not None:
            address = Address(*listener.getsockname()[:2])
            log.info("Listening for switches on %s%s", address, " with TLS" if tls else "")
            _accept_forever(listener, tls, self._report_peer)

    def _start_apps(self) -> None:
        os.environ["OSKEN_HUB_TYPE"] = "native"  # os-ken 3 would use eventlet.
        from os_ken import utils
        from os_ken.base.app_manager import AppManager, OSKenApp
        from os_ken.controller.ofp_handler import OFPHandler
        from os_ken.lib import hub

        from disco_agents.app import DiscoApp

        if hub.TaskExit is Exception:  # Older os-ken then ends an application at its first exception.
            hub.TaskExit = SystemExit
        if sys.version_info >= (3, 15):  # os-ken loads a file by a method that Python has removed.
            utils.load_source = _load_source

        class Handshaker(OFPHandler):  # type: ignore[misc]
            """Does not listen: os-ken's server ends on one failed accept and waits for TLS for ever."""

            start = OSKenApp.start

        manager = AppManager.get_instance()
        for name in self._apps:
            _load(manager, name)
        for name in _OWN_APPS:
            manager.applications_cls.pop(name, None)
        app = manager.instantiate(DiscoApp, disco_config=self._config, disco_failed=self._outcome.put)
        self._reload, self._report_peer = app.reload, app.report_peer
        manager.instantiate(Handshaker)
        try:
            manager.instantiate_apps(**manager.create_contexts())
        except Exception as error:
            log.debug("An application failed to start", exc_info=True)
            raise LaunchError(
                f"An --app application cannot start: {error!r}. Use --log-level debug to see where."
            ) from None
        self._manager = manager


def _load_source(name: str, path: str) -> ModuleType:
    loader = SourceFileLoader(name, path)
    module = sys.modules[name] = ModuleType(name)
    module.__file__, module.__loader__ = path, loader
    loader.exec_module(module)
    return module


def _allow_descriptors() -> None:
    """A switch takes three, so the usual soft limit of 1,024 would end an area at some 300 switches."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < DESCRIPTORS:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (min(DESCRIPTORS, hard) if hard >= 0 else DESCRIPTORS, hard)
        )


def _spawn(work: Callable[..., object], *args: object) -> threading.Thread:
    thread = threading.Thread(target=work, args=args, daemon=True)
    thread.start()
    return thread


def _load(manager: Any, name: str) -> None:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        manager.load_apps([name])
    except (Exception, SystemExit) as error:
        log.debug("%s failed to load", name, exc_info=True)
        remedy = "Give an importable module, or the path of a Python file"
        raise LaunchError(f"--app {name}: {type(error).__name__}: {error}. {remedy}.", 2) from None
    app = manager.applications_cls.get(name)
    if app is None and all(context.__module__ != name for context in manager.contexts_cls.values()):
        raise LaunchError(f"--app {name}: it defines no OSKenApp. Give a module that does.", 2)


def _listen(address: Address, key: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=BACKLOG)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise LaunchError(
            f"Cannot listen for switches on {address}: {cause}. "
            f"Set openflow.{key} to a free port of this machine."
        ) from None


def _tls_context(tls: OpenFlowTls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(tls.cert, tls.key, password="")
        if tls.ca is not None:
            context.load_verify_locations(tls.ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise LaunchError(
            f"openflow.tls: the files cannot be used ({error}). "
            "Give PEM files: a certificate, its key without a passphrase, and the switches' CA.",
            2,
        ) from None
    return context


def _accept_forever(
    listener: socket.socket, tls: ssl.SSLContext | None, report: Callable[[str], None]
) -> None:
    while True:
        try:
            _spawn(_serve_switch, *listener.accept(), tls, report)
        except (OSError, RuntimeError) as error:  # Out of descriptors or threads, for now.
            log.warning("Cannot accept a switch: %s", error)
            time.sleep(0.5)


def _serve_switch(
    peer: socket.socket, address: tuple[str, int], tls: ssl.SSLContext | None, report: Callable[[str], None]
) -> None:
    from os_ken.controller.controller import datapath_connection_factory

    from disco_agents.openflow import handshakes

    opening, shared = b"", None
    try:
        if tls is not None:
            peer.settimeout(TLS_TIMEOUT)
            if not (opening := peer.recv(2, socket.MSG_PEEK)):
                return  # A standby has checked that we live.
            if handshakes.begins_hello(opening):
                report(handshakes.missing_tls(address[0]))
                return
            peer = tls.wrap_socket(peer, server_side=True)
        shared = TlsSwitchSocket(peer) if isinstance(peer, ssl.SSLSocket) else SwitchSocket(peer)
        datapath_connection_factory(shared, address)
    except Exception as error:
        began_tls = opening == handshakes.TLS_HANDSHAKE
        if began_tls and isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            report(handshakes.failed_tls(address[0], error))
            return
        expected = "OpenFlow 1.3 over TLS, with a trusted certificate" if tls else "OpenFlow 1.3 without TLS"
        log.warning("Dropped %s: %s. It must speak %s", Address(*address[:2]), error, expected)
    finally:
        peer.close()
    if tls is None and shared and shared.opening == handshakes.TLS_HANDSHAKE:
        report(handshakes.unexpected_tls(address[0]))
