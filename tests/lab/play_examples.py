"""Every lab file in examples/, played as it is. `make test-examples` names this file; pytest does not find it."""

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
