"""The papers' problems written out in CVXPY, with g as a variable."""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from tests.support.helpers import hankel, run

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "static_regularization_constant": 1e-6}


def literal_plan(task, obs, u, y, extra_cost=0, equations=(), resting=0):
    """The optimal u, y and cost, with u and y as given CVXPY expressions.

    The last `resting` steps equal the task's `input_level` and the last set-point.
    """
    u_past, _, reference = task.split(obs)
    u = cp.reshape(u, (task.future, task.inputs), order="C")
    y = cp.reshape(y, (task.future, task.outputs), order="C")
    cost, limits = extra_cost, list(equations)
    level = 0 if task.input_level is None else task.input_level
    for k in range(task.future):
        change = u[k] - (u[k - 1] if k else u_past[-1])
        cost += cp.quad_form(y[k] - reference[k], task.error_weight)
        cost += cp.quad_form(u[k] - level, task.input_weight)
        cost += cp.quad_form(change, task.change_weight)
        if np.isfinite(task.rate_max).all():
            limits += [u[k] >= task.input_min, u[k] <= task.input_max]
            limits += [cp.abs(change) <= task.rate_max]
        if k >= task.future - resting:
            limits += [u[k] == level, y[k] == reference[-1]]
    minimum = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, **TIGHT)
    return u.value, y.value, minimum


def literal_deepc(data, task, obs, lambda_g=0, lambda_projection=0, lambda_1=0, lambda_y=np.inf):
    """u, y, the cost, g and the slack."""
    U_p, Y_p, U_f, Y_f = hankel(data, task.past, task.future)
    u_past, y_past, _ = task.split(obs)
    g, Z = cp.Variable(U_p.shape[1]), np.vstack([U_p, Y_p, U_f])
    sigma = Y_p @ g - y_past.ravel()
    cost = lambda_g * cp.sum_squares(g) + lambda_1 * cp.norm1(g)
    if lambda_projection:
        cost += lambda_projection * cp.sum_squares(null_space(Z).T @ g)
    equations = [U_p @ g == u_past.ravel()]
    if lambda_y < np.inf:
        cost += lambda_y * cp.sum_squares(sigma)
    else:
        equations.append(sigma == 0)
    plan = literal_plan(task, obs, U_f @ g, Y_f @ g, cost, equations)
    return *plan, g.value, sigma.value.reshape(y_past.shape) if lambda_y < np.inf else None


def plans(env, agent, samples, steps=(0, 12, 3)):
    """The data, and (observation, plan) at a few moments of a closed loop."""
    obs, info = env.reset(seed=1000)
    data = info["data"].last(samples)
    agent.fit(data, info["task"])
    for count in steps:
        obs = run(env, agent, obs, count)
        agent.act(obs)
        yield data, obs, agent.plan
