"""The entry point of `disco`, and of `python -m disco_agents`."""

import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        # Before the slow imports, or an early reload would end the process. The launcher unblocks it.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    from disco_agents.cli.main import main as command

    command()


if __name__ == "__main__":
    main()
