"""Run one agent on one seed, and score it."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents import Agent, OracleMPC
from agents.control.signals import held
from ddpc_gym import TrackingEnv, Trajectory, checks
from ddpc_gym.checks import Array
from evaluation import metrics
from evaluation.benchmark.scenarios import Scenario

TRACE_STEPS = 2000
# Saving energy by leaving the bands by more than this share of their width, on average, is failure.
_MAX_BAND_VIOLATION = 0.05


@dataclass
class Episode:
    """One episode's scores. Those of an agent that raised are infinite.

    Attributes:
        error, paper_error, effort, violation: See `evaluation.metrics`.
        cost: The task's whole cost.
        energy, discomfort: The priced input, and the summed distance beyond the output limits. For
            a task without a set-point, `error` is the energy.
        own_return: The sum of the environment's own rewards, if it has any.
        step_seconds: Mean time of `act`.
        fallbacks: Steps at which the agent's solvers failed.
        learning, samples: What the agent learnt from, and how many plant samples that was.
        failure: What the agent raised, if anything.
        warning: The first warning that it gave, if any.
        trace: If asked for, "u", "y" and "r" of the first control steps, by (channel, time).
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


def run_episode(
    scenario: Scenario, make_agent: Callable[[], Agent], seed: int, trace: bool = False
) -> Episode:
    """Fit a new agent to the excitation of `seed`, and let it control the plant.

    Whatever the agent raises is recorded, not passed on.
    """
    env, episode = scenario.env(), Episode()
    obs, info = env.reset(seed=seed)
    with env, warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("default")
        try:
            agent = make_agent()
            episode.learning, episode.samples = _learning_source(agent, scenario)
            # A copy, so that no agent can alter the limits of its environment.
            agent.fit(given_data(scenario, info), copy.deepcopy(info["task"]))
            episode.step_seconds, own_return = _run_closed_loop(
                env, agent, obs, scenario.ranks_by_return
            )
            episode.fallbacks = checks.count("failures", getattr(agent, "failures", 0), least=0)
        except (Exception, SystemExit) as error:
            episode.failure = f"{type(error).__name__}: {error}"[:500]
        u, y, r = env.signals()
        if not episode.failure:
            episode.own_return = own_return
            _fill_scores(episode, scenario, u, y)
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
    """The end of what `reset` recorded."""
    data, samples = info["data"], scenario.given_samples
    if isinstance(data, Trajectory):
        return data.last(samples)
    kept: list[Trajectory] = []
    for run in reversed(data):
        if samples > 0:
            kept.insert(0, run.last(min(samples, len(run))))
        samples -= len(run)
    return kept


def _fill_scores(episode: Episode, scenario: Scenario, u: Array, y: Array) -> None:
    """An episode that ends early counts as if its last outputs and inputs had lasted."""
    setup, scored = scenario.setup, slice(scenario.first_scored, None)
    u, y = (held(signal, setup.episode_steps) for signal in (u, y))
    r = np.array(setup.set_points(0, len(y)))
    task, (lower, upper) = setup.task, (side[scored] for side in setup.bands(0, len(y)))
    episode.paper_error = _finite_or_inf(metrics.paper_error(y, r))
    u, y, r = u[scored], y[scored], r[scored]
    episode.effort = _finite_or_inf(metrics.effort(u))
    episode.violation = _finite_or_inf(metrics.effort(y - y.clip(lower, upper)))
    episode.cost = _finite_or_inf(metrics.cost(u, y, r, task))
    episode.energy = _finite_or_inf(metrics.spending(u, task))
    episode.discomfort = _finite_or_inf(metrics.outside(y, lower, upper))
    if not scenario.ranks_by_energy:
        episode.error = _finite_or_inf(metrics.tracking_error(y, r))
    elif episode.discomfort <= _MAX_BAND_VIOLATION * len(y) * (upper - lower).min():
        episode.error = episode.energy
    else:
        episode.warning = "It left the bands so far that its energy counts as infinite."


def _learning_source(agent: Agent, scenario: Scenario) -> tuple[str, int]:
    if isinstance(agent, OracleMPC):
        return "true model", 0
    trained = checks.count("training_samples", getattr(agent, "training_samples", 0), least=0)
    samples = trained or scenario.given_samples
    if getattr(agent, "learns_online", False):
        return "closed loop", samples + scenario.setup.episode_steps
    return "training" if trained else "excitation", samples


def _run_closed_loop(
    env: TrackingEnv, agent: Agent, obs: Array, has_reward: bool
) -> tuple[float, float]:
    """Run to the end of the episode, and return the mean time of `act` and the own return."""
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
            raise OverflowError("the plant ran away")
    total = sum(rewards)
    return seconds / steps, total if has_reward and math.isfinite(total) else -math.inf


def _finite_or_inf(score: Array) -> float:
    return float(score) if np.isfinite(score) else math.inf


def _round_for_plot(signal: Array) -> list[list[float]]:
    """Six digits are plenty for a plot, and keep the stored results small."""
    bounded = np.nan_to_num(signal, nan=1e100).clip(-1e100, 1e100)
    return [[float(f"{value:.6g}") for value in channel] for channel in bounded.T.tolist()]
