import os
import shutil
import subprocess
import sys
from pathlib import Path

from disco_agents.lab.sandbox import search_path

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_", "DISCO_"))
    }
    result = subprocess.run(
        command,
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def make_environment(home, *requirements):
    """A fresh virtual environment in home/venv. uv fills it in a fraction of pip's time."""
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=home)
    if uv := shutil.which("uv", path=search_path()):
        run(uv, "pip", "install", "--python", "venv", *requirements, cwd=home)
    else:
        pip_install(home, *requirements)


def pip_install(home, *arguments):
    run(sys.executable, "-m", "pip", "--python", "venv", "install", "--no-compile", *arguments, cwd=home)
