"""The terminal equality of linear MPC: the plan ends at rest on its last set-point r.

Over the last n steps of the horizon, with n the task's `terminal_steps`,

    y_k = r,    u_k = u_s

An output without an error weight has no set-point, and is left free. The steady-state input u_s is
the task's `input_level`. Without one, it is an input that the predictor says would hold r, as in
the target calculation of offset-free MPC. Any constant input would do in theory. But a plant with a
slow inverse response stays near r for n steps under a wrong one, and its loop then diverges.
"""

import numpy as np
from scipy.linalg import null_space

from agents.control.problem import Problem
from agents.control.signals import Signals
from agents.linalg import stacked
from agents.models.predictor import Predictor
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SQRT_PRECISION


def equality_rows(problem: Problem, predictor: Predictor, signals: Signals, y: Array) -> Array:
    """Return linear functions that vanish where the equality holds, in scaled signals.

    `y` holds the predicted outputs, and the predictor is in the plant's units.
    """
    task, scaling = problem.task, problem.scaling
    last = slice(task.future - task.terminal_steps, task.future)
    u_scale, final = scaling.u_scale[: task.inputs, None], signals.u[task.future - 1]
    errors = (y[last] - signals.reference[-1]) / scaling.y_scale[:, None]
    if task.input_level is None:
        level = _distance_from_steady_state(problem, predictor, signals)
    else:
        level = (final - task.input_level[:, None] * signals.one) / u_scale
    moves = (signals.u[last][:-1] - final) / u_scale
    return stacked(errors[:, task.error_weight.diagonal() > 0], level, moves)


def _distance_from_steady_state(problem: Problem, predictor: Predictor, signals: Signals) -> Array:
    """Return the scaled distance of the last planned input from those that hold the set-point.

    In a steady state, a past window at rest under a constant input predicts its own outputs. That
    condition is averaged over the horizon, and solved by least squares. It leaves spare inputs
    free, and all inputs of a predictor that works on increments, for which any level is at rest.
    """
    task, scaling = problem.task, problem.scaling
    w, r = signals.w[task.future - 1], signals.reference[-1]
    matrix = predictor.on_window.reshape(task.future, task.outputs, -1).mean(axis=0)
    parts = np.hsplit(
        matrix, np.cumsum([task.past * len(w), task.past * len(r), task.future * len(w)])
    )
    of_w = np.hstack([parts[0], parts[2]]).reshape(len(r), -1, len(w)).sum(axis=1)
    of_y = parts[1].reshape(len(r), -1, len(r)).sum(axis=1) - np.eye(len(r))
    y_scale = scaling.y_scale[:, None]
    drift = (of_w @ w + of_y @ r + parts[3] @ signals.one) / y_scale
    # Only the conditions remain that no level of an output without a set-point could meet.
    is_free = task.error_weight.diagonal() == 0
    kept = null_space((of_y[:, is_free] / y_scale).T).T if is_free.any() else np.eye(len(r))
    gain = kept @ (of_w * scaling.u_scale / y_scale)[:, : task.inputs]
    left, values, _ = np.linalg.svd(gain, full_matrices=False)
    acts = values > SQRT_PRECISION
    return (left[:, acts] / values[acts]).T @ kept @ drift
