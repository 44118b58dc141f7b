"""How well an agent predicts data that it was not fitted to, at each step of its horizon:

fit = 100 (1 - |y - prediction| / |y - mean(y)|),  over every window.
"""

import numpy as np

from agents.base import PredictiveAgent, predict_batch
from agents.identification.hankel import windows
from ddpc_gym import InputError, Trajectory
from ddpc_gym.checks import Array

_TRAINING_SHARE = 0.7


def scores(agent: PredictiveAgent, experiments: list[Trajectory]) -> tuple[Array, Array, Array]:
    """The fit by (step, output), then the outputs at the horizon's end, and their predictions.

    The fit of an output that stays constant is NaN.
    """
    task = agent.task
    past, depth = task.past, task.past + task.future
    origin = experiments[0].y[-1]
    misfit, total, squares = np.zeros((3, task.future, task.outputs))
    measured, predicted = [], []
    for run in experiments:
        for w, y in zip(
            *(windows(s, depth) for s in (np.hstack([run.u, run.d]), run.y)), strict=True
        ):
            prediction = predict_batch(agent, w[:, :past], y[:, :past], w[:, past:])
            misfit += np.square(y[:, past:] - prediction).sum(axis=0)
            total += (y[:, past:] - origin).sum(axis=0)
            squares += np.square(y[:, past:] - origin).sum(axis=0)
            measured.append(y[:, -1])
            predicted.append(prediction[:, -1].copy())
    spread = squares - total**2 / sum(map(len, measured))
    fit = 100 * (1 - np.sqrt(misfit / np.where(spread > 0, spread, np.nan)))
    return fit, np.concatenate(measured), np.concatenate(predicted)


def split(experiments: list[Trajectory], depth: int) -> tuple[list[Trajectory], list[Trajectory]]:
    """The first 70% of the rows, and the rest, without parts too short for a window."""
    left = int(_TRAINING_SHARE * sum(map(len, experiments)))
    parts: tuple[list[Trajectory], list[Trajectory]] = ([], [])
    for run in experiments:
        for side, part in zip(parts, (run[:left], run[left:]), strict=True):
            side += [part] if len(part) > depth else []
        left = max(left - len(run), 0)
    if not all(parts):
        raise InputError(
            f"The log is too short to check: its first 70% and its last 30% each need more than "
            f"past + future = {depth} rows in a row. Record more, or shorten the windows."
        )
    return parts
