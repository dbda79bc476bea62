import json
from dataclasses import replace
from statistics import fmean
from unittest.mock import ANY

import numpy as np
import pytest
from typer.testing import CliRunner

from disco_agents.cli.main import app
from disco_agents.schemas.text_file import ConfigError
from disco_agents.sim.te import Replay
from disco_agents.sim.te_data import generate, read_yates
from disco_agents.sim.te_loss import Fluid
from disco_agents.sim.te_study import filling, scaled, study
from tests.cli.command import disco

GIGABIT = 2**30
LINKS = [("s1", "s2"), ("s1", "s3"), ("s3", "s2"), ("h1", "s1"), ("h2", "s2"), ("h3", "s2")]
EDGES = "".join(f'{a} -> {b} [capacity="1Gbps", cost=1];\n' for link in LINKS for a, b in (link, link[::-1]))
DOT = f"strict digraph t {{\nh1 [type=host]; h2 [type=host]; h3 [type=host];\n{EDGES}}}\n"
# The second name is not in the topology, and the diagonal means nothing.
HOSTS = "h1\nh9\nh2\nh3\n"
MATRIX = " ".join(str(share * GIGABIT / 100) for share in (5, 5, 0.75, 0.5, *[5] * 4, *[0] * 8)) + "\n"


@pytest.fixture
def stem(tmp_path):
    for suffix, text in {"dot": DOT, "hosts": HOSTS, "demand.txt": MATRIX * 2}.items():
        (tmp_path / f"net.{suffix}").write_text(text)
    return tmp_path / "net"


def sim_te(*arguments):
    return CliRunner().invoke(app, ["sim", "te", *map(str, arguments)])


def schedule_of(workload):
    lines = []
    list(Replay(workload, 0.8).run(lines.append))
    return lines


def test_the_command_scores_yates_files(stem, tmp_path):
    schedule, plot = tmp_path / "run.jsonl", tmp_path / "run.svg"
    result = sim_te(stem, "--scale", 100, "--schedule", schedule, "--plot", plot, "--json")
    assert (result.exit_code, result.stderr) == (0, "")
    # 1.25 on a link of 1 loses a fifth, and the cure takes one period of the ten.
    losses = {row["method"]: row["mean_loss_pct"] for row in json.loads(result.stdout)}
    assert losses == {"disco": 2.0, "shortest path": 20.0, "ECMP": 20.0, "CSPF": 0.0, "LP bound": 0.0}
    first, second = map(json.loads, schedule.read_text().splitlines())
    assert len(first["paths"]) == 6 and ["h2", "s2", "h3"] in first["paths"]
    assert second == {"matrix": 0, "period": 1, "paths": [["h1", "s1", "s3", "s2", ANY]]}
    assert "LP bound" in plot.read_text()


def test_the_bound_is_what_the_narrowest_cut_must_lose(stem):
    result = sim_te(stem, "--scale", 200)
    assert result.stdout.splitlines()[-1].split()[:3] == ["LP", "bound", "20.0"]


@pytest.mark.parametrize(
    ("suffix", "text", "complaint"),
    [
        ("demand.txt", MATRIX + "1 2 3\n", r"demand.txt, line 2.*16 numbers"),
        ("demand.txt", MATRIX.replace(" ", " -"), "negative"),
        ("demand.txt", "\n", "empty"),
        ("demand.txt", MATRIX.replace(".", ","), "`53687091,2` is no number"),
        ("hosts", "h1 h2 h3 H2", "h2 is listed twice"),
        ("hosts", "h1\n", "fewer than two"),
        ("dot", DOT.replace("1Gbps", "fast"), "capacity"),
        ("dot", DOT.replace("s2 -> s1", "s2 -> s2"), "no way back"),
        ("dot", DOT.replace("h1 [type", "s4; h1 [type"), "one network"),
    ],
    ids=range(9),
)
def test_bad_files_are_explained(stem, suffix, text, complaint):
    stem.with_name(f"net.{suffix}").write_text(text)
    with pytest.raises(ConfigError, match=complaint):
        read_yates(str(stem), 1)


def test_a_full_link_is_shared_fairly_and_its_drops_spare_later_links():
    fluid = Fluid([(0,), (0,), (0, 1), (1,)], np.ones(2))
    assert fluid.arriving(np.array([0.2, 0.9, 0.9, 0.6]))[:, -1] == pytest.approx([0.2, 0.4, 0.4, 0.6])


@pytest.mark.parametrize(("source", "scale"), [("sndlib/janos-us", 1.2), ("topozoo/Geant2012", 1.5)])
def test_loss_is_near_the_bound_with_fewer_moves_than_cspf(source, scale):
    workload = scaled(filling(generate(source, 1, 12, seed=0), 0.8), scale)
    ours, shortest, _, cspf, bound = study(workload, Replay(workload, 0.8))
    assert all(least <= loss + 1e-9 for least, loss in zip(bound.losses, ours.losses, strict=True))
    assert fmean(ours.losses) - fmean(bound.losses) < fmean(shortest.losses) / 20
    assert sum(ours.moves) < sum(cspf.moves) / 3


def test_several_areas_decide_from_the_past_alone_and_always_alike():
    workload = scaled(filling(generate("sndlib/nobel-eu", 3, 4, seed=1), 0.8), 1.1)
    other_future = replace(workload, matrices=workload.matrices * [[1], [1], [1.4], [0.1]])
    schedules = schedule_of(workload), schedule_of(other_future)
    past, other_past = ([line for line in lines if line["matrix"] < 2] for lines in schedules)
    assert len(past) > 1 and past == other_past and schedules[0] != schedules[1]
    assert all(line["period"] for line in schedules[1][1:])


@pytest.mark.parametrize("ending", [".dot", ".hosts", ".demand.txt", "."])
def test_any_of_the_yates_files_stands_for_all(stem, ending):
    first, second = (
        sim_te(name, "--scale", 100, "--no-compare").stdout for name in (stem, f"{stem}{ending}")
    )
    assert "disco" in first and first == second


@pytest.mark.parametrize(
    ("suffix", "text", "encoding"),
    [
        ("demand.txt", MATRIX * 2, "utf-8-sig"),
        ("demand.txt", (MATRIX * 2).replace("\n", "\r\n"), "utf-16"),
        ("demand.txt", (MATRIX * 2).replace("\n", "\r"), "utf-16-be"),
        ("demand.txt", f"# Monday\n{MATRIX}\ufeff{MATRIX}", "utf-8-sig"),
        ("hosts", HOSTS.replace("h1", "H1"), "utf-16"),
        ("hosts", '# In order\n"h1", "h9", "h2", "h3"', "utf-8"),
        ("dot", DOT.replace("capacity", "Capacity").replace('"1Gbps"', "1Gbps"), "utf-8"),
        ("dot", DOT.replace("1Gbps", "128MBps"), "utf-8"),
    ],
    ids=range(8),
)
def test_yates_files_as_people_save_and_type_them(stem, suffix, text, encoding):
    expected = read_yates(str(stem), 1)
    stem.with_name(f"net.{suffix}").write_bytes(text.encode(encoding))
    found = read_yates(str(stem), 1)
    assert found.hosts == expected.hosts
    assert np.array_equal(found.matrices, expected.matrices)
    assert np.array_equal(found.capacity, expected.capacity)


def test_the_user_is_told_of_hosts_and_demand_that_are_left_out(stem):
    stem.with_name("net.hosts").write_text("h1 h9 h2 h33")
    result = disco("sim", "te", stem, "--no-compare", "--json")
    assert json.loads(result.stdout)
    assert "net.hosts: warning: net.dot lacks h9, h33, so 96.5 % of the demand is left out" in result.stderr
    assert "it lacks h3, so no traffic" in result.stderr
