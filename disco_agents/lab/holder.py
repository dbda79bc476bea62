"""The process inside a sandbox. It runs functions for its owner, and ends everything with it."""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import send_handle
from pathlib import Path

from disco_agents.lab.errors import LabError

SOCKET_NAME = "holder.socket"
_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)
_processes: dict[int, subprocess.Popen[bytes]] = {}


def main() -> None:
    """Runs as process 1: the kernel ends every other process of the sandbox with it."""
    directory = Path(sys.argv[1])
    if os.fork() == 0:
        _serve(directory)
    os.close(sys.stdout.fileno())
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # Reaps orphans.
    sys.stdin.read()  # The pipe closes however the owner ends.
    assert os.getpid() == 1, "Outside a PID namespace the next line would reach foreign processes."
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(-1, signal.SIGKILL)
        os.wait()
    shutil.rmtree(directory, ignore_errors=True)


def _serve(directory: Path) -> None:
    # Namespace names live in /run, and so do the sockets of the machine's own daemons.
    run(["mount", "-n", "-t", "tmpfs", "tmpfs", "/run"])
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(directory / SOCKET_NAME))
    listener.listen(512)
    print("ready", flush=True)
    while True:
        connection = Connection(listener.accept()[0].detach())
        threading.Thread(target=_answer, args=(connection,), daemon=True).start()


def _answer(connection: Connection) -> None:
    """Only the owner can reach the socket's directory, which is what makes pickles acceptable."""
    with connection, suppress(EOFError, OSError):
        function, args, kwargs = connection.recv()
        try:
            result = function(*args, **kwargs)
        except Exception as error:
            connection.send(("raise", error))
            return
        if isinstance(result, socket.socket):
            with result:
                connection.send(("socket", None))
                send_handle(connection, result.fileno(), 0)
        else:
            connection.send(("return", result))


@contextmanager
def inside(namespace: str | None) -> Iterator[None]:
    """Moves this thread to a named network namespace. Sockets and children made meanwhile stay there."""
    if namespace is None:
        yield
        return
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{namespace}") as target:
        _set_namespace(target.fileno())
        try:
            yield
        finally:
            _set_namespace(home.fileno())


def _set_namespace(descriptor: int) -> None:
    if _libc.setns(descriptor, _CLONE_NEWNET):
        raise LabError(f"Cannot enter a network namespace: {os.strerror(ctypes.get_errno())}.")


def run(
    argv: Sequence[str],
    namespace: str | None = None,
    env: Mapping[str, str] | None = None,
    stdin: str = "",
    timeout: float = 60,
    check: bool = True,
) -> subprocess.CompletedProcess[str]:
    pipe = subprocess.PIPE
    with _starting(argv, namespace):
        process = subprocess.Popen(
            argv, stdin=pipe, stdout=pipe, stderr=pipe, env=_environment(env), start_new_session=True
        )
    try:
        streams = process.communicate(stdin.encode(), timeout)
    except subprocess.TimeoutExpired:
        _signal_group(process, signal.SIGKILL)
        process.wait()
        raise LabError(f"`{_short(argv)}` did not end within {timeout:g} s.") from None
    output, errors = (stream.decode(errors="replace") for stream in streams)
    if check and process.returncode:
        raise LabError(f"`{_short(argv)}` ended with status {process.returncode}: {errors or output}".strip())
    return subprocess.CompletedProcess(argv, process.returncode, output, errors)


def spawn(argv: Sequence[str], namespace: str | None, env: Mapping[str, str] | None, log: Path) -> int:
    with log.open("ab") as output, _starting(argv, namespace):
        process = subprocess.Popen(
            argv,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=_environment(env),
            start_new_session=True,
        )
    _processes[process.pid] = process
    return process.pid


def wait(pid: int, timeout: float) -> int | None:
    with suppress(subprocess.TimeoutExpired):
        return _processes[pid].wait(timeout)
    return None


def send_signal(pid: int, number: int) -> None:
    _signal_group(_processes[pid], number)


def set_sysctls(namespace: str | None, settings: Mapping[str, str]) -> None:
    """A setting of a feature that the kernel lacks is skipped."""
    with inside(namespace):
        for key, value in settings.items():
            with suppress(FileNotFoundError):
                Path("/proc/sys", key).write_text(value)


def _signal_group(process: subprocess.Popen[bytes], number: int) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, number)


@contextmanager
def _starting(argv: Sequence[str], namespace: str | None) -> Iterator[None]:
    with inside(namespace):
        try:
            yield
        except OSError as error:
            raise LabError(f"Cannot run {argv[0]}: {error.strerror}. Check that it is installed.") from None


def _environment(extra: Mapping[str, str] | None) -> dict[str, str]:
    return {**os.environ, **(extra or {})}


def _short(argv: Sequence[str]) -> str:
    return " ".join(argv)[:200]
