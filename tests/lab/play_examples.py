"""Every lab file in examples/, played as it is. Only `make test-examples` collects this file."""

import subprocess
from pathlib import Path

import pytest

from disco_agents.lab.controllers import DISCO

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.yaml"))


@pytest.mark.real
@pytest.mark.timeout(600)
@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_the_example_holds(file, tmp_path):
    assert subprocess.run([*DISCO, "lab", "run", file], cwd=tmp_path).returncode == 0
