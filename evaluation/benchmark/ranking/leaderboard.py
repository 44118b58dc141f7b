"""Ranking of a study's agents, and the summary of their scores as leaderboard rows.

Agents with fewer failed episodes come first. Among equals, they are ordered by the median over
seeds of their error relative to the oracle (MPC with the true model), by the median error if there
is no such ratio, or by the mean return where the environment has its own reward. Ranks follow
standard competition ranking (1, 1, 3). Two agents are tied if they fail equally often, and a paired
sign test cannot tell them apart. Agents that learn in closed loop use more data, so they are ranked
separately.

The rows become `Results.rows`, from which all tables are made. docs/benchmark.md lists their keys.
"""

import json
from collections.abc import Callable, Hashable, Iterable
from statistics import fmean
from typing import Any, TypeVar

from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.entries import OPTIONAL_SCORES, Entry

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


def group_by(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """Group items by a key, with the groups in order of first appearance."""
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def best_first(entries: Iterable[Entry]) -> list[Entry]:
    """Sort entries from best to worst, with the agents that learn in closed loop last."""

    def order(entry: Entry) -> tuple[bool, int, float]:
        if "return" in entry.scores:
            score = fmean(entry.losses)
        else:
            score = statistics.median(entry.ratios() or entry.losses)
        # Rounding keeps round-off from reordering agents that are equivalent.
        return entry.learning == "closed loop", sum(entry.failed), float(f"{score:.7g}")

    return sorted(entries, key=order)


def ranked_rows(entries: list[Entry]) -> list[dict[str, Any]]:
    """Make a summary row per entry, ranked within each scenario and sweep point.

    An agent that is tied with the first agent of the preceding rank shares that rank.
    """
    rows = []
    for board in group_by(entries, lambda e: (e.study, e.scenario, json.dumps(e.point))).values():
        for group in group_by(best_first(board), lambda e: e.learning == "closed loop").values():
            ranks: list[int] = []
            for place, entry in enumerate(group, start=1):
                is_tied = ranks and _tied(entry, group[ranks[-1] - 1])
                ranks.append(ranks[-1] if is_tied else place)
            for entry, rank in zip(group, ranks, strict=True):
                ties = [
                    other.agent for other in board if other is not entry and _tied(entry, other)
                ]
                rows.append(_summary_row(entry) | {"rank": rank, "tied_with": ties})
    return rows


def _tied(entry: Entry, other: Entry) -> bool:
    return sum(entry.failed) == sum(other.failed) and statistics.tied(entry.losses, other.losses)


def _summary_row(entry: Entry) -> dict[str, Any]:
    """Summarise an entry over its seeds: medians, percentiles, a 95% interval and failures."""
    scores = entry.scores
    row: dict[str, Any] = {"scenario": entry.scenario, "agent": entry.agent}
    if entry.study:
        row |= {"study": entry.study, "point": entry.point}
    row["episodes"] = len(scores["error"])
    for name in ("error", "vs_oracle", "paper_error"):
        values = entry.ratios() if name == "vs_oracle" else scores[name]
        for suffix, level in (("", 0.5), ("_p10", 0.1), ("_p90", 0.9)):
            row[name + suffix] = float(statistics.quantile(values, level)) if values else None
    interval = statistics.interval(entry.ratios())
    row["vs_oracle_low"], row["vs_oracle_high"] = interval or (None, None)
    medians = ("effort", "violation", "step_seconds", *OPTIONAL_SCORES)
    row |= {name: statistics.median(scores[name]) for name in medians if name in scores}
    if "cost" in scores:
        row["cost"] = statistics.median(entry.ratios("cost")) if entry.ratios("cost") else None
    if "return" in scores:  # the mean, as reinforcement learning reports it
        row |= {"return": fmean(scores["return"]), "return_worst": min(scores["return"])}
    row["too_few_seeds"] = row["episodes"] < statistics.MIN_SEEDS
    return row | {
        "samples": entry.samples,
        "learning": entry.learning,
        "failures": sum(entry.failed),
        "why_failed": entry.why_failed,
        "fallbacks": entry.fallbacks,
    }
