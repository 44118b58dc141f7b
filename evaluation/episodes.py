"""Run one agent on one seed, and score it."""

import copy
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from agents import Agent, OracleMPC
from ddpc_gym import TrackingEnv, checks
from evaluation import metrics
from evaluation.scenarios import Scenario

TRACE_STEPS = 2000


@dataclass
class Episode:
    """One episode's scores. Those of an agent that raised are infinite.

    Attributes:
        error, paper_error, effort, violation: See `evaluation.metrics`.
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


def run_episode(
    scenario: Scenario, make_agent: Callable[[], Agent], seed: int, trace: bool = False
) -> Episode:
    """Fit a new agent to the excitation of `seed`, and let it control the plant.

    Whatever the agent raises is recorded, not passed on.
    """
    env, episode = scenario.env(), Episode()
    obs, info = env.reset(seed=seed)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("default")
        try:
            agent = make_agent()
            episode.learning, episode.samples = _learning(agent, scenario)
            # A copy, so that no agent can alter the limits of its environment.
            agent.fit(info["data"].last(scenario.given_samples), copy.deepcopy(info["task"]))
            episode.step_seconds = _control(env, agent, obs)
            episode.fallbacks = checks.count("failures", getattr(agent, "failures", 0), least=0)
        except (Exception, SystemExit) as error:
            episode.failure = f"{type(error).__name__}: {error}"[:500]
        u, y, r = env.signals()
        if not episode.failure:
            scored = slice(scenario.first_scored, None)
            episode.error = _finite_or_inf(metrics.tracking_error(y[scored], r[scored]))
            episode.paper_error = _finite_or_inf(metrics.paper_error(y, r))
            episode.effort = _finite_or_inf(metrics.effort(u[scored]))
            episode.violation = _finite_or_inf(metrics.violation(y[scored], env.task))
    episode.warning = str(caught[0].message)[:500] if caught else ""
    if trace:
        signals = {"u": u, "y": y, "r": r}
        episode.trace = {name: _rounded(values[:TRACE_STEPS]) for name, values in signals.items()}
    return episode


def _learning(agent: Agent, scenario: Scenario) -> tuple[str, int]:
    if isinstance(agent, OracleMPC):
        return "true model", 0
    trained = checks.count("training_samples", getattr(agent, "training_samples", 0), least=0)
    samples = trained or scenario.given_samples
    if getattr(agent, "learns_online", False):
        return "closed loop", samples + scenario.setup.episode_steps
    return "training" if trained else "excitation", samples


def _control(env: TrackingEnv, agent: Agent, obs: checks.Array) -> float:
    """Run to the end of the episode, and return the mean time of `act`."""
    act, step, clock = agent.act, env.step, time.perf_counter
    seconds = 0.0
    for _ in range(env.setup.episode_steps):
        start = clock()
        action = act(obs)
        seconds += clock() - start
        obs = step(action)[0]
    return seconds / env.setup.episode_steps


def _finite_or_inf(score: checks.Array) -> float:
    return float(score) if np.isfinite(score) else math.inf


def _rounded(signal: checks.Array) -> list[list[float]]:
    """Six digits are plenty for a plot, and keep the stored results small."""
    bounded = np.nan_to_num(signal, nan=1e100).clip(-1e100, 1e100)
    return [[float(f"{value:.6g}") for value in channel] for channel in bounded.T.tolist()]
