from pathlib import Path

import pytest

from disco_agents.testing import start_network  # noqa: F401

ROOT = Path(__file__).parents[2]


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "agents")


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes an agent's source an installed plug-in. Its class is `Plugin`."""

    def install(name, source):
        module = f"plugin_{tmp_path.name}_{name}"
        (tmp_path / f"{module}.py").write_text(source)
        metadata = tmp_path / f"{name}-1.dist-info"
        metadata.mkdir(exist_ok=True)
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (metadata / "entry_points.txt").write_text(f"[disco_agents.agents]\n{name} = {module}:Plugin\n")
        monkeypatch.syspath_prepend(tmp_path)

    return install
