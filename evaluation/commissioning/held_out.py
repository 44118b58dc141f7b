"""Hold-out validation of an agent's multi-step predictions, for `fit_log`.

The log is split in time into a training part and a held-out part. The score is the usual fit
percentage of system identification, which is based on the normalised root-mean-square error:

    fit = 100 (1 - |y - prediction| / |y - mean(y)|)

It is computed for each output y and each step of the horizon, with the 2-norm over all sliding
windows of the held-out data. A fit of 100 is exact, and 0 is no better than the mean.
"""

import numpy as np

from agents.base import PredictiveAgent, predict_batch
from agents.identification.hankel import windows
from ddpc_gym import InputError, Trajectory
from ddpc_gym.checks import Array

# This fraction of the rows is for training. The printed messages quote it as 70%.
_TRAINING_FRACTION = 0.7


def scores(agent: PredictiveAgent, experiments: list[Trajectory]) -> tuple[Array, Array, Array]:
    """Score a fitted agent's predictions on every window of `past + future` samples.

    Returns:
        The fit in percent, in shape (future, outputs), with NaN for a constant output. Then the
            measured outputs at the end of each window and their predictions, in shape (windows,
            outputs).
    """
    task = agent.task
    past, depth = task.past, task.past + task.future
    # Sums are taken about one of the samples, so that a large offset does not cancel digits.
    origin = experiments[0].y[-1]
    squared_error, total, squares = np.zeros((3, task.future, task.outputs))
    measured, predicted = [], []
    for run in experiments:
        for w, y in zip(
            *(windows(s, depth) for s in (np.hstack([run.u, run.d]), run.y)), strict=True
        ):
            prediction = predict_batch(agent, w[:, :past], y[:, :past], w[:, past:])
            squared_error += np.square(y[:, past:] - prediction).sum(axis=0)
            total += (y[:, past:] - origin).sum(axis=0)
            squares += np.square(y[:, past:] - origin).sum(axis=0)
            measured.append(y[:, -1])
            predicted.append(prediction[:, -1].copy())
    sum_of_squares = squares - total**2 / sum(map(len, measured))
    fit = 100 * (1 - np.sqrt(squared_error / np.where(sum_of_squares > 0, sum_of_squares, np.nan)))
    return fit, np.concatenate(measured), np.concatenate(predicted)


def split(experiments: list[Trajectory], depth: int) -> tuple[list[Trajectory], list[Trajectory]]:
    """Split the experiments into the first 70% of the rows and the rest.

    Pieces of no more than `depth` rows, the length of one window, are dropped.

    Raises:
        InputError: Either side is left empty.
    """
    remaining = int(_TRAINING_FRACTION * sum(map(len, experiments)))
    parts: tuple[list[Trajectory], list[Trajectory]] = ([], [])
    for run in experiments:
        for side, part in zip(parts, (run[:remaining], run[remaining:]), strict=True):
            side += [part] if len(part) > depth else []
        remaining = max(remaining - len(run), 0)
    if not all(parts):
        raise InputError(
            f"The log is too short to check: its first 70% and its last 30% each need more than "
            f"past + future = {depth} rows in a row. Record more, or shorten the windows."
        )
    return parts
