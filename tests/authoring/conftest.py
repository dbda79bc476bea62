from pathlib import Path

import pytest

from disco_agents.testing import start_network  # noqa: F401

ROOT = Path(__file__).parents[2]
QUARANTINE = (ROOT / "examples/agents/quarantine.py").read_text() + "Plugin = Quarantine\n"


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "agents")


def write_plugin(directory, name, source):
    """Lays out an agent's source as an installed package. Its class is `Plugin`."""
    module = f"plugin_{directory.name}_{name}"
    (directory / f"{module}.py").write_text(source)
    metadata = directory / f"{name}-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(f"[disco_agents.agents]\n{name} = {module}:Plugin\n")


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(name, source):
        write_plugin(tmp_path, name, source)
        monkeypatch.syspath_prepend(tmp_path)

    return install
