"""Warnings about data that `KernelSPC`'s model cannot follow, each with its likely cure."""

import warnings

import numpy as np

from agents.identification.dataset import Dataset
from agents.identification.kernel.cross_validation import HeldOutError
from ddpc_gym import DDPCWarning

# A prediction is poor if its robust error early in the horizon is above this many standard
# deviations of the output. Predicting the mean gives about 0.75.
_POOR_EARLY = 0.4
# Or if its RMS error over the horizon is above this many, and the early one above that many. A good
# model of an unstable plant has the first alone.
_POOR_OVERALL, _FAIR_EARLY = 0.7, 0.15
# Fewer noisy samples than this hold too few changes of the input for cross-validation.
_MIN_SAMPLES = 200


def warn_of_poor_prediction(dataset: Dataset, error: HeldOutError, order: int) -> None:
    """Warn if a model of that `order` predicts an output poorly that the task tracks or limits."""
    task, scale = dataset.control_task, dataset.scaling.y_scale
    matters = (task.error_weight.diagonal() > 0) | task.banded
    overall = np.minimum(error.rms / scale / _POOR_OVERALL, error.early / _FAIR_EARLY)
    excess = np.maximum(error.early / _POOR_EARLY, overall)
    excess *= matters | (not matters.any())
    if excess[worst := int(excess.argmax())] <= 1:
        return
    changes = np.concatenate([np.diff(y[:, worst]) for _, y in dataset.runs])
    if changes.std() > scale[worst]:  # white noise gives 1.4 times the signal's
        cure = (
            "It changes by much of its range within one sample. If that is noise, record with "
            "larger inputs that are held longer; if not, sample faster."
        )
    elif order >= dataset.scaling.past:
        cure = "The model uses the whole past window, so raise past."
    else:
        cure = (
            "Record more, and give whatever else drives it as an output or a measured disturbance. "
            "A dead time needs a past that is longer still."
        )
    warnings.warn(
        f"The model predicts output {worst + 1} poorly: on held-out data its RMS error over the "
        f"horizon is {error.rms[worst]:.3g}, and the output's standard deviation "
        f"{scale[worst]:.3g}. {cure} Check too that the inputs, the outputs and the order of "
        "the rows are right.",
        DDPCWarning,
        stacklevel=5,
    )


def warn_of_short_data(dataset: Dataset) -> None:
    """Warn if the data is too short to validate a kernel."""
    if (samples := sum(len(y) for _, y in dataset.runs)) < _MIN_SAMPLES:
        warnings.warn(
            f"The nonlinear model rests on only {samples} samples, and may be far worse than its "
            f"held-out error says. Record at least {_MIN_SAMPLES}, or use CausalSPC.",
            DDPCWarning,
            stacklevel=5,
        )


def warn_of_wrapping_angles(dataset: Dataset) -> bool:
    """Warn of each output that jumps by nearly 2 pi or 360 and spans hardly more; tell if any."""
    jumps = np.vstack([np.abs(np.diff(y, axis=0)) for _, y in dataset.runs]).max(axis=0)
    spans = np.ptp(np.vstack([y for _, y in dataset.runs]), axis=0)
    turns = np.array([[2 * np.pi], [360.0]])
    wraps = ((jumps > 0.9 * turns) & (spans < 1.05 * turns)).any(axis=0)
    for output in np.flatnonzero(wraps):
        warnings.warn(
            f"Output {output + 1} seems to be an angle that wraps, and no smooth model can follow "
            "its jumps. Give its cosine and sine as outputs instead.",
            DDPCWarning,
            stacklevel=5,
        )
    return bool(wraps.any())
