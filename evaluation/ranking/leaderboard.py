"""Summarise and rank the entries of a study."""

import json
import sys
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from evaluation.metrics import DIVERGED
from evaluation.ranking import statistics
from evaluation.ranking.entries import OPTIONAL_SCORES, Entry

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """Items by key, in order of first appearance."""
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """Best first, with the agents that learn in closed loop after the others."""

    def order(entry: Entry) -> tuple[bool, float]:
        # Rounded, so that round-off does not reorder agents that are the same.
        score = float(f"{statistics.median(entry.scores['vs_oracle']):.7g}")
        return entry.learning == "closed loop", score

    return sorted(entries, key=order)


def ranked_rows(entries: list[Entry]) -> list[dict[str, Any]]:
    """A row per entry. An agent that is tied with the first of a rank shares that rank."""
    rows = []
    for board in grouped(entries, lambda e: (e.study, e.scenario, json.dumps(e.point))).values():
        for league in grouped(ranked(board), lambda e: e.learning == "closed loop").values():
            ranks: list[int] = []
            for place, entry in enumerate(league, start=1):
                shares = ranks and _tied(entry, league[ranks[-1] - 1])
                ranks.append(ranks[-1] if shares else place)
            for entry, rank in zip(league, ranks, strict=True):
                ties = [
                    other.agent for other in board if other is not entry and _tied(entry, other)
                ]
                rows.append(_row(entry) | {"rank": rank, "tied_with": ties})
    return rows


def _tied(entry: Entry, other: Entry) -> bool:
    return statistics.tied(entry.scores["error"], other.scores["error"])


def _row(entry: Entry) -> dict[str, Any]:
    scores = entry.scores
    row: dict[str, Any] = {"scenario": entry.scenario, "agent": entry.agent}
    if entry.study:
        row |= {"study": entry.study, "point": entry.point}
    row["episodes"] = len(scores["error"])
    for name in ("error", "vs_oracle", "paper_error"):
        row[name] = statistics.median(scores[name])
        row[f"{name}_p10"] = float(statistics.quantile(scores[name], 0.1))
        row[f"{name}_p90"] = float(statistics.quantile(scores[name], 0.9))
    row["vs_oracle_low"], row["vs_oracle_high"] = statistics.bootstrap_interval(scores["vs_oracle"])
    row |= {
        name: statistics.median(scores[name]) for name in ("effort", "violation", "step_seconds")
    }
    row |= {name: statistics.median(scores[name]) for name in OPTIONAL_SCORES if name in scores}
    worst = sys.float_info.max if "energy" in scores else DIVERGED
    return row | {
        "samples": entry.samples,
        "learning": entry.learning,
        "failures": sum(error > worst for error in scores["error"]),
        "fallbacks": entry.fallbacks,
    }
