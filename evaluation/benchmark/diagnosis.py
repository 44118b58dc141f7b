"""What most likely made an episode's loop diverge, and whether a scenario's horizon is too short.

The benchmark knows the true plant, so it can test the usual causes in turn. The first that applies
is given. Its short name stands in the leaderboard's row, and `ADVICE` in the study's notes.
"""

import contextlib
import warnings
from typing import Any

import numpy as np

from agents import OracleMPC, PredictiveAgent
from agents.analysis.nominal_loop import is_nominally_stable
from ddpc_gym import DDPCError, DDPCWarning, Task
from ddpc_gym.checks import Array
from ddpc_gym.envs.experiment import record
from ddpc_gym.numerics import ROUND_OFF
from evaluation.benchmark.prediction import HeldOut
from evaluation.benchmark.scenarios import Scenario

ADVICE = {
    "horizon too short": "Over this horizon, MPC is unstable even with the true model. Give the "
    "agent terminal=True, or raise future.",
    "data is mostly noise": "The excitation explains less than half of an output's variance in the "
    "data. Feedback may cancel it, and a fit then finds the inverse of that controller. Raise the "
    "excitation, or weaken the feedback, as by LQG(state_weight=1e-4).",
    "equality without slack": "Meeting a terminal equality exactly amplifies the predictor's "
    "errors. Use robust-deepc, a longer future, or fewer steps in terminal_equality.",
    "regulariser too weak": "DeePC's g or slack explains away over half of the tracking error. "
    "Raise their weights, or leave those out so that the data chooses them.",
    "poor predictor": "Its prediction error is over 1.5 times the oracle's. Give it more data, or "
    "a regulariser. For data recorded under feedback, use cl-deepc or causal-spc.",
    "biased by feedback": "The data was recorded under feedback, which biases a multi-step "
    "predictor. Use cl-deepc or causal-spc.",
    "swings at its limits": "An input is at a limit for over half of the time. Raise change_weight "
    "or future, or give the agent terminal=True.",
    "diverged": "Its error is over ten times the reference, and no usual cause was found.",
    "left its bands": "It left the bands so far that its energy counts as infinite.",
}
# A predictor counts as poor from this multiple of the oracle's error on, as `ADVICE` says.
_POOR_PREDICTION = 1.5


def has_short_horizon(scenario: Scenario) -> bool:
    """Whether MPC with the true linear model does clearly better with a terminal cost."""
    if scenario.ranks_by_return or scenario.oracle_terminal:
        return scenario.oracle_terminal
    oracle = _oracle(scenario, 0, terminal=None)
    return bool(oracle and oracle.chosen["terminal"])


def divergence_cause(
    scenario: Scenario, agent: Any, seed: int, u: Array, prediction_error: float
) -> str:
    """Return the key of `ADVICE` for a diverged episode, in which the inputs `u` were applied."""
    cause = ""
    # The tests call the agent, whose faults must not end the study.
    with contextlib.suppress(Exception):
        if isinstance(agent, PredictiveAgent) and agent.is_linear and not scenario.ranks_by_return:
            cause = _cause_in_mpc(scenario, agent, seed, prediction_error)
    return cause or (
        "swings at its limits" if _is_saturated(scenario.setup.task, u) else "diverged"
    )


def _cause_in_mpc(
    scenario: Scenario, agent: PredictiveAgent, seed: int, prediction_error: float
) -> str:
    """Return a cause that lies in a linear MPC's problem, its data or its predictor, or ""."""
    task, oracle = agent.task, _oracle(scenario, seed, terminal=False)
    looks_beyond = agent.chosen["terminal"] or task.terminal_equality
    if oracle and not looks_beyond and not is_nominally_stable(oracle.controller):
        return "horizon too short"
    if isinstance(agent, OracleMPC):
        return ""
    if _explained_variance(scenario, seed) < 0.5:
        return "data is mostly noise"
    if task.terminal_equality and agent.controller.predictor.slack is None:
        return "equality without slack"
    if _explains_errors_away(agent):
        return "regulariser too weak"
    best = HeldOut.of(scenario.setup, seed).error(oracle) if oracle else np.inf
    if prediction_error > _POOR_PREDICTION * best:
        return "poor predictor"
    # Only in a multi-step fit can the last planned input act on the first predicted output.
    is_multi_step = task.future > 1 and agent.prediction_matrix[0, -2] != 0
    return "biased by feedback" if is_multi_step and scenario.setup.feedback is not None else ""


def _oracle(scenario: Scenario, seed: int, terminal: bool | None) -> OracleMPC | None:
    """Return the scenario's oracle, fitted to some data of its own; or None if that fails."""
    setup = scenario.setup
    try:
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):
            data = record(setup, np.random.default_rng(seed))[0].last(scenario.given_samples)
            return OracleMPC(setup.plant, terminal=terminal).fit(data, setup.task)
    except DDPCError:
        return None


def _explained_variance(scenario: Scenario, seed: int) -> float:
    """Return the least fraction of an output's variance in the data that remains without noise."""
    setups = scenario.setup.replace(noise_std=0.0), scenario.setup
    clean, noisy = (record(s, np.random.default_rng(seed))[0].y.var(axis=0) for s in setups)
    return float(np.nan_to_num(clean / noisy, nan=1.0).min())


def _explains_errors_away(agent: PredictiveAgent) -> bool:
    """Whether the last plan's outputs are twice as near the reference as `predict` expects."""
    task, plan, theta = agent.task, agent.plan, agent.controller.estimator.theta
    if plan is None or theta is None or not agent.controller.predictor.free:
        return False
    u_past, y_past, reference = task.split(theta)
    d = task.disturbance(theta) if task.disturbances else None
    expected = agent.predict(u_past, y_past, plan.inputs, d)
    return bool(2 * np.linalg.norm(plan.outputs - reference) < np.linalg.norm(expected - reference))


def _is_saturated(task: Task, u: Array) -> bool:
    """Whether an input was at its magnitude or rate limit for over half of the steps."""
    at_rate = np.abs(np.diff(u, axis=0)) >= task.rate_max * (1 - ROUND_OFF)
    at_limit = at_rate | (u[1:] <= task.input_min) | (u[1:] >= task.input_max)
    return bool((2 * at_limit.sum(axis=0) > len(at_limit)).any())
