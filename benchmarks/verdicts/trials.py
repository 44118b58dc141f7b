"""Design a controller for a drawn plant, judge its loop against the baseline, and print tables."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.timing import print_table
from benchmarks.verdicts.cases import Case
from benchmarks.verdicts.nonlinear import hump, spare_input, unstable
from benchmarks.verdicts.varying import varying
from ddpc_gym import DDPCWarning
from evaluation import design_controller

KINDS: dict[str, Callable[[np.random.Generator, int], Case]] = {
    "varying": varying,
    "one level": partial(varying, one_level=True),
    "unstable": unstable,
    "hump": hump,
    "spare input": spare_input,
}
# A loop is bad above these multiples of the baseline's mean absolute error and effort.
MAX_ERROR_RATIO, MAX_EFFORT_RATIO = 2.0, 1.3

Row = dict[str, Any]


def draw(kind: str, number: int) -> Case:
    """Return the plant of this kind and number. Consecutive numbers cycle through the families."""
    return KINDS[kind](np.random.default_rng([number, list(KINDS).index(kind)]), number)


def trial(kind: str, number: int) -> Row:
    """Design from one plant's log, and run the loop and the baseline under the same noise.

    The loop runs whatever the verdict, so that a good loop without a "go" is counted too.
    """
    case = draw(kind, number)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        design = design_controller(case.log, **case.settings)
    seconds = time.perf_counter() - start
    with warnings.catch_warnings(record=True, action="always", category=DDPCWarning) as caught:
        run = case.run(case.loop(design.agent), number)
    messages = [str(item.message) for item in caught if issubclass(item.category, DDPCWarning)]
    alarms = [message.startswith("Alarm") for message in messages]
    baseline = case.run(case.baseline(), number)
    error, effort = run.error / baseline.error, case.effort(run) / case.effort(baseline)
    good = error <= MAX_ERROR_RATIO and effort <= MAX_EFFORT_RATIO and case.is_safe(run)
    warned = not all(alarms)
    return {
        "kind": kind,
        "number": number,
        "family": case.family,
        "verdict": design.review.verdict,
        "error ratio": error,
        "effort ratio": effort,
        "safe": case.is_safe(run),
        "warned": warned,
        "alarm": any(alarms),
        "design seconds": seconds,
        "bad": not good,
        "silently bad": not good and design.review.verdict == "go" and not warned,
        "messages": messages,
        "baseline holds": case.is_safe(baseline) and case.settles(baseline),
    }


def print_plants(rows: list[Row]) -> None:
    """Print a row for each trial."""

    def cell(value: Any) -> Any:
        return ("yes" if value else "no") if isinstance(value, bool) else value

    titles = ["kind", "number", "family", "verdict", "error ratio", "effort ratio", "safe"]
    titles += ["warned", "alarm", "design seconds"]
    named = [row | {"number": str(row["number"])} for row in rows]
    print_table("Plants", titles, [[cell(row[title]) for title in titles] for row in named])


def summary(name: str, rows: list[Row]) -> list[Any]:
    """Return the row of the summary for some trials."""
    good, ratios = [row for row in rows if not row["bad"]], [row["error ratio"] for row in rows]
    go = sum(row["verdict"] == "go" for row in good)
    share = f"{go} ({go / len(good):.0%})" if good else "0"
    counts = [sum(row[key] for row in rows) for key in ("bad", "silently bad", "warned")]
    return [name, len(rows), len(good), share, *counts, np.median(ratios), max(ratios)]


def print_summary(rows: list[Row]) -> None:
    """Print a row for each kind, and the total."""
    kinds = dict.fromkeys(row["kind"] for row in rows)
    table = [summary(kind, [row for row in rows if row["kind"] == kind]) for kind in kinds]
    titles = ["", "plants", "good", '"go" among the good', "bad", "silently bad", "warned"]
    titles += ["median error ratio", "worst"]
    print_table("Loops beside a fixed PI or PID", titles, [*table, summary("total", rows)])
