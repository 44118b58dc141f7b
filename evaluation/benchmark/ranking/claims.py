"""Judge the paper's claims from the results of `reproduce`, in the paper's own measure."""

from typing import NamedTuple

from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.record import Record

_SQUARE_COLUMNS = 60  # with p = f = 20, the data matrix is square at this many columns
_COMPARABLE_RATIO = 1.25
_HIGH_NOISE = 0.1
_INPUT_TOLERANCE = 1e-6

Errors = dict[float, list[float]]


class Claim(NamedTuple):
    statement: str
    figure: str
    held: bool | None  # None if there are too few seeds to tell


def judge(results: Record) -> list[Claim]:
    """ "Better" means a lower error on most seeds, by a sign test at 5%."""
    iv, averaged = _sweep_errors(results, "window")
    small = [n for n in iv if n <= _SQUARE_COLUMNS]
    large = [n for n in iv if n > _SQUARE_COLUMNS]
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
            f"No difference up to {_SQUARE_COLUMNS} columns",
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
            f"IV-DeePC equals SPC (to {_INPUT_TOLERANCE:g})",
            f"largest difference between inputs: {gap:.1e}",
            gap <= _INPUT_TOLERANCE,
        ),
    ]
    if len(results.seeds) < statistics.MIN_SEEDS:
        claims[:-1] = [claim._replace(held=None) for claim in claims[:-1]]
    return claims


def _iv_advantage(statement: str, results: Record, study: str, start: float) -> Claim:
    iv, averaged = _sweep_errors(results, study)
    points = [x for x in iv if x >= start]
    missed = [f"{x:g}" for x in points if not _is_better(iv[x], averaged[x])]
    figure = _ratio_range(averaged, iv, points) + (
        f"; not at {', '.join(missed)}" if missed else ""
    )
    return Claim(statement, figure, not missed)


def _sweep_errors(results: Record, study: str) -> list[Errors]:
    """IV's and averaging's errors, by the swept value."""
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
    ratios = [_median_ratio(averaged[x], iv[x]) for x in points]
    return f"averaging / IV: {min(ratios):.3g} to {max(ratios):.3g}"
