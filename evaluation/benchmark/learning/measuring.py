"""One training run: let an agent learn, and evaluate it at given step counts.

A wrapper round the training environment counts the steps, so the curve does not rest on what the
agent reports. Evaluation has an environment of its own, and its time is not counted as learning.
Two interfaces are driven: `learn(env, steps)`, once for each stretch between evaluations, and
stable-baselines3's `learn(total_timesteps, callback)`, once in all, so that its schedules span the
whole budget.
"""

import base64
import inspect
import math
import os
import random
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ddpc_gym import DDPCWarning
from evaluation.benchmark.learning import schedule
from evaluation.benchmark.learning.environments import EPISODE_CAP, Environment, takes
from evaluation.benchmark.learning.learners import Learner
from evaluation.benchmark.learning.runs import Run
from evaluation.benchmark.learning.video import Filming
from evaluation.loading.user_code import raised_at

# A throw-away run of this many steps makes an agent explore, refit and plan, so that Numba has
# compiled all three before the clock starts.
_WARM_UP_STEPS = 300
# A message is cut to this many characters, as in `compare`.
_MAX_MESSAGE = 500


@dataclass(frozen=True)
class Experiment:
    """All that determines a training run, but for its seed.

    Attributes:
        environment: What to learn on.
        learner: Who learns.
        steps: The increasing step counts at which to evaluate. The last one is the budget.
        episodes: The number of episodes of an evaluation.
    """

    environment: Environment
    learner: Learner
    steps: list[int]
    episodes: int


def measure(experiment: Experiment, run: Run, video: bool, warm_up: bool) -> None:
    """Train and evaluate an agent, and fill in `run`, which gives the seed.

    An exception of the agent or the environment is recorded in `run.failure`. This seeds the global
    random generators, so call it only in a worker process.
    """
    with warnings.catch_warnings(record=True) as caught:
        try:
            if warm_up:
                _warm_up(experiment)
            with ExitStack() as open_envs:
                _Training(experiment, run, open_envs).finish(video)
        except (Exception, SystemExit) as error:
            place = raised_at(error)
            message = f"{type(error).__name__}: {error}"[:_MAX_MESSAGE]
            run.failure = message + f" ({place})" * bool(place)
            run.steps, run.seconds, run.returns = [], [], []
    # Our own warnings concern the scores, so a library's must not hide them.
    caught.sort(key=lambda warning: not issubclass(warning.category, DDPCWarning))
    run.warning = str(caught[0].message)[:_MAX_MESSAGE] if caught else ""


class _TrainingEnv(gym.Wrapper):
    """A training environment, which reports each step and is seeded once, by the harness.

    An agent's own seeds are ignored, so that it cannot train on the evaluation's episodes.
    """

    def __init__(self, env: gym.Env, seed: int, on_step: Callable[[], None]) -> None:
        super().__init__(env)
        self._first_seed: int | None = seed
        self._on_step = on_step
        self.action_space.seed(seed)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        seed, self._first_seed = self._first_seed, None
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        self._on_step()
        return self.env.step(action)


class _Training:
    """A training run in progress. The environments that it makes are closed by `open_envs`."""

    def __init__(self, experiment: Experiment, run: Run, open_envs: ExitStack) -> None:
        self._experiment, self._run, self._open_envs = experiment, run, open_envs
        self._steps_taken, self._lanes, self._seconds, self._started = 0, 0, 0.0, 0.0
        self._episode_cap = max(EPISODE_CAP, experiment.environment.episode_steps or 0)
        self._evaluation_env = self._new_env()
        if spec := self._evaluation_env.spec:
            self._episode_cap = max(self._episode_cap, spec.max_episode_steps or 0)
        # For an agent that takes no seed, and draws from the global generators.
        random.seed(run.seed)
        np.random.seed(run.seed)  # noqa: NPY002
        self._agent = experiment.learner.build(self._new_training_env, run.seed)

    def finish(self, video: bool) -> None:
        """Learn up to the budget, and then film an episode if `video` is set."""
        parameters = inspect.signature(self._agent.learn).parameters
        if self._lanes and "callback" in parameters and "env" not in parameters:
            self._learn_with_callback()
        else:
            self._learn_in_stretches()
        if video:
            try:
                env = Filming(self._new_env(render=True))
                self._episode_return(env, schedule.evaluation_seeds(self._run.seed, 1)[0])
                self._run.video = base64.b64encode(env.gif()).decode()
            except Exception as error:  # a renderer's fault must not cost the run
                _warn(f"No video was made: {type(error).__name__}: {error}")

    def _learn_in_stretches(self) -> None:
        """Call `learn(env, steps)` up to each evaluation, and record the steps really taken."""
        env = self._new_training_env()
        # Evaluations use another environment, so the agent may continue its episode.
        options = _switched_off(self._agent, "reset", "progress")
        for due in self._experiment.steps:
            # An agent that learns by whole episodes may stop short of a point, or pass several.
            if (before := self._steps_taken) >= due:
                continue
            self._started = _processor_time()
            self._agent.learn(env, due - before, **options)
            if self._steps_taken > before:
                self._evaluate(self._steps_taken)
        if not self._steps_taken:
            raise RuntimeError(
                "learn(env, steps) took no step in the environment that it was given"
            )
        if self._steps_taken != due:
            _warn(f"It took {self._steps_taken:,} steps, where its budget was {due:,}.")

    def _learn_with_callback(self) -> None:
        """Call `learn` once, and evaluate from its callback.

        The callback comes after a step and before any update that uses that step. So the first call
        beyond a point sees the policy that was learnt from the steps up to that point.
        """
        due = list(self._experiment.steps)

        def after_step(*_: Any) -> bool:
            while due and self._steps_taken > due[0]:
                self._evaluate(due.pop(0))
            return bool(due)

        self._started = _processor_time()
        self._agent.learn(due[-1], callback=after_step)
        if not self._steps_taken:
            raise RuntimeError("learn took no step in the environment that the agent was given")
        if due and self._steps_taken not in self._run.steps:
            self._evaluate(self._steps_taken)

    def _evaluate(self, steps: int) -> None:
        """Add a point to the curve, with the clock stopped meanwhile."""
        self._seconds += _processor_time() - self._started
        run, env = self._run, self._evaluation_env
        seeds = schedule.evaluation_seeds(run.seed, self._experiment.episodes)
        run.returns.append([self._episode_return(env, seed) for seed in seeds])
        run.steps.append(steps)
        run.seconds.append(self._seconds)
        self._started = _processor_time()

    def _episode_return(self, env: gym.Env, seed: int) -> float:
        act, total = _episode_policy(self._agent, env.action_space), 0.0
        obs, _ = env.reset(seed=seed)
        for _ in range(self._episode_cap):
            obs, reward, terminated, truncated, _ = env.step(act(obs))
            total += float(reward)
            if terminated or truncated:
                break
        else:
            _warn(f"An evaluation episode was cut after {self._episode_cap:,} steps.")
        if not math.isfinite(total):
            raise ValueError(f"an evaluation episode has the return {total}")
        return total

    def _new_env(self, render: bool = False) -> gym.Env:
        return self._open_envs.enter_context(closing(self._experiment.environment.make(render)))

    def _new_training_env(self) -> gym.Env:
        seed = schedule.training_seed(self._run.seed, self._lanes)
        self._lanes += 1
        return _TrainingEnv(self._new_env(), seed, self._count_step)

    def _count_step(self) -> None:
        self._steps_taken += 1
        # Finishing an episode or a batch beyond the budget is allowed; never stopping is not.
        if self._steps_taken > 2 * self._experiment.steps[-1] + self._episode_cap:
            raise RuntimeError("learn went on far beyond its budget of steps")


def _episode_policy(agent: Any, actions: gym.Space) -> Callable[[Any], Any]:
    """Return a function from observation to action for one episode, which carries the state."""
    keywords = {"state": None, "episode_start": np.array([True]), "deterministic": True}
    accepted = [name for name in keywords if takes(agent.predict, name)]
    normaliser = getattr(agent, "get_vec_normalize_env", lambda: None)()

    def act(obs: Any) -> Any:
        seen = normaliser.normalize_obs(obs) if normaliser else obs
        action = agent.predict(seen, **{name: keywords[name] for name in accepted})
        is_pair = isinstance(action, tuple) and len(action) == 2
        if is_pair and not (isinstance(actions, gym.spaces.Tuple) and action in actions):
            action, keywords["state"] = action
        keywords["episode_start"] = np.array([False])
        # A tabular environment uses the action as a key, which an array cannot be.
        return np.asarray(action).item() if isinstance(actions, gym.spaces.Discrete) else action

    return act


def _warm_up(experiment: Experiment) -> None:
    with closing(experiment.environment.make()) as env:
        agent = experiment.learner.build(lambda: env, 0)
        agent.learn(
            env, min(_WARM_UP_STEPS, experiment.steps[-1]), **_switched_off(agent, "progress")
        )


def _switched_off(agent: Any, *flags: str) -> dict[str, bool]:
    """Keywords that set to False those of the flags that the agent's `learn` names."""
    return {flag: False for flag in flags if flag in inspect.signature(agent.learn).parameters}


def _processor_time() -> float:
    """The processor time of this process's threads and of its finished children, in seconds."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _warn(message: str) -> None:
    warnings.warn(message, DDPCWarning, stacklevel=2)
