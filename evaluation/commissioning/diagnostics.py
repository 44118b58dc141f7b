"""Whether data can be trusted: its excitation, signs of feedback, and held-out predictions."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtrc

from agents.base import PredictiveAgent
from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.identification.one_step import Layout
from agents.linalg import decompose, one_thread
from ddpc_gym import DDPCWarning, Task, Trajectory
from ddpc_gym.checks import Array

# Directions of the input excited at less than this share of the strongest one are weak.
_WEAK = 0.01
_FEEDBACK_LEVEL = 1e-3
_FEEDBACK_SHARE = 0.02
_BLOCK = 8192


@dataclass(frozen=True)
class Excitation:
    """The singular values of the inputs' Hankel matrix, past + future samples deep.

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
    """Granger's F-test: do past outputs help to predict an input, beyond the past inputs?

    Attributes:
        explained: The largest share of an input's prediction error that they remove.
        p_value: The chance of so much without feedback.
    """

    explained: float
    p_value: float
    suspected: bool


def examine(experiments: list[Trajectory], task: Task) -> tuple[Excitation, Feedback]:
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore", DDPCWarning)  # the agent's own fit gives them
        dataset = Dataset(experiments, task, constant=True, offset_free=False)
        return _excitation(dataset), _feedback(dataset, task.inputs)


def _excitation(dataset: Dataset) -> Excitation:
    task = dataset.task
    depth = task.past + task.future
    needed = depth * task.inputs
    gram = np.zeros((needed, needed))
    for u, _ in dataset.experiments:
        for windows in _windows(u, depth):
            rows = windows.reshape(len(windows), -1)
            gram += rows.T @ rows
    values = np.linalg.eigvalsh(gram).clip(min=0.0)
    shares = np.sqrt(values / values[-1]) if values[-1] else values
    rank = int(np.count_nonzero(shares > 1e-6))
    changes = np.sum(
        [np.count_nonzero(np.diff(u, axis=0), axis=0) for u, _ in dataset.experiments], axis=0
    )
    verdict = "insufficient" if rank < needed else "weak" if shares[0] < _WEAK else "good"
    return Excitation(rank, needed, float(shares[0]), changes.tolist(), verdict)


def _feedback(dataset: Dataset, chosen: int) -> Feedback:
    layout, factor = (
        Layout(dataset.coordinates),
        hankel.compressed(dataset.experiments, dataset.coordinates, 1).T,
    )
    past, samples = dataset.task.past, dataset.columns(1)

    def misfit(outputs: list[int]) -> tuple[Array, int]:
        span = decompose(factor[:, layout.regressors(past, False, outputs)].T)[1]
        inputs = factor[:, layout.u[0, :chosen]]
        return np.square(inputs - span @ (span.T @ inputs)).sum(
            axis=0
        ) + 1e-12 * samples, span.shape[1]

    (alone, few), (helped, many) = misfit([]), misfit(list(range(dataset.task.outputs)))
    if not few < many < samples:
        return Feedback(0.0, 1.0, False)
    explained = max(float((1 - helped / alone).max()), 0.0)
    statistic = float((alone / helped).max() - 1) * (samples - many) / (many - few)
    p_value = min(1.0, chosen * float(fdtrc(many - few, samples - many, max(statistic, 0))))
    return Feedback(explained, p_value, p_value < _FEEDBACK_LEVEL and explained > _FEEDBACK_SHARE)


def held_out(agent: PredictiveAgent, experiments: list[Trajectory]) -> tuple[Array, Array, Array]:
    """fit = 100 (1 - |y - prediction| / |y - mean(y)|), over every window of the experiments.

    Returns the fit in shape (future, outputs), which is NaN for an output that stays constant;
    then the outputs at the end of the horizon, and their predictions.
    """
    task, matrix = agent.task, agent.prediction_matrix
    past, depth = task.past, task.past + task.future
    origin = experiments[0].y[-1]
    misfit, total, squares = np.zeros((3, task.future, task.outputs))
    measured, predicted = [], []
    for run in experiments:
        for u, y in zip(
            _windows(np.hstack([run.u, run.d]), depth), _windows(run.y, depth), strict=True
        ):
            z = np.hstack(
                [part.reshape(len(u), -1) for part in (u[:, :past], y[:, :past], u[:, past:])]
            )
            prediction = (z @ matrix[:, :-1].T + matrix[:, -1]).reshape(len(u), task.future, -1)
            misfit += np.square(y[:, past:] - prediction).sum(axis=0)
            total += (y[:, past:] - origin).sum(axis=0)
            squares += np.square(y[:, past:] - origin).sum(axis=0)
            measured.append(y[:, -1])
            predicted.append(prediction[:, -1].copy())
    spread = squares - total**2 / sum(map(len, measured))
    fit = 100 * (1 - np.sqrt(misfit / np.where(spread > 0, spread, np.nan)))
    return fit, np.concatenate(measured), np.concatenate(predicted)


def _windows(signal: Array, depth: int) -> Iterator[Array]:
    """All windows, in blocks of shape (windows, depth, channel)."""
    windows = sliding_window_view(signal, depth, axis=0).mT
    return (windows[start : start + _BLOCK] for start in range(0, len(windows), _BLOCK))
