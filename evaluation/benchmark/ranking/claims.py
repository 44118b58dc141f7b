"""Statistical checks of the claims of van Wingerden et al. (2022), from the results of `reproduce`.

The paper compares DeePC with instrumental variables ("IV") against DeePC with random averaging of
the data's columns ("averaging"), over the number of Hankel columns, the noise level and the horizon
f. Each claim is judged on the paper's own error measure, `metrics.paper_error`. "Better" means a
lower error on most seeds, by a paired two-sided sign test at the 5% level. The verdicts form a
table in the study's report.
"""

from typing import NamedTuple

from ddpc_gym.numerics import SOLVER_TOLERANCE
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.record import Record
from evaluation.benchmark.scenarios import get_scenario

# Two methods count as comparable if their median error ratio is within this factor of 1. This
# threshold and `_HIGH_NOISE` are rules of thumb that make the claims testable.
_COMPARABLE_RATIO = 1.25
# Noise counts as high from this standard deviation on, in the output's units.
_HIGH_NOISE = 0.1

# The errors on all seeds, by the value of the swept setting.
Errors = dict[float, list[float]]


class Claim(NamedTuple):
    """A claim of the paper, the computed evidence as text (`figure`), and the verdict."""

    statement: str
    figure: str
    held: bool | None  # None if there are too few seeds to tell


def judge(results: Record) -> list[Claim]:
    """Judge each of the paper's claims.

    With too few seeds for a sign test, only the last claim, which is deterministic, gets a verdict.
    """
    # The Hankel data matrix has a row per past input, past output and future input of a window.
    task = get_scenario("noisy").setup.task
    square = task.past * (task.inputs + task.outputs) + task.future * task.inputs
    iv, averaged = _sweep_errors(results, "window")
    small = [n for n in iv if n <= square]
    large = [n for n in iv if n > square]
    first, last = max(small), max(large)
    iv_noise, averaged_noise = _sweep_errors(results, "noise")
    lowest = min(iv_noise)
    low_ratio = _median_ratio(averaged_noise[lowest], iv_noise[lowest])
    gap = results.equivalence or 0.0

    def change(errors: Errors) -> str:
        medians = [statistics.median(errors[n]) for n in (first, last)]
        return f"median error {medians[0]:.3g} at {first} columns, {medians[1]:.3g} at {last}"

    claims = [
        Claim(
            f"No difference up to {square} columns",
            _ratio_range(averaged, iv, small),
            all(statistics.tied(averaged[n], iv[n]) for n in small),
        ),
        Claim("IV improves beyond that", change(iv), _is_better(iv[last], iv[first])),
        Claim(
            "Averaging worsens beyond that",
            change(averaged),
            _is_better(averaged[first], averaged[last]),
        ),
        Claim(
            f"Comparable at low noise (within {_COMPARABLE_RATIO - 1:.0%})",
            f"averaging / IV: {low_ratio:.3g} at noise {lowest:g}",
            1 / _COMPARABLE_RATIO <= low_ratio <= _COMPARABLE_RATIO,
        ),
        _iv_advantage(
            f"IV is better at high noise ({_HIGH_NOISE} and up)", results, "noise", _HIGH_NOISE
        ),
        _iv_advantage("IV is better for every f", results, "horizon", 0),
        Claim(
            f"IV-DeePC equals SPC (to {SOLVER_TOLERANCE:g})",
            f"largest difference between inputs: {gap:.1e}",
            gap <= SOLVER_TOLERANCE,  # as an absolute difference, in the input's units
        ),
    ]
    if len(results.seeds) < statistics.MIN_SEEDS:
        claims[:-1] = [claim._replace(held=None) for claim in claims[:-1]]
    return claims


def _iv_advantage(statement: str, results: Record, study: str, start: float) -> Claim:
    """Judge the claim that IV is better at every swept value of `study` from `start` on."""
    iv, averaged = _sweep_errors(results, study)
    points = [x for x in iv if x >= start]
    missed = [f"{x:g}" for x in points if not _is_better(iv[x], averaged[x])]
    figure = _ratio_range(averaged, iv, points) + (
        f"; not at {', '.join(missed)}" if missed else ""
    )
    return Claim(statement, figure, not missed)


def _sweep_errors(results: Record, study: str) -> list[Errors]:
    """The errors of IV and of averaging, in that order, in one sweep."""
    return [
        {
            next(iter(entry.point.values())): entry.scores["paper_error"]
            for entry in results.entries
            if (entry.study, entry.agent) == (study, agent)
        }
        for agent in ("iv-deepc", "deepc-averaged")
    ]


def _is_better(errors: list[float], others: list[float]) -> bool:
    return statistics.win_probability(errors, others) > 0.5 and not statistics.tied(errors, others)


def _median_ratio(errors: list[float], others: list[float]) -> float:
    return statistics.median(statistics.ratios(errors, others))


def _ratio_range(averaged: Errors, iv: Errors, points: list[float]) -> str:
    """Describe the range of the median ratio averaging / IV over the swept `points`."""
    ratios = [_median_ratio(averaged[x], iv[x]) for x in points]
    return f"averaging / IV: {min(ratios):.3g} to {max(ratios):.3g}"
