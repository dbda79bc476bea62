"""The set-up script, run by an ordinary user whose `sudo` only says what it was asked."""

import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts/install-packages"


@pytest.fixture
def set_up(tmp_path):
    def set_up(python):
        programs = {"id": "echo 1000", "sudo": 'echo "sudo $*"', "apt-get": "exit 1", "python3": python}
        for name, body in programs.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        return subprocess.run(
            [SCRIPT, "python"], env={"PATH": str(tmp_path)}, capture_output=True, text=True, timeout=30
        )

    return set_up


def test_nothing_happens_when_nothing_is_missing(set_up):
    result = set_up("exit 0")
    assert (result.returncode, result.stdout) == (0, "")


def test_a_missing_package_is_named_and_installed_alone(set_up):
    result = set_up('case "$2" in *ensurepip) exit 1 ;; *print*) echo python3.12-venv ;; esac')
    assert result.returncode == 0
    assert result.stdout.startswith("Installing missing system packages with sudo: python3.12-venv\n")
    assert "--no-install-recommends --no-upgrade python3.12-venv\n" in result.stdout


def test_an_old_python_gets_a_remedy(set_up):
    result = set_up("echo Python 3.10.12; exit 1")
    assert result.returncode == 1
    assert "Python 3.10.12 is too old. Install 3.11" in result.stderr
