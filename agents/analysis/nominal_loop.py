"""The nominal closed loop: a predictive controller on its own one-step predictor.

This loop needs no data and no other model, so it can show trouble before the controller runs. The
choice of the terminal cost, a controller's review and the test run of exported code use it. The
predictor is written as a state-space model in innovation form,

    theta_{k+1} = A theta_k + B w_k + K e_k,    y_k = C theta_k + D w_k + e_k,

where the state theta = [observation, 1, observer state] is the controller's parameter vector, w
holds the inputs and measured disturbances, y is the output and e is the prediction error. Without
limits the control law is linear, w = F theta, and the closed loop has the matrix A + B F.
"""

import numpy as np

from agents.analysis.linear_loop import response_from_signals
from agents.analysis.simulation import ControllerBatch, at_rest, closed_loop
from agents.analysis.stability import is_stable
from agents.batched_linalg import determinant
from agents.control.mpc import MPC
from agents.control.problem import typical_stage_cost
from agents.control.signals import Signals
from agents.control.terminal import input_span
from agents.control.window import ObservationIndices
from agents.linalg import Blocks, stacked
from ddpc_gym import LinearPlant, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import DIVERGENCE_LIMIT

# The loop's matrix is squared this many times to simulate 2^10 steps, which is long enough for a
# slow divergence to show.
_SQUARINGS = 10
# A simulation with limits holds a set-point for this many steps. That lets an oscillation build up,
# or the round-off of exported code, and is still quick though each step may have to solve a QP.
CONSTRAINED_STEPS = 150


def nominal_model(controller: MPC) -> LinearPlant:
    """Return the controller's one-step predictor as a plant, with theta as its state.

    The plant's noise is the prediction error.
    """
    task, indices, one_step = (
        controller.task,
        ObservationIndices(controller.task),
        controller.linear_estimator.one_step,
    )
    states = one_step.shape[1] - task.inputs - task.disturbances
    given = Blocks(theta=states, u=task.inputs, d=task.disturbances, e=task.outputs)
    y, theta = np.hstack([one_step, np.eye(task.outputs)]), given["theta"]
    theta[: task.observation_size] = theta[indices.shift]
    theta[indices.past[-1]] = stacked(given["u"], y, given["d"])
    if controller.observer:
        theta[task.observation_size + 1 :] = controller.observer.update @ theta
    (A, B, K), (C, D, _) = (np.hsplit(rows, [states, one_step.shape[1]]) for rows in (theta, y))
    return LinearPlant(A, B, C, D, K)


def initial_theta(controller: MPC, obs: Array) -> Array:
    """Return the initial state of `nominal_model`, for an observation with no earlier history."""
    observer, obs = controller.clone().observer, controller.to_model("observation", obs)
    return observer.theta(obs) if observer else np.append(obs, 1.0)


def loop_matrix(controller: MPC) -> Array:
    """Return A + B F, the matrix of `nominal_model` under the unconstrained control law F."""
    task, model = controller.task, nominal_model(controller)
    forecast = Signals(task, controller.predictor.states).d[task.past]
    return model.A + model.B @ stacked(controller.program.plan_gain[: task.inputs], forecast)


def is_nominally_stable(controller: MPC) -> bool:
    """Whether the loop without limits is stable on the controller's own one-step predictor.

    The law and the predictor together are [u; y] = M(z) [u; y], so Nyquist's criterion is applied
    to det(I - M). A mode that takes over about 1,400 steps to double counts as stable.
    """
    task, one_step = controller.task, controller.linear_estimator.one_step
    law = controller.program.plan_gain[: task.inputs]
    of_theta, of_u, _ = np.hsplit(one_step, [law.shape[1], law.shape[1] + task.inputs])
    M = response_from_signals(controller, stacked(law, of_theta + of_u @ law), 8 * 2**_SQUARINGS)
    return bool(is_stable(determinant(np.eye(M.shape[-1]) - M)))


def with_output_limits_active(controller: MPC, task: Task) -> MPC:
    """Return a controller whose unconstrained law is that of `task` with output limits violated.

    The slack of a violated soft limit acts as a tracking error with a far larger weight. That
    weight is added to the error weight, so that linear analysis applies to this regime.
    """
    scales = controller.scaling
    weights = (
        task.banded
        * task.output_limit_weight
        * typical_stage_cost(task, scales)
        / scales.y_scale**2
    )
    linear = controller.task.replace(
        error_weight=task.error_weight + np.diag(weights),
        change_weight=task.change_weight,
        input_price=None,
    )
    tail = 0 if controller.terminal else None
    return controller.changed(linear, controller.predictor, controller.terminal, tail)


def step_cost(controller: MPC) -> float:
    """Return the task's cost summed over a step of each set-point, nominally and without limits."""
    u, y, r = controller.task.split(_unit_steps(controller))
    before = u[..., -min(2, controller.task.past), :]
    return _cost(controller, y[..., -1, :] - r[..., 0, :], u[..., -1, :], before)


def constrained_step_cost(controller: MPC, starts: Array) -> float:
    """Return the task's cost with limits, simulated nominally from each observation in `starts`."""
    task = controller.task
    (u_past, _, r), thetas = task.split(starts), [initial_theta(controller, obs) for obs in starts]
    noise = np.zeros((CONSTRAINED_STEPS, 1, len(starts), task.outputs))
    batch, plant = ControllerBatch(controller, len(starts)), nominal_model(controller)
    u, y = closed_loop(batch.act, plant.step, task, np.array(thetas), starts, noise)
    u = np.vstack([[u_past[:, -1]], u]) - controller.scaling.u_centre[: task.inputs]
    return _cost(controller, y - r[:, 0], u[1:], u[:-1])


def large_step_observations(controller: MPC, size: float = 1.0) -> Array:
    """Return an observation for each output, at rest and with a step in that output's set-point.

    Each step is scaled so that the unconstrained law would move an input by `size` times its range.
    """
    task, scaling = controller.task, controller.scaling
    peak_input = np.abs(task.split(_unit_steps(controller))[0][..., -1, :]).max(axis=0)
    fraction = (peak_input / input_span(controller.step_task, scaling)).max(axis=1)
    obs = at_rest(task, scaling.u_centre, np.tile(scaling.y_centre, (task.outputs, 1)))
    steps = np.diag(size * scaling.y_scale / np.where(fraction > 0, fraction, 1.0))
    task.split(obs)[2][:] += steps[:, None]
    return obs


def _unit_steps(controller: MPC) -> Array:
    """Return theta by (time, set-point), after each set-point steps by its output's scale.

    Each squaring of the loop's matrix doubles the number of steps that are known.
    """
    signals, loop = Signals(controller.task, controller.predictor.states), loop_matrix(controller)
    thetas = signals.reference.sum(axis=0).T * controller.scaling.y_scale
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS):
            thetas, loop = np.hstack([thetas, loop @ thetas]), loop @ loop
    return _bounded(thetas).T.reshape(2**_SQUARINGS, -1, len(thetas))


def _cost(controller: MPC, error: Array, u: Array, before: Array) -> float:
    """Return sum |error|_Q^2 + |u|_R^2 + |u - before|_S^2, with inputs as deviations from rest.

    Q, R and S are the task's weights on errors, inputs and input changes.
    """
    task = controller.step_task.replace(input_level=None, input_price=None, terms=None)
    u, before = _bounded(u), _bounded(before)
    return float(task.stage_cost(_bounded(error), u, u - before).sum())


def _bounded(signal: Array) -> Array:
    """Clip a diverging signal. NaN counts as the largest value."""
    return np.maximum(np.fmin(signal, DIVERGENCE_LIMIT), -DIVERGENCE_LIMIT)
