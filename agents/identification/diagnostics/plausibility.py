"""Mistakes that leave a fit without an error and its controller useless.

Every predictive agent looks for them in `fit`: data whose rows are not in the order of time, a
user's model that contradicts the data, and a task's default weights, which presume signals of
similar size, on outputs that are far smaller than the inputs.
"""

import warnings

import numpy as np

from agents.identification.dataset import MAX_SEARCH_STEPS, Dataset
from agents.identification.diagnostics.redundancy import is_noise
from ddpc_gym import DDPCWarning, Task
from ddpc_gym.checks import Array

# The default weights do not suit if a typical input move costs this many times a typical error.
# The loop then takes dozens of steps to follow a set-point, or hundreds with a short horizon.
_MAX_COST_RATIO = 30.0
_DEFAULTS, WEIGHTS = Task(), ("error_weight", "input_weight", "change_weight")


def warn_of_no_dynamics(dataset: Dataset) -> None:
    """Warn if no output is correlated with any earlier sample in the past window."""
    w, y = (s[:MAX_SEARCH_STEPS] for s in max(dataset.runs, key=lambda run: len(run[0])))
    noise = is_noise(w, y, range(1, dataset.task.past + 1))
    if noise.any() and (noise | (np.ptp(y, axis=0) == 0)).all():
        warnings.warn(
            "No output depends on earlier samples, so the data shows no dynamics. If its rows were "
            "shuffled, as in a replay buffer, give each episode as a Trajectory of its own, in the "
            "order of time. Otherwise record with larger inputs, or let past span the dead time.",
            DDPCWarning,
            stacklevel=3,
        )


def warn_of_wrong_model(dataset: Dataset, error: Array) -> None:
    """Warn if a model's one-step `error` is well above an output's spread and its own changes."""
    changes = np.vstack([np.diff(y, axis=0) for _, y in dataset.runs]).std(axis=0)
    is_wrong = error > 2 * np.maximum(changes, dataset.scaling.y_scale / 2)
    for output in np.flatnonzero(is_wrong)[:1]:
        warnings.warn(
            f"The model contradicts the data: one step ahead, it misses output {output + 1} by "
            f"{error[output]:.3g} (RMS), which usually changes by {changes[output]:.3g}. Check the "
            "units and the order of the signals, and that the model returns the next state.",
            DDPCWarning,
            stacklevel=4,
        )


def with_checked_weights(dataset: Dataset, replace: bool) -> Dataset:
    """Warn of default weights that do not suit the data, and `replace` them if asked to.

    The error weight that it names gives them the effect that they have on signals of equal size.
    """
    task, scaling = dataset.control_task, dataset.scaling
    weights = ((getattr(task, name), getattr(_DEFAULTS, name).item()) for name in WEIGHTS)
    if not all((weight == default * np.eye(len(weight))).all() for weight, default in weights):
        return dataset
    with np.errstate(all="ignore"):
        ratio = np.square(scaling.u_scale[: task.inputs].max() / scaling.y_scale.max())
    if not _MAX_COST_RATIO < _DEFAULTS.change_weight.item() * ratio < np.inf:
        return dataset
    weight = float(f"{ratio:.1g}")
    cure = (
        f"So error_weight={weight:g} is used. Set it" if replace else f"Set error_weight={weight:g}"
    )
    warnings.warn(
        "The outputs are so much smaller than the inputs that the default weights would hardly "
        f"move them. {cure}, or weights of your own.",
        DDPCWarning,
        stacklevel=3,
    )
    return dataset.with_task(task.replace(error_weight=weight)) if replace else dataset
