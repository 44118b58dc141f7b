"""Statistical checks of a paper's claims, from the results of `reproduce`.

"Better" means a lower error on most seeds, by a paired two-sided sign test at the 5% level. The
verdicts form a table in the study's report.

iv-deepc: van Wingerden et al. (2022) compare DeePC with instrumental variables ("IV") against DeePC
with random averaging of the data's columns ("averaging"), over the number of Hankel columns, the
noise level and the horizon f. The claims are judged on their own measure, `metrics.paper_error`.

robust-deepc and cl-deepc: the claims are judged on `metrics.tracking_error`.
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
# The median errors of Dinkla et al. by the window's length, from best to worst. They are digitised
# from the figure Varying_Nbar of github.com/TUDelft-DataDrivenControl/Automatica2024_CL-DeePC.
CLOSED_LOOP_MEDIANS = {
    239: {"oracle": 0.168, "cl-deepc": 0.188, "iv-deepc": 0.303},
    539: {"oracle": 0.166, "cl-deepc": 0.177, "iv-deepc": 0.219},
    1039: {"oracle": 0.164, "cl-deepc": 0.171, "iv-deepc": 0.208},
}
# A median agrees with a published one within this fraction, since the seeds differ.
_AGREEMENT = 0.1
# A loop counts as stable if its error stays below that of outputs which never leave zero.
_HOLDING_ERROR = 1

# The errors on all seeds, by the value of the swept setting.
Errors = dict[float, list[float]]


class Claim(NamedTuple):
    """A claim of the paper, the computed evidence as text (`figure`), and the verdict."""

    statement: str
    figure: str
    held: bool | None  # None if there are too few seeds to tell
    published: str = ""


def judge(results: Record) -> list[Claim]:
    """Judge each claim of the paper that `results` reproduce."""
    if results.paper == "iv-deepc":
        return _iv_claims(results)
    judges = {"robust-deepc": _robust_claims, "cl-deepc": _closed_loop_claims}
    claims = judges[results.paper](results)
    is_enough = len(results.seeds) >= statistics.MIN_SEEDS
    return claims if is_enough else [claim._replace(held=None) for claim in claims]


def _robust_claims(results: Record) -> list[Claim]:
    """Judge the order of the three schemes of Berberich et al. (2021)."""
    errors = {entry.agent: entry.scores["error"] for entry in results.entries}
    free, one_step, n_step = (errors[name] for name in ("no equality", "one-step", "n-step"))
    seeds = len(results.seeds)

    def stability(statement: str, errors: list[float], holds: bool) -> Claim:
        count = sum(error < _HOLDING_ERROR for error in errors)
        figure = f"median error {statistics.median(errors):.3g}; "
        figure += f"below {_HOLDING_ERROR} on {count} of {seeds} seeds"
        held = count == seeds if holds else 2 * count < seeds
        return Claim(statement, figure, held, "stable" if holds else "diverges")

    wins = statistics.win_probability(n_step, one_step)
    return [
        stability("Without the terminal equality", free, holds=False),
        stability("With it, one input per plan", one_step, holds=True),
        stability("With it, n inputs per plan", n_step, holds=True),
        Claim(
            "The n-step scheme against the one-step one",
            f"a lower error on {wins:.0%} of the seeds; worst {max(n_step):.2g} against "
            f"{max(one_step):.2g}",
            _is_better(n_step, one_step),
            "better",
        ),
    ]


def _closed_loop_claims(results: Record) -> list[Claim]:
    """Compare each median error with that of Dinkla et al., and their order at each window."""
    ours = {
        (entry.point["samples"], entry.agent): statistics.median(entry.scores["error"])
        for entry in results.entries
    }
    claims = []
    for window, published in CLOSED_LOOP_MEDIANS.items():
        for agent, theirs in published.items():
            gap = ours[window, agent] / theirs - 1
            statement = f"N = {window:,}: median error of {agent} (within {_AGREEMENT:.0%})"
            figure = f"{ours[window, agent]:.3f} ({gap:+.1%})"
            claims.append(Claim(statement, figure, abs(gap) <= _AGREEMENT, f"{theirs:.3f}"))
        order = sorted(published, key=lambda agent: ours[window, agent])
        texts = " < ".join(order), " < ".join(published)
        claims.append(Claim(f"N = {window:,}: order", texts[0], texts[0] == texts[1], texts[1]))
    return claims


def _iv_claims(results: Record) -> list[Claim]:
    """Judge the claims of van Wingerden et al. (2022).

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
