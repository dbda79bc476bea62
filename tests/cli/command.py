import os
import subprocess
import sys


def disco(*arguments, **environment):
    return subprocess.run(
        [sys.executable, "-m", "disco_agents", *map(str, arguments)],
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
    )
