"""The released Faucet, in an environment of its own, because it pins an older os-ken."""

import os
import subprocess
import sys
from pathlib import Path

HOME = Path(__file__).parent.parent / ".venv-faucet"


def faucet_programs() -> Path:
    """The environment's bin directory. It is installed on first use, unless FAUCET_VENV names one."""
    home = Path(os.environ.get("FAUCET_VENV", HOME))
    if not (home / "bin/faucet").exists():
        print(f"Installing Faucet into {home}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
        install = [sys.executable, "-m", "pip", "--python", str(home), "install", "--quiet", "faucet"]
        subprocess.run(install, check=True, timeout=600)
    return home / "bin"


def faucet_environment(programs: Path, config: Path) -> dict[str, str]:
    """Faucet's launcher looks for osken-manager on the path."""
    return {
        "PATH": f"{programs}:{os.environ['PATH']}",
        "FAUCET_CONFIG": str(config),
        "FAUCET_LOG": "STDERR",
        "FAUCET_LOG_LEVEL": "WARNING",
        "FAUCET_EXCEPTION_LOG": "STDERR",
        "FAUCET_PROMETHEUS_ADDR": "127.0.0.1",
    }
