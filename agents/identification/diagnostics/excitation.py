"""What a log cannot show: directions that its inputs leave out, and a plant behind feedback.

Inputs are persistently exciting if their Hankel matrix, past + future samples deep, has full rank.
They come from feedback if past outputs help to predict them, beyond their own past.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.linalg import one_thread, pinv_and_subspaces
from agents.models.arx import RegressorLayout
from agents.significance import FALSE_ALARM_RATE
from ddpc_gym import DDPCWarning, Task, Trajectory
from ddpc_gym.checks import Array

# Directions of the input excited at less than this share of the strongest one are weak.
_WEAK_RATIO = 0.01
# In a long log even a trace of feedback is significant, so it must also explain this share.
_MIN_FEEDBACK_FRACTION = 0.02


@dataclass(frozen=True)
class Excitation:
    """The singular values of the inputs' Hankel matrix.

    Attributes:
        rank, needed: Its rank, and the rank that persistent excitation needs.
        weakest: The least singular value as a share of the largest: near 1 for white noise.
        changes: How often each input changes.
        verdict: "good", "weak" or "insufficient".
    """

    rank: int
    needed: int
    weakest: float
    changes: list[int]
    verdict: str


@dataclass(frozen=True)
class Feedback:
    """Granger's F-test.

    Attributes:
        explained: The largest share of an input's prediction error that past outputs remove.
        p_value: The chance of so much without feedback.
    """

    explained: float
    p_value: float
    suspected: bool


def examine(experiments: list[Trajectory], task: Task) -> tuple[Excitation, Feedback]:
    """It gives no warnings, since the agent's own fit does."""
    with warnings.catch_warnings(action="ignore", category=DDPCWarning), one_thread():
        dataset = Dataset(experiments, task, constant=True, offset_free=False)
        return _excitation(dataset), _feedback(dataset, task.inputs)


def _excitation(dataset: Dataset) -> Excitation:
    task = dataset.task
    depth = task.past + task.future
    needed = depth * task.inputs
    gram = np.zeros((needed, needed))
    for u, _ in dataset.experiments:
        for windows in hankel.windows(u, depth):
            rows = windows.reshape(len(windows), -1)
            gram += rows.T @ rows
    values = np.linalg.eigvalsh(gram).clip(min=0.0)
    ratios = np.sqrt(values / values[-1]) if values[-1] else values
    rank = int(np.count_nonzero(ratios > 1e-6))
    changes = np.sum(
        [np.count_nonzero(np.diff(u, axis=0), axis=0) for u, _ in dataset.experiments], axis=0
    )
    verdict = "insufficient" if rank < needed else "weak" if ratios[0] < _WEAK_RATIO else "good"
    return Excitation(rank, needed, float(ratios[0]), changes.tolist(), verdict)


def _feedback(dataset: Dataset, manipulated: int) -> Feedback:
    layout = RegressorLayout(dataset.scaling)
    factor = hankel.lq_factor(dataset.experiments, dataset.scaling, 1).T
    past, samples = dataset.task.past, dataset.columns(1)

    def residual_squares(outputs: list[int]) -> tuple[Array, int]:
        span = pinv_and_subspaces(factor[:, layout.regressors(past, False, outputs)].T)[1]
        inputs = factor[:, layout.u[0, :manipulated]]
        squares = np.square(inputs - span @ (span.T @ inputs)).sum(axis=0)
        return squares + 1e-12 * samples, span.shape[1]

    (restricted, few), (full, many) = (
        residual_squares([]),
        residual_squares(list(range(dataset.task.outputs))),
    )
    if not few < many < samples:
        return Feedback(0.0, 1.0, False)
    explained, p_value = max(
        granger_test(*pair, many - few, samples - many)
        for pair in zip(restricted, full, strict=True)
    )
    p_value = min(1.0, manipulated * p_value)
    return Feedback(
        explained, p_value, p_value < FALSE_ALARM_RATE and explained > _MIN_FEEDBACK_FRACTION
    )


def granger_test(restricted: float, full: float, added: int, freedom: int) -> tuple[float, float]:
    """The share of a sum of squared errors that `added` terms remove, and its p-value."""
    decrease = max(float(restricted - full), 0.0)
    statistic = decrease / max(full, 1e-100) * freedom / added
    return decrease / max(float(restricted), 1e-100), float(
        fdtrc(added, max(freedom, 1), statistic)
    )


def most_excited(experiments: Sequence[Trajectory], rows: int) -> list[Trajectory]:
    """At most about `rows` rows: the stretches in which the inputs move most."""
    if sum(map(len, experiments)) <= rows:
        return list(experiments)
    length = rows // 4  # few stretches, since each loses a window
    # They overlap the one before by a little, so that a step at a border is not lost.
    pieces = [
        run[max(k - length // 8, 0) : k + length]
        for run in experiments
        for k in range(0, len(run), length)
    ]
    activity = np.array([np.hstack([p.u, p.d]).std(axis=0) for p in pieces])
    activity /= np.where(activity.any(axis=0), activity.max(axis=0), 1.0)
    chosen = set(activity.argmax(axis=0).tolist())
    for index in np.argsort(-activity.min(axis=1) - activity.mean(axis=1), kind="stable"):
        if sum(len(pieces[i]) for i in chosen) >= rows:
            break
        chosen.add(int(index))
    return [pieces[index] for index in sorted(chosen)]
