import shutil
import sys

import pytest

from tests.install.support import ROOT, run


@pytest.fixture(scope="package")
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


@pytest.fixture(scope="package")
def wheel(repository):
    run(sys.executable, "-m", "build", "--wheel", cwd=repository)
    (built,) = repository.glob("dist/*.whl")
    return built
