"""Tests of a log for persistent excitation and for feedback, which `fit_log` reports.

The inputs are persistently exciting if their block Hankel matrix, `past + future` samples deep, has
full row rank. Otherwise some input sequences never occur, and the log cannot show their effect.

The inputs come from feedback if past outputs help to predict them beyond their own past. That is
Granger's causality test, with the statistic

    F = ((S_restricted - S_full) / added) / (S_full / freedom)

Each S is a sum of squared residuals, without and with the `added` regressors of past outputs, and
`freedom` is the residual degrees of freedom. The module also selects the most excited segments of a
long log, for the fitters that limit their data.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.linalg import one_thread, pinv_and_subspaces
from agents.models.arx import RegressorLayout
from agents.significance import FALSE_ALARM_RATE, MINOR
from ddpc_gym import DDPCWarning, Task, Trajectory
from ddpc_gym.checks import Array

# The excitation is weak if the smallest singular value is below this fraction of the largest.
_WEAK_RATIO = 0.01


@dataclass(frozen=True)
class Excitation:
    """The result of the test for persistent excitation, from the inputs' Hankel matrix.

    Attributes:
        rank: The numerical rank of the matrix.
        needed: The rank that persistent excitation needs.
        weakest: The smallest singular value over the largest, which is near 1 for white noise.
        changes: The number of times that each input, and then each measured disturbance, changes.
        verdict: "good", "weak" or "insufficient".
    """

    rank: int
    needed: int
    weakest: float
    changes: list[int]
    verdict: str


@dataclass(frozen=True)
class Feedback:
    """The result of Granger's F-test for feedback from the outputs to the inputs.

    Attributes:
        explained: The largest fraction of an input's squared prediction error that past outputs
            remove.
        p_value: The probability of so large a fraction without feedback, with a Bonferroni
            correction for the number of inputs.
        suspected: Whether the effect is significant, and `explained` exceeds 4% (`MINOR` squared).
    """

    explained: float
    p_value: float
    suspected: bool


def diagnose_log(experiments: list[Trajectory], task: Task) -> tuple[Excitation, Feedback]:
    """Test a log for persistent excitation and for feedback.

    No warnings are given, since the agent's own fit gives them.
    """
    with warnings.catch_warnings(action="ignore", category=DDPCWarning), one_thread():
        dataset = Dataset(experiments, task, constant=True, offset_free=False)
        return _excitation(dataset), _feedback(dataset, task.inputs)


def _excitation(dataset: Dataset) -> Excitation:
    """Find the singular values of the inputs' Hankel matrix, from its Gram matrix."""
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
    """Apply Granger's test to the first `manipulated` inputs. The others are disturbances."""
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
    return Feedback(explained, p_value, p_value < FALSE_ALARM_RATE and explained > MINOR**2)


def granger_test(restricted: float, full: float, added: int, freedom: int) -> tuple[float, float]:
    """Return the fraction of the squared residuals that added terms remove, and its F-test p-value.

    Args:
        restricted: The sum of squared residuals without the terms.
        full: The sum of squared residuals with them.
        added: The number of added terms.
        freedom: The residual degrees of freedom of the full model.
    """
    from scipy.special import fdtrc

    decrease = max(float(restricted - full), 0.0)
    statistic = decrease / max(full, 1e-100) * freedom / added
    return decrease / max(float(restricted), 1e-100), float(
        fdtrc(added, max(freedom, 1), statistic)
    )


def most_excited(experiments: Sequence[Trajectory], rows: int) -> list[Trajectory]:
    """Cut a log to at most about `rows` rows, keeping the segments in which the inputs vary most.

    The most active segment of each input and measured disturbance is always kept. The segments are
    returned in their original order, as separate experiments.
    """
    if sum(map(len, experiments)) <= rows:
        return list(experiments)
    length = rows // 4  # few segments, since each loses a past window to the fit
    # Each segment overlaps the one before a little, so that a step at a border is not lost.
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
