"""`python -m disco_agents` is `disco`."""

from disco_agents.cli.main import main

if __name__ == "__main__":
    main()
