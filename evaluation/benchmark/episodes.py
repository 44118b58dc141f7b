"""A benchmark episode: fit an agent to excitation data, run it in closed loop, and score it.

An episode is the unit of work of every study. Its seed fixes the excitation and the noise whatever
the agent does, so agents can be compared seed by seed (common random numbers). The scores are those
of `evaluation.metrics`, taken from the scenario's first scored step on.
"""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents import Agent, OracleMPC
from agents.control.signals import hold_last_row
from agents.identification.dataset import last_samples
from agents.methods.given_model import ModelMPC
from ddpc_gym import DDPCWarning, Task, TrackingEnv, Trajectory, checks
from ddpc_gym.checks import Array
from ddpc_gym.envs.episodic import EpisodicEnv
from ddpc_gym.setups.episodic import EpisodicSetup
from ddpc_gym.task import TASK_SETTINGS
from evaluation import metrics
from evaluation.benchmark.diagnosis import ADVICE, divergence_cause
from evaluation.benchmark.prediction import HeldOut, can_predict
from evaluation.benchmark.scenarios import Scenario
from evaluation.loading.user_code import raised_at

# A trace, the signals saved for plotting, has at most this many control steps, to keep files small.
TRACE_STEPS = 2000
# If agents are ranked by energy, an episode fails when its mean violation of the output limits
# exceeds this fraction of their narrowest gap. Otherwise ignoring the limits would save energy.
_MAX_BAND_VIOLATION = 0.05


class _RunawayError(OverflowError):
    """The environment has ended the episode, because the plant diverged."""


@dataclass
class Episode:
    """The scores of one agent on one seed of a scenario.

    If the agent raised an exception, the scores keep their defaults, which are infinitely bad.

    Attributes:
        error: The normalised RMS tracking error, `metrics.tracking_error`. For a task that ranks by
            energy it equals `energy`, or infinity if the outputs went too far beyond their limits.
        paper_error: The error measure of van Wingerden et al. (2022), `metrics.paper_error`, over
            all control steps and not only the scored ones.
        effort: The RMS input, in the plant's units.
        violation: The RMS distance of the outputs beyond their limits, in the plant's units.
        step_seconds: The mean time of a call to `act`, in seconds.
        fallbacks: The number of steps at which the agent's solvers failed.
        learning: What the agent learnt from: "true model", "given model" (by `from_model`),
            "excitation", "closed loop" or "training".
        samples: The number of plant samples that it learnt from.
        failure: The type and message of the exception that the agent raised, with its file and
            line if it came from a user's code; or "".
        warning: The first warning of the episode, or "".
        trace: The signals "u", "y" and "r" of the first 2,000 control steps, as nested lists of
            shape (channel, time), with "lower" and "upper" for scheduled output limits. None unless
            asked for.
        cost: The task's summed stage cost, `metrics.cost`.
        energy: The summed price of the inputs, `metrics.spending`.
        discomfort: The summed distance of the outputs beyond their limits, `metrics.outside`.
        own_return: The sum of the environment's native rewards, or minus infinity if it has none.
        prediction_error: The normalised RMS error of `predict` over the horizon, on held-out data
            and before the first step. It is infinite for an agent without `predict`, and on a
            scenario that ranks by return.
        cause: Why the episode failed, in a few words, or "" if it did not.
    """

    error: float = math.inf
    paper_error: float = math.inf
    effort: float = math.inf
    violation: float = math.inf
    step_seconds: float = math.inf
    fallbacks: int = 0
    learning: str = "excitation"
    samples: int = 0
    failure: str = ""
    warning: str = ""
    trace: dict[str, list[list[float]]] | None = field(default=None, repr=False)
    cost: float = math.inf
    energy: float = math.inf
    discomfort: float = math.inf
    own_return: float = -math.inf
    prediction_error: float = math.inf
    cause: str = ""


def run_episode(
    scenario: Scenario, make_agent: Callable[[], Agent], seed: int, trace: bool = False
) -> Episode:
    """Fit a new agent to one seed's excitation data, and let it control the plant.

    Args:
        scenario: The plant, the task and the amount of data.
        make_agent: A class or function that takes no arguments and returns an object with
            `fit(data, task)` and `act(observation)`. `data` is a `Trajectory`, or a list of them if
            the scenario ranks by return.
        seed: The environment's seed, which fixes the excitation and the noise.
        trace: Whether to keep the signals in `Episode.trace`.

    Returns:
        The scores. An exception from the agent is recorded in `failure`, and is not raised.
    """
    env, episode = scenario.env(), Episode()
    obs, info = env.reset(seed=seed)
    with env, warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("default")
        try:
            agent = make_agent()
            episode.learning, episode.samples = _learning_source(agent, scenario)
            own_task = agent.task if isinstance(agent, ModelMPC) else None
            # A copy, so that no agent can alter the limits of its environment.
            agent.fit(given_data(scenario, info), copy.deepcopy(info["task"]))
            if own_task and isinstance(agent, ModelMPC):
                _warn_of_replaced_settings(own_task, agent.task)
            if can_predict(agent) and not scenario.ranks_by_return:
                episode.prediction_error = _prediction_error(scenario, agent, seed)
            episode.step_seconds, own_return = _run_closed_loop(
                env, agent, obs, scenario.ranks_by_return
            )
            episode.fallbacks = checks.count("failures", getattr(agent, "failures", 0), least=0)
        except _RunawayError as error:
            episode.failure = f"OverflowError: {error}"
        except (Exception, SystemExit) as error:
            kind, place = type(error).__name__, raised_at(error)
            episode.failure = f"{kind}: {error}"[:500] + f" ({place})" * bool(place)
            episode.cause = f"{kind} in {place}" if place else kind
        u, y, r = env.signals()
        if not episode.failure:
            episode.own_return = own_return
            prices = env.prices() if isinstance(env, EpisodicEnv) else None
            _fill_scores(episode, scenario, u, y, r, prices)
        if episode.error > scenario.failure_threshold and not episode.cause:
            episode.cause = divergence_cause(scenario, agent, seed, u, episode.prediction_error)
    episode.warning = str(caught[0].message)[:500] if caught else episode.warning
    if trace:
        signals = {"u": u, "y": y, "r": r}
        if scenario.setup.task.scheduled_bands:
            signals["lower"], signals["upper"] = scenario.setup.bands(0, max(len(y), 1))
        episode.trace = {
            name: _round_for_plot(values[:TRACE_STEPS]) for name, values in signals.items()
        }
    return episode


def given_data(scenario: Scenario, info: dict[str, Any]) -> Any:
    """The data that an agent is fitted to: the last `scenario.given_samples` of the excitation.

    `info` is from the environment's `reset`. The result is a `Trajectory`, or a list of them if the
    excitation consists of several runs.
    """
    data, samples = info["data"], scenario.given_samples
    if isinstance(data, Trajectory):
        return data.last(samples)
    return last_samples(data, samples)


def _prediction_error(scenario: Scenario, agent: Agent, seed: int) -> float:
    """Score `predict` on held-out data. A fault in it costs that score, and not the episode."""
    try:
        return HeldOut.of(scenario.setup, seed).error(agent)
    except Exception as error:
        place = raised_at(error)
        text = f"It has no prediction score. {type(error).__name__}: {error}"
        warnings.warn(text + f" ({place})" * bool(place), DDPCWarning, stacklevel=1)
        return math.inf


def _fill_scores(
    episode: Episode, scenario: Scenario, u: Array, y: Array, r: Array, prices: Array | None
) -> None:
    """Compute the scores from the inputs, outputs, reference and any scheduled prices.

    Each has the shape (time, channel). An episode that ended early is extended to full length by
    holding the last value of each signal that only the environment knows.
    """
    setup, scored = scenario.setup, slice(scenario.first_scored, None)
    u, y = (hold_last_row(signal, setup.episode_steps) for signal in (u, y))
    is_observed = isinstance(setup, EpisodicSetup) and setup.reads("set_point_from")
    r = hold_last_row(r, len(y)) if is_observed else np.array(setup.set_points(0, len(y)))
    prices = None if prices is None else hold_last_row(prices, len(y))[scored]
    task, (lower, upper) = setup.task, (side[scored] for side in setup.bands(0, len(y)))
    episode.paper_error = _finite_or_inf(metrics.paper_error(y, r))
    u, y, r = u[scored], y[scored], r[scored]
    episode.effort = _finite_or_inf(metrics.effort(u))
    episode.violation = _finite_or_inf(metrics.effort(y - y.clip(lower, upper)))
    episode.cost = _finite_or_inf(metrics.cost(u, y, r, task, prices))
    episode.energy = _finite_or_inf(metrics.spending(u, task, prices))
    episode.discomfort = _finite_or_inf(metrics.outside(y, lower, upper))
    if not scenario.ranks_by_energy:
        episode.error = _finite_or_inf(metrics.tracking_error(y, r))
    elif episode.discomfort <= _MAX_BAND_VIOLATION * len(y) * (upper - lower).min():
        episode.error = episode.energy
    else:
        episode.cause = "left its bands"
        episode.warning = ADVICE[episode.cause]


def _warn_of_replaced_settings(own: Task, given: Task) -> None:
    """Warn if `from_model` had another task than the scenario's, which has now replaced it."""
    before, after = own.to_dict(), given.to_dict()
    names = [name for name in TASK_SETTINGS if before.get(name) != after.get(name)]
    if names := [name for name in names if not (name == "input_price" and given.scheduled_prices)]:
        warnings.warn(
            f"The scenario's task replaced that of from_model, with another {', '.join(names)}. "
            "Change the scenario, or give from_model its own weights as keywords.",
            DDPCWarning,
            stacklevel=1,
        )


def _learning_source(agent: Agent, scenario: Scenario) -> tuple[str, int]:
    """What the agent learns from, and how many plant samples that takes."""
    if isinstance(agent, OracleMPC):
        return "true model", 0
    if isinstance(agent, ModelMPC):
        return "given model", 0
    trained = checks.count("training_samples", getattr(agent, "training_samples", 0), least=0)
    samples = trained or scenario.given_samples
    if getattr(agent, "learns_online", False):
        return "closed loop", samples + scenario.setup.episode_steps
    return "training" if trained else "excitation", samples


def _run_closed_loop(
    env: TrackingEnv, agent: Agent, obs: Array, has_reward: bool
) -> tuple[float, float]:
    """Run to the episode's end. Return the mean seconds per `act`, and the native return."""
    act, step, clock = agent.act, env.step, time.perf_counter
    seconds, steps, rewards, terminated, truncated = 0.0, 0, [], False, False
    while not (terminated or truncated):
        start = clock()
        action = act(obs)
        seconds += clock() - start
        obs, _, terminated, truncated, info = step(action)
        steps += 1
        if has_reward:
            rewards.append(info["reward"])
        elif terminated:
            raise _RunawayError("the plant ran away")
    total = sum(rewards)
    return seconds / steps, total if has_reward and math.isfinite(total) else -math.inf


def _finite_or_inf(score: Array) -> float:
    return float(score) if np.isfinite(score) else math.inf


def _round_for_plot(signal: Array) -> list[list[float]]:
    """Convert a signal to finite lists of shape (channel, time), with six significant digits.

    Six digits are plenty for a plot, and keep the stored results small.
    """
    bounded = np.nan_to_num(signal, nan=1e100).clip(-1e100, 1e100)
    return [[float(f"{value:.6g}") for value in channel] for channel in bounded.T.tolist()]
