"""Runs the replay and its peers on one workload, and sums up or draws the results."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import TextIO

from disco_agents.sim.te import Replay
from disco_agents.sim.te_data import Workload
from disco_agents.sim.te_peers import Peers, Results

_NO_LOSS = 1e-6
_BOUND = "LP bound"


@dataclass(frozen=True)
class Score:
    method: str
    losses: tuple[float, ...]
    """A fraction for each matrix."""
    moves: tuple[int, ...]

    def summary(self) -> dict[str, str | float | None]:
        routes = self.method != _BOUND
        return {
            "method": self.method,
            "mean_loss_pct": round(100 * fmean(self.losses), 4),
            "max_loss_pct": round(100 * max(self.losses), 2),
            "loss_free_pct": round(100 * fmean(loss < _NO_LOSS for loss in self.losses), 1),
            "mean_moves": round(fmean(self.moves), 2) if routes else None,
            "max_moves": max(self.moves) if routes else None,
        }


def scaled(workload: Workload, scale: float) -> Workload:
    return replace(workload, matrices=workload.matrices * scale)


def filling(workload: Workload, threshold: float) -> Workload:
    """In such a unit that, on shortest paths, the first matrix just fills the busiest link."""
    load = Replay(workload, threshold).fluid.load(workload.matrices[0])
    return scaled(workload, 1 / (load / workload.capacity).max())


def study(
    workload: Workload,
    replay: Replay,
    compare: bool = True,
    schedule: TextIO | None = None,
    track: Callable[[Results, str], Iterable[tuple[float, int]]] = lambda results, _: results,
) -> list[Score]:
    def score(method: str, results: Results) -> Score:
        losses, moves = zip(*track(results, method), strict=True)
        return Score(method, losses, moves)

    peers = Peers(workload, replay.paths)
    scores = [score("disco", replay.run(lambda line: schedule and print(json.dumps(line), file=schedule)))]
    if compare:
        scores.append(score("shortest path", peers.shortest_path()))
        scores.append(score("ECMP", peers.ecmp()))
        scores.append(score("CSPF", peers.cspf()))
        least = [min(losses) for losses in zip(*(each.losses for each in scores), strict=True)]
        scores.append(score(_BOUND, peers.bound(least)))
    return scores


def draw(scores: list[Score], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    losses, moves = figure.subplots(1, 2, sharey=True)
    for number, score in enumerate(scores):
        losses.ecdf([100 * loss for loss in score.losses], label=score.method, color=f"C{number}")
        if any(score.moves):
            moves.ecdf(score.moves, color=f"C{number}")
    losses.set_xscale("symlog", linthresh=0.1)
    moves.set_xscale("symlog", linthresh=1)
    losses.set(xlabel="loss in a matrix (%)", ylabel="share of matrices", xlim=(-0.005, None))
    moves.set(xlabel="moves in a matrix", xlim=(-0.05, None))
    figure.legend(loc="outside right upper")
    figure.savefig(path)
