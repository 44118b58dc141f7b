"""What the commands that start from a log have in common."""

from typing import Any

import numpy as np

from agents.channels import Channels
from ddpc_gym import InputError, Task, Trajectory
from ddpc_gym.checks import Array
from evaluation.logs.log import Columns, Log, read_log
from evaluation.logs.timing import Sampling

READING_OPTIONS = ("disturbances", "time", "sheet", "decimal", "sample_time")


def as_log(
    data: Any, inputs: Columns | None, outputs: Columns | None, options: dict[str, Any]
) -> Log:
    """A log as it is, one made of trajectories, or the one that `read_log` finds in the data."""
    if isinstance(data, Log):
        return data
    runs = list(data) if isinstance(data, list | tuple) else [data]
    if not (runs and all(isinstance(run, Trajectory) for run in runs)):
        if inputs is None or outputs is None:
            raise InputError(
                "Say which columns are the inputs and outputs; `ddpc-gym inspect` lists them. Only "
                "a ddpc_gym.Trajectory(u, y) needs neither."
            )
        return read_log(data, inputs, outputs, **options)
    shapes = {(run.u.shape[1], run.y.shape[1], run.d.shape[1]) for run in runs}
    if len(shapes) > 1:
        raise InputError("The trajectories differ in their channels; give them all the same.")
    m, p, n = shapes.pop()
    numbered = Channels.numbered(Task(m, p, 1, 1, disturbances=n))
    u = _names("inputs", inputs, numbered.inputs)
    y = _names("outputs", outputs, numbered.outputs)
    counted = options.get("disturbances") == n
    d = _names(
        "disturbances", None if counted else options.get("disturbances"), numbered.disturbances
    )
    sampling = Sampling.even("", options["sample_time"]) if "sample_time" in options else None
    return Log(runs, u, y, sampling, d)


def channels_of(log: Log) -> Channels:
    sampling = log.sampling
    step, unit = (sampling.sample_time, sampling.unit) if sampling else (None, "")
    return Channels(log.inputs, log.outputs, log.disturbances, step, unit, log.units)


def default_weights(experiments: list[Trajectory]) -> dict[str, Any]:
    """An error and an input change weigh the same, each measured by its signal's deviation."""
    return {
        "error_weight": _precision(np.concatenate([run.y for run in experiments])),
        "change_weight": _precision(np.concatenate([run.u for run in experiments])),
    }


def _names(kind: str, given: Columns | None, numbered: list[str]) -> list[str]:
    if given is None:
        return numbered
    names = [str(name) for name in ([given] if isinstance(given, str | int) else given)]
    if len(names) != len(numbered):
        raise InputError(
            f"For trajectories, {kind} only gives names; give {len(numbered)}, or none."
        )
    return names


def _precision(signal: Array) -> Array:
    variance = signal.clip(-1e100, 1e100).var(axis=0)
    return 1 / np.where((np.ptp(signal, axis=0) > 0) & (variance > 1e-200), variance, 1.0)
