"""Network, mount and PID namespaces that last exactly as long as their owner."""

import os
import select
import shutil
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from pathlib import Path
from typing import ParamSpec, Self, TypeVar, cast

from disco_agents.lab import holder
from disco_agents.lab.errors import LabError

P = ParamSpec("P")
T = TypeVar("T")

# Not TMPDIR: socket paths must be short, and other terminals must find a running lab.
ROOT = Path("/tmp")
PREFIX = "disco-lab-"
_CALL_TIMEOUT = 3600


def search_path() -> str:
    """This Python's scripts first, and the system tools that an ordinary user's PATH lacks."""
    return os.pathsep.join(
        [str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"]
    )


def require(**packages: Sequence[str]) -> None:
    """Takes the programs that are needed from each Debian package."""
    missing = [
        package.replace("_", "-")
        for package, programs in packages.items()
        if not all(shutil.which(program, path=search_path()) for program in programs)
    ]
    if missing:
        raise LabError(f"The lab needs more programs. Run: apt-get install {' '.join(missing)}")


class Sandbox:
    """Without `network` it shares the machine's network, and only confines processes and mounts."""

    def __init__(self, network: bool = True) -> None:
        if sys.platform != "linux":
            raise LabError("The lab needs Linux namespaces. Run it in a Linux virtual machine.")
        require(util_linux=["unshare", "nsenter"], mount=["mount"], iproute2=["ip", "tc"])
        self.directory = Path(tempfile.mkdtemp(prefix=PREFIX, dir=ROOT))
        self._serial = count(1)
        options = ["--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        options += ["--net"] if network else []
        options += ["--user", "--map-root-user"] if os.geteuid() else []
        program = f"from {holder.__name__} import main; main()"
        with (self.directory / "holder.log").open("w+") as log:
            self._holder = subprocess.Popen(
                ["unshare", *options, sys.executable, "-P", "-c", program, self.directory],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env={**os.environ, "PATH": search_path()},
                start_new_session=True,  # Ctrl-C is for the owner, who then closes in good order.
            )
            assert self._holder.stdout
            if not (select.select([self._holder.stdout], [], [], 60)[0] and self._holder.stdout.readline()):
                self.close()
                log.seek(0)
                cause = log.read().strip().rpartition("\n")[2] or "no answer"
                raise LabError(
                    f"The lab cannot make its namespaces ({cause}). Run it as root (in a container: a "
                    "privileged one), or allow user namespaces: user.max_user_namespaces above 0 and, on "
                    "Ubuntu, kernel.apparmor_restrict_unprivileged_userns=0."
                )
        if network:
            self.run(["ip", "link", "set", "lo", "up"])

    def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs a module-level function inside. A socket that it returns works here, on the network there."""
        try:
            with Connection(_connect(self.directory).detach()) as connection:
                connection.send((function, args, kwargs))
                if not connection.poll(_CALL_TIMEOUT):
                    raise TimeoutError("no answer")
                kind, value = connection.recv()
                if kind == "socket":
                    value = socket.socket(fileno=recv_handle(connection))
                    value.set_inheritable(False)
        except (OSError, EOFError) as error:
            raise LabError(f"The lab's sandbox is gone ({error!r}). Start the lab again.") from None
        if kind == "raise":
            raise value
        return cast(T, value)

    def run(
        self,
        argv: Sequence[object],
        namespace: str | None = None,
        *,
        env: Mapping[str, str] | None = None,
        stdin: str = "",
        timeout: float = 60,
        check: bool = True,
    ) -> subprocess.CompletedProcess[str]:
        return self.call(holder.run, [str(word) for word in argv], namespace, env, stdin, timeout, check)

    def batch(self, tool: str, lines: Sequence[str], namespace: str | None = None) -> None:
        """Runs many `ip` or `tc` commands in one process."""
        if lines:
            self.run([tool, "-batch", "-"], namespace, stdin="\n".join(lines) + "\n", timeout=300)

    def spawn(
        self,
        argv: Sequence[object],
        namespace: str | None = None,
        *,
        env: Mapping[str, str] | None = None,
        log: Path | None = None,
    ) -> "Process":
        log = log or self.new_path("output")
        return Process(self, self.call(holder.spawn, [str(word) for word in argv], namespace, env, log), log)

    def new_path(self, stem: str) -> Path:
        """An unused name in the sandbox's directory, which is the same inside and outside."""
        return self.directory / f"{stem}-{next(self._serial)}"

    def close(self) -> None:
        try:
            self._holder.communicate(timeout=20)
        except subprocess.TimeoutExpired:
            self._holder.kill()
            self._holder.wait()
        shutil.rmtree(self.directory, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Process:
    """A background process inside a sandbox. Signals reach its children too."""

    def __init__(self, sandbox: Sandbox, pid: int, log: Path) -> None:
        self.pid = pid
        """As seen inside the sandbox."""
        self._sandbox = sandbox
        self._log = log

    @property
    def output(self) -> str:
        """Standard output and error so far."""
        return self._log.read_text(errors="replace")

    @property
    def running(self) -> bool:
        return self._sandbox.call(holder.wait, self.pid, 0) is None

    def wait(self, timeout: float = 60) -> int:
        status = self._sandbox.call(holder.wait, self.pid, timeout)
        if status is None:
            raise LabError(f"A process did not end within {timeout:g} s. It printed:\n{self.output[-1500:]}")
        return status

    def send_signal(self, number: int) -> None:
        self._sandbox.call(holder.send_signal, self.pid, number)

    def stop(self, timeout: float = 10) -> int:
        self.send_signal(signal.SIGTERM)
        self.send_signal(signal.SIGCONT)
        return self.wait(timeout)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
        self.wait()


def entry_command(directory: Path, namespace: str | None) -> list[str]:
    """A prefix that runs a foreground command in the sandbox of `directory`, from any process."""
    with _connect(directory) as connection:
        pid, _, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    user = ["--user", "--preserve-credentials"] if os.geteuid() else []
    host = ["nsenter", f"--net=/run/netns/{namespace}"] if namespace else []
    # Ctrl-C must end the command, but not the nsenter that waits to reap it.
    enter = ["env", "--ignore-signal=INT", "nsenter", f"--target={pid}", *user, "--mount", "--net", "--pid"]
    return [*enter, *host, "env", "--default-signal", f"--chdir={Path.cwd()}", f"PATH={search_path()}"]


def _connect(directory: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.connect(str(directory / holder.SOCKET_NAME))
    except OSError:
        connection.close()
        raise
    return connection
