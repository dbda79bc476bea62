"""The package works when installed, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LOAD_ENTRY_POINTS = """
import disco_agents, importlib.metadata
for entry in importlib.metadata.distribution("disco-agents").entry_points:
    entry.load()
print(disco_agents.__file__)
"""

pytestmark = pytest.mark.timeout(600)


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


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a new repository: uncommitted work counts, and build products stay out."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split(
        "\0"
    ):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    run("git", *author, "commit", "--no-verify", "-m", "Snapshot", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository):
    run(sys.executable, "-m", "build", "--wheel", cwd=repository)
    (built,) = repository.glob("dist/*.whl")
    return built


@pytest.fixture(scope="module", params=["wheel", "git"])
def home(request, tmp_path_factory, repository):
    """A directory with a fresh virtual environment that has the package and nothing optional."""
    source = request.getfixturevalue("wheel") if request.param == "wheel" else f"git+{repository.as_uri()}"
    home = tmp_path_factory.mktemp(request.param)
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=home)
    run(sys.executable, "-m", "pip", "--python", "venv", "install", "--no-compile", source, cwd=home)
    yield home
    shutil.rmtree(home / "venv")


def test_the_wheel_has_the_whole_package_and_no_other(wheel, repository):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == set(run("git", "ls-files", "disco_agents", cwd=repository).split())


def test_every_entry_point_loads_from_the_installation(home):
    assert run(home / "venv/bin/python", "-c", LOAD_ENTRY_POINTS, cwd=home).startswith(str(home / "venv"))
    (home / "node.yaml").write_text("area: a\nsecret: long-shared-text\nagents: [connectivity]\n")
    assert "driver: rabbitmq" in run(home / "venv/bin/disco", "check", "node.yaml", cwd=home)


@pytest.mark.real
def test_three_areas_become_one_network(home):
    """`lab run` fails on any expectation that the file's steps do not meet."""
    lab = shutil.copy(ROOT / "examples/three-areas.yaml", home)
    run(home / "venv/bin/disco", "lab", "run", lab, cwd=home)
