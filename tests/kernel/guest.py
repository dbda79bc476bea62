"""Debian's kernel under qemu, inside a sandbox. Its only link is a tap device in the sandbox's network."""

import secrets
import shutil
import socket
from pathlib import Path

from disco_agents.lab.errors import LabError, Unmet
from disco_agents.lab.waiting import wait_until

OUTSIDE, INSIDE = "192.0.2.1", "192.0.2.2"
_SHELL_PORT = 7000


class Guest:
    """`files` is the folder that scripts/fetch-kernel has filled. The guest ends with the sandbox."""

    def __init__(self, sandbox, files):
        self._sandbox = sandbox
        root, image = sandbox.new_path("root"), sandbox.new_path("initramfs")
        shutil.copytree(files / "modules", root / "modules")
        for program in (files / "busybox", Path(__file__).with_name("init")):
            shutil.copy(program, root)
        sandbox.run(["sh", "-c", f"cd {root} && find . | ./busybox cpio -o -H newc >{image}"])
        tap = ["tuntap add guest mode tap", f"address add {OUTSIDE}/24 dev guest", "link set guest up"]
        sandbox.batch("ip", tap)
        options = {
            "accel": "tcg",
            "cpu": "qemu64,+rdrand",
            "smp": 1,
            "m": 1024,
            "display": "none",
            "serial": "stdio",
            "kernel": files / "vmlinuz",
            "initrd": image,
            "append": "console=ttyS0 loglevel=5 panic=-1 mitigations=off",
            "virtfs": "local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap",
            "netdev": "tap,id=net,ifname=guest,script=no,downscript=no",
            "device": "virtio-net-pci,netdev=net,romfile=",
        }
        words = [word for name, value in options.items() for word in (f"-{name}", value)]
        self._qemu = sandbox.spawn(["qemu-system-x86_64", "-nodefaults", "-no-reboot", *words])

    @property
    def console(self):
        return self._qemu.output[-6000:]

    def wait_booted(self):
        def answers():
            if not self._qemu.running:
                raise LabError(f"The guest has ended:\n{self.console}")
            try:
                return self.run("echo up")
            except OSError as error:
                raise Unmet(f"{error}. Its console:\n{self.console}") from None

        wait_until(answers, 120, "the guest to boot", interval=0.5)

    def run(self, script, check=True, timeout=120):
        """Gives what the shell script prints. It stops at the first command that fails."""
        marker = secrets.token_hex(8)
        with self._sandbox.call(socket.create_connection, (INSIDE, _SHELL_PORT), 10) as shell:
            shell.settimeout(timeout)
            shell.sendall(f"(set -e\n{script}\n) </dev/null 2>&1; echo {marker}$?; exit\n".encode())
            with shell.makefile(errors="replace") as lines:
                output = ""
                while (line := lines.readline()) and marker not in line:
                    output += line
        rest, _, status = line.partition(marker)
        if check and status.strip() != "0":
            raise LabError(f"In the guest, this failed:\n{script}\nIt printed:\n{output}{rest}")
        return output + rest
