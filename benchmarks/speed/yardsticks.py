"""SPC's control problem in bare DAQP and in CVXPY, and another DeePC library.

All of it is for one input and one output.
"""

import contextlib
import io

import daqp
import numpy as np

from benchmarks.timing import Replay, Trial, durations
from ddpc_gym.checks import Array

_CVXPY_STEPS = 400
_PEER_STEPS = slice(285, 305, 2)  # around a step in the reference


def _free_errors(spc: Replay) -> tuple[Array, Array, Array]:
    """(G, e, u_last) for each observation, with y_f - r = G u_f + e."""
    past, obs = spc.task.past, np.array(spc.observations)
    from_past, gain, constant = np.hsplit(spc.agent.prediction_matrix, [2 * past, -1])
    errors = obs[:, : 2 * past] @ from_past.T + constant.T - obs[:, 2 * past :]
    return gain, errors, obs[:, past - 1]


def bare_daqp(spc: Replay) -> tuple[Trial, float]:
    """A warm update and solve on vectors built beforehand; and its inputs' distance from ours."""
    task, (gain, errors, last) = spc.task, _free_errors(spc)
    q, s, first = task.error_weight.item(), task.change_weight.item(), np.eye(task.future)[0]
    change = np.eye(task.future) - np.eye(task.future, k=-1)
    limits = np.repeat([task.input_max, task.rate_max], task.future)
    problems = [
        (q * gain.T @ e - s * u * first, shift + limits, shift - limits)
        for e, u in zip(errors, last, strict=True)
        for shift in [np.append(0 * first, u * first)]
    ]
    model = daqp.Model()
    model.setup(
        q * gain.T @ gain + s * change.T @ change, np.zeros(len(first)), change, limits, -limits
    )

    def solve(problem: tuple[Array, Array, Array]) -> Array:
        model.update(f=problem[0], bupper=problem[1], blower=problem[2])
        return model.solve()[0]

    gap = np.abs([solve(problem)[0] for problem in problems] - spc.inputs[:, 0]).max()
    return lambda: durations(solve, problems), gap


def in_cvxpy(spc: Replay, solver: str) -> tuple[Trial, float]:
    """The same as a parametrised problem, compiled once."""
    import cvxpy as cp

    task, (gain, errors, last) = spc.task, _free_errors(spc)
    u, error, previous = cp.Variable(task.future), cp.Parameter(task.future), cp.Parameter(1)
    change = cp.diff(cp.hstack([previous, u]))
    cost = task.error_weight.item() * cp.sum_squares(gain @ u + error)
    cost += task.change_weight.item() * cp.sum_squares(change)
    limits = [u <= task.input_max, u >= task.input_min]
    limits += [change <= task.rate_max, change >= -task.rate_max]
    problem = cp.Problem(cp.Minimize(cost), limits)

    def solve(k: int) -> float:
        error.value, previous.value = errors[k], last[k : k + 1]
        problem.solve(solver, warm_start=True)
        return u.value[0]

    steps = range(_CVXPY_STEPS)
    gap = np.abs([solve(k) for k in steps] - spc.inputs[steps, 0]).max()
    return lambda: durations(solve, steps), gap


def deepctools_steps(spc: Replay) -> Array:
    """Its robust DeePC: a 2-norm weight, slack, input limits and no rate limit, solved by IPOPT."""
    from deepctools import deepctools

    task, data, horizon = spc.task, spc.data, np.eye(spc.task.future)
    with contextlib.redirect_stdout(io.StringIO()):
        peer = deepctools(
            *(1, 1, len(data), task.past, task.future, data.u, data.y),
            Q=task.error_weight * horizon,
            R=task.change_weight * horizon,
            lambda_g=1e4 * np.eye(len(data) - task.past - task.future + 1),
            lambda_y=1e5 * np.eye(task.past),
            sp_change=True,
            ineqconidx={"u": [0]},
            ineqconbd={"lbu": task.input_min, "ubu": task.input_max},
        )
        peer.init_RDeePCsolver("du", {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0})

    def step(obs: Array) -> None:
        u_past, y_past, reference = task.split(obs)
        peer.solver_step(u_past, y_past, 0 * reference, reference)

    return durations(step, spc.observations[_PEER_STEPS])
