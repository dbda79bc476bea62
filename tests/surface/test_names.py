import runpy
from pathlib import Path

LISTED = Path(__file__).with_name("public-names.txt")
SCRIPT = Path(__file__).parents[2] / "scripts/public_surface.py"


def test_no_public_name_goes_and_none_comes_unnoticed():
    listed, present = set(LISTED.read_text().splitlines()), runpy.run_path(SCRIPT)["surface"]()
    assert not listed - present, "Programs may use these. Bring them back."
    assert not present - listed, "These would be public for ever. If that is meant, run `make schemas`."
