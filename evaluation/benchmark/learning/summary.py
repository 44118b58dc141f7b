"""Statistics of learning curves over training seeds, and their table.

A run's score at an evaluation is its mean return over the episodes. Scores are summarised over the
seeds by the interquartile mean (IQM), with a 95% percentile bootstrap interval. A failed run has no
scores, and counts as one that never reaches the target.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym.checks import Array
from evaluation.benchmark.learning.runs import CurveRecord, Run
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.tables import Cell, Table, format_number

# Without a stated target, it lies this share of the way from the lowest first IQM to the highest
# final one, like the 90% point of a rise time.
_TARGET_SHARE = 0.9
_HEADER = ["agent", "steps", "IQM", "95% interval", "mean", "worst"]
_HEADER += ["reached", "steps to target", "seconds to target", "failed"]


class Curve(NamedTuple):
    """The IQM over seeds and the ends of its interval, against steps. Each has shape (points,)."""

    steps: Array
    iqm: Array
    low: Array
    high: Array


def curve_of(runs: list[Run]) -> Curve:
    """Summarise one agent's runs. The curve is empty if all of them failed.

    Where the runs were evaluated at different step counts, each keeps its latest score (a
    zero-order hold), and the curve starts once all have one.
    """
    finished = [run for run in runs if not run.failure]
    if not finished:
        return Curve(*np.empty((4, 0)))
    steps = np.unique(np.concatenate([run.steps for run in finished]))
    steps = steps[steps >= max(run.steps[0] for run in finished)]
    scores = np.transpose(
        [np.take(r.mean_returns, np.searchsorted(r.steps, steps, "right") - 1) for r in finished]
    )
    low, high = np.transpose([_interval(at_point) for at_point in scores])
    return Curve(steps, statistics.interquartile_mean(scores), low, high)


def target_of(record: CurveRecord, env: str) -> float | None:
    """The stated target, or else one from the curves. None if they end below their start."""
    if env in record.targets:
        return record.targets[env]
    groups = [[run for run in runs if not run.failure] for runs in record.by_agent(env).values()]
    ends = [
        [statistics.interquartile_mean([run.mean_returns[at] for run in runs]) for at in (0, -1)]
        for runs in groups
        if runs
    ]
    if not ends:
        return None
    start, best = min(first for first, _ in ends), max(last for _, last in ends)
    return float(start + _TARGET_SHARE * (best - start)) if best >= start else None


def rows_of(record: CurveRecord, env: str) -> list[dict[str, Any]]:
    """A row of results for each agent on an environment. `LearningCurves.rows` lists the keys."""
    target = target_of(record, env)
    return [
        {"env": env, "agent": agent, "seeds": len(runs), "target": target}
        | _final_scores([run for run in runs if not run.failure])
        | _cost_of_target(runs, math.inf if target is None else target)
        | {"failed": sum(bool(run.failure) for run in runs)}
        for agent, runs in record.by_agent(env).items()
    ]


def table_of(record: CurveRecord, env: str) -> Table:
    """The table of one environment, for the terminal and the page."""
    rows = rows_of(record, env)
    meaning = "final return over training seeds"
    if (target := rows[0]["target"]) is not None:
        meaning += f"; median steps and processor time to a return of {target:,.6g}"
        if env not in record.targets:
            meaning += f", which is {_TARGET_SHARE:.0%} of the best improvement"
    columns = len(_HEADER) - (not any(row["failed"] for row in rows))
    return Table(env, _HEADER[:columns], [_cells(row)[:columns] for row in rows], meaning)


def notes_of(record: CurveRecord) -> list[str]:
    """The study's own notes, then those on failures, warnings and too few seeds."""
    notes, fewest = list(record.notes), math.inf
    for env in record.envs:
        for agent, runs in record.by_agent(env).items():
            fewest = min(fewest, sum(not run.failure for run in runs) or math.inf)
            if failed := [run for run in runs if run.failure]:
                notes.append(
                    f"{agent} failed on {env} in {len(failed)} of {len(runs)} runs, which its "
                    f"returns leave out. Seed {failed[0].seed}: {failed[0].failure}"
                )
            if warned := [run for run in runs if run.warning]:
                notes.append(f"{agent} on {env}, seed {warned[0].seed}: {warned[0].warning}")
    if fewest < statistics.MIN_BOOTSTRAP_SEEDS:
        notes.append(
            f"With fewer than {statistics.MIN_BOOTSTRAP_SEEDS} training seeds, a bootstrap "
            "interval is too narrow, and differences may be chance."
        )
    return notes


def _interval(scores: Any) -> tuple[float, float]:
    return statistics.bootstrap_interval(scores, statistics.interquartile_mean)


def _final_scores(finished: list[Run]) -> dict[str, Any]:
    if not finished:
        return dict.fromkeys(("steps", "iqm", "interval", "mean", "worst", "seconds"))
    scores = [run.mean_returns[-1] for run in finished]
    return {
        "steps": max(run.steps[-1] for run in finished),
        "iqm": float(statistics.interquartile_mean(scores)),
        "interval": _interval(scores) if len(scores) > 1 else None,
        "mean": float(np.mean(scores)),
        "worst": min(scores),
        "seconds": statistics.median([run.seconds[-1] for run in finished]),
    }


def _cost_of_target(runs: list[Run], target: float) -> dict[str, Any]:
    """The medians of the first-passage steps and time. A seed that never passes is infinite."""
    costs = []
    for run in runs:
        points = zip(run.steps, run.seconds, run.mean_returns, strict=True)
        passed = ((steps, seconds) for steps, seconds, score in points if score >= target)
        costs.append(next(passed, (math.inf, math.inf)))
    steps, seconds = np.transpose(costs)
    return {
        "reached": int(np.isfinite(steps).sum()),
        "steps_to_target": statistics.median(steps),
        "seconds_to_target": statistics.median(seconds),
    }


def _cells(row: dict[str, Any]) -> list[Cell]:
    def number(name: str, form: Any = format_number) -> Cell:
        value = -math.inf if row[name] is None else row[name]
        return Cell(form(value) if math.isfinite(value) else "-", value)

    interval = row["interval"]
    return [
        Cell(row["agent"], agent=row["agent"]),
        number("steps", "{:,.0f}".format),
        number("iqm"),
        Cell(" to ".join(map(format_number, interval)), interval[0])
        if interval
        else Cell("-", -math.inf),
        number("mean"),
        number("worst"),
        Cell(f"{row['reached']} of {row['seeds']}", row["reached"]),
        number("steps_to_target", "{:,.0f}".format),
        number("seconds_to_target"),
        number("failed", str),
    ]
