import pytest

from disco_agents.schemas.config import load_config


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        path = tmp_path / "node.yaml"
        path.write_bytes(text.encode(encoding))
        return load_config(path)

    return load
