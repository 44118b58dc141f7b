"""The steps that `fit_log` and `design_controller` share.

The functions check the keyword settings, read the data into a `Log`, build the control `Task`, and
format the results as text and as JSON. Unless the user gives weights, they are inverse variances:

    Q = 1 / var(y),    S = 1 / var(u)

where Q weighs the tracking error of an output y, and S the change of an input u. An error and a
change then cost the same when each equals its signal's standard deviation in the log.
"""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from agents.channels import Channels
from agents.loop.angles import angles_of
from ddpc_gym import InputError, Task, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.storage import to_json_types
from ddpc_gym.task import LIMITS_AND_WEIGHTS
from evaluation.commissioning.logs.log import Columns, Log, read_log
from evaluation.commissioning.logs.timing.sampling import Sampling
from evaluation.commissioning.review import Review
from evaluation.commissioning.review.verdict import refuse_discrete_inputs
from evaluation.text import printable

# These settings go to `read_log`, and the others to `Task`.
_READ_LOG_OPTIONS = ("disturbances", "time", "sheet", "decimal", "sample_time", "output_period")


def check_setting_names(settings: Iterable[str], *others: str) -> None:
    """Raise `InputError` for a name that is no reading option, limit, weight or one of `others`."""
    for name in settings:
        lookup("setting", name, dict.fromkeys((*others, *_READ_LOG_OPTIONS, *LIMITS_AND_WEIGHTS)))


def log_and_task(
    data: Any,
    inputs: Columns | None,
    outputs: Columns | None,
    settings: dict[str, Any],
    keeps_faults: bool = False,
) -> tuple[Log, Task]:
    """Read the data, warn of its faults, and build the task with default weights.

    Args:
        data: A `Log`, a `Trajectory` or a list of them, or anything that `read_log` takes.
        inputs: The input columns. For trajectories, they only give names.
        outputs: The output columns, likewise.
        settings: Keywords of `read_log` and of `Task`. They override any limits in the log.
        keeps_faults: Whether the caller will fit to the rows with sensor faults too. That decides
            the warning's advice, and the rows from which the weights are computed.
    """
    log = _as_log(
        data, inputs, outputs, {n: v for n, v in settings.items() if n in _READ_LOG_OPTIONS}
    )
    log.warn_of_faults(
        "That spoils the fit: correct it, or use `ddpc-gym design`, which leaves it out."
        if keeps_faults
        else "That is left out."
    )
    runs = log.experiments if keeps_faults else log.without_faults()
    weights: dict[str, Any] = {
        "error_weight": _inverse_variance(np.concatenate([run.y for run in runs])),
        "change_weight": _inverse_variance(np.concatenate([run.u for run in runs])),
    }
    given: dict[str, Any] = weights | log.limits
    given |= {name: value for name, value in settings.items() if name not in _READ_LOG_OPTIONS}
    task = Task(len(log.inputs), len(log.outputs), disturbances=len(log.disturbances), **given)
    refuse_discrete_inputs(task)
    # Called only to refuse unsuitable limits on an output that wraps, before the slow fit.
    angles_of(log.output_period, task, np.zeros(task.outputs))
    return log, task


def figures(log: Log, review: Review | None, **own: Any) -> dict[str, Any]:
    """Return the JSON result: the log's channels and faults, `own`, and the review's figures."""
    names = {kind: getattr(log, kind) for kind in ("inputs", "outputs", "disturbances")}
    names["output_period"] = log.output_period
    faults = {"bad_stretches": [str(fault) for fault in log.faults]}
    return to_json_types(
        {"format": 1} | names | faults | own | (review.figures() if review else {"verdict": None})
    )


def table(rows: Iterable[Sequence[str]], width: int, wrap: int | None = None) -> str:
    """Format rows of (heading, text) as two columns. Further entries of a row are ignored.

    The headings are padded to `width` characters, and lines are wrapped at `wrap` if that is given.
    """
    lines = (printable(f"{row[0] and row[0] + ':':{width}}{row[1]}") for row in rows)
    wrapper = textwrap.TextWrapper(wrap or 0, subsequent_indent=" " * width, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, lines) if wrap else lines)


def channels_of(log: Log) -> Channels:
    """Return the log's channel names, units and sample time, as an agent stores them."""
    sampling = log.sampling
    step, unit = (sampling.sample_time, sampling.unit) if sampling else (None, "")
    return Channels(log.inputs, log.outputs, log.disturbances, step, unit, log.units)


def _as_log(
    data: Any, inputs: Columns | None, outputs: Columns | None, options: dict[str, Any]
) -> Log:
    """Convert a `Log`, trajectories or a source for `read_log` to a `Log` with unwrapped angles."""
    period = options.get("output_period")
    if isinstance(data, Log):
        return data if period is None else data.unwrapped(period)
    runs = list(data) if isinstance(data, list | tuple) else [data]
    if not (runs and all(isinstance(run, Trajectory) for run in runs)):
        return read_log(data, inputs, outputs, **options)
    shapes = {(run.u.shape[1], run.y.shape[1], run.d.shape[1]) for run in runs}
    if len(shapes) > 1:
        raise InputError("The trajectories differ in their channels; give them all the same.")
    m, p, n = shapes.pop()
    numbered = Channels.numbered(Task(m, p, 1, 1, disturbances=n))
    u = _names("inputs", inputs, numbered.inputs)
    y = _names("outputs", outputs, numbered.outputs)
    named = options.get("disturbances")
    d = _names("disturbances", None if named in (n, ()) else named, numbered.disturbances)
    step = options.get("sample_time")
    return Log(runs, u, y, None if step is None else Sampling.even("", step), d).unwrapped(period)


def _names(kind: str, given: Columns | None, numbered: list[str]) -> list[str]:
    """Return the names given for trajectories' channels, or else the `numbered` defaults."""
    if given is None:
        return numbered
    names = [str(name) for name in ([given] if isinstance(given, str | int) else given)]
    if len(names) != len(numbered):
        raise InputError(
            f"For trajectories, {kind} only gives names; give {len(numbered)}, or none."
        )
    return names


def _inverse_variance(signal: Array) -> Array:
    """Return the inverse variance of each column, or 1 for a constant column."""
    variance = signal.clip(-1e100, 1e100).var(axis=0)
    return 1 / np.where((np.ptp(signal, axis=0) > 0) & (variance > 1e-200), variance, 1.0)
