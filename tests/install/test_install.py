"""The package works when installed, away from the checkout."""

import shutil
import zipfile

import pytest

from tests.install.support import ROOT, make_environment, pip_install, run

LOAD_ENTRY_POINTS = """
import disco_agents, importlib.metadata
for entry in importlib.metadata.distribution("disco-agents").entry_points:
    entry.load()
print(disco_agents.__file__)
"""

pytestmark = [pytest.mark.real, pytest.mark.timeout(600)]


@pytest.fixture(scope="module", params=["wheel", "git"])
def home(request, tmp_path_factory, repository, wheel):
    """A directory with a fresh virtual environment that has the package and nothing optional."""
    home = tmp_path_factory.mktemp(request.param)
    make_environment(home, wheel)
    if request.param == "git":
        pip_install(home, "--force-reinstall", "--no-deps", f"git+{repository.as_uri()}")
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


@pytest.mark.parametrize(
    ("home", "example"),
    [pytest.param("wheel", "tour.yaml", marks=pytest.mark.exclusive), ("git", "three-areas.yaml")],
    indirect=["home"],
    scope="module",
)
def test_an_example_holds(home, example):
    """The tour is what `make demo` plays. `lab run` fails on any expectation that a step does not meet."""
    lab = shutil.copy(ROOT / "examples" / example, home)
    run(home / "venv/bin/disco", "lab", "run", lab, cwd=home)
