"""`GPMPC`, with the interface of stable-baselines3: `learn`, `predict`, `save` and `load`."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np

from agents.control.plan import Plan
from agents.methods.gp_mpc import stored
from agents.methods.gp_mpc.coding import Coding, bounded, space_like
from agents.models.model import TRIAL_ROWS, Model, on_trial
from agents.protocol import MAX_HORIZON, NEWEST_FORMAT
from ddpc_gym import DDPCWarning, InputError, checks
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath, read_archive, reporting_damage, write_archive

if TYPE_CHECKING:  # these modules need Numba, whose import is slow
    from agents.methods.gp_mpc.controller import Controller
    from agents.methods.gp_mpc.learner import Learner


class GPMPC:
    """Model-based reinforcement learning: MPC on Gaussian-process models of dynamics and reward.

    The agent sees what a policy sees: observations, rewards, and the flags for termination and
    truncation. It learns the dynamics as `KernelSPC` does, the reward by the same regression, and
    the end of an episode by logistic regression. At each step it applies the first action of the
    plan with the best simulated return. Until it has found a reward to seek, it steers to the
    states that it knows least. docs/gp-mpc.md has the equations.

    The observation must hold the state, as in a Markov decision process.

    Args:
        seed: It decides the agent's random draws and the environment's resets while learning. With
            None, each run differs.
        reward: A known reward, which then replaces the learnt one: `reward(obs, action, next_obs)`.
            Each argument has one flattened row per case, and the result one number per row.
        horizon: The number of steps of a plan, up to 2,000. By default it is chosen from the data.

    Raises:
        InputError: An argument has a wrong type or value.
    """

    def __init__(
        self,
        seed: int | None = 0,
        *,
        reward: Callable[[Array, Array, Array], Any] | None = None,
        horizon: int | None = None,
    ) -> None:
        if reward is not None and not callable(reward):
            raise InputError(f"reward must be a function(obs, action, next_obs); got {reward!r}.")
        self.seed = None if seed is None else checks.count("seed", seed, least=0)
        self.horizon = None if horizon is None else checks.count("horizon", horizon, 1, MAX_HORIZON)
        self.reward, self._rng = reward, np.random.default_rng(self.seed)
        self._idle_rng = np.random.default_rng(self.seed)
        self._learner: Learner | None = None
        self._controllers: dict[int, Controller] = {}  # one per row of a batch of observations
        self._episode: tuple[Any, Array] | None = None  # the environment and its last observation

    @staticmethod
    def check_spaces(env: Any) -> None:
        """Refuse an environment that the agent cannot learn on, without stepping it.

        Observations may be a `Box` or a `Dict`. Actions may be a bounded `Box`, or a `Discrete`,
        `MultiDiscrete` or `MultiBinary` space. The observation's entries, and the action's entries
        or combinations, may number 64 together.

        Args:
            env: A Gymnasium environment.

        Raises:
            InputError: It is no single environment, or a space is of another kind or too large.
        """
        _coding_of(env)

    def learn(self, env: Any, steps: int, *, reset: bool = True, progress: bool = True) -> Self:
        """Learn by acting in an environment. A later call goes on from all that has been learnt.

        Args:
            env: A Gymnasium environment; see `check_spaces`.
            steps: The exact number of calls of `env.step`.
            reset: Whether to begin with a new episode, as stable-baselines3 does. False continues
                the last call's episode, which is right only if nothing else has used `env` since.
            progress: Whether to show a progress bar, with the return of the last episode.

        Returns:
            The agent itself.

        Raises:
            InputError: The spaces do not suit or differ from those learnt so far, the environment
                gives NaN, or there would be over 1,000,000 transitions. Earlier steps are kept.
        """
        from tqdm import tqdm

        steps, progress = checks.count("steps", steps, least=0), checks.flag("progress", progress)
        stored.check_room(self.num_timesteps, steps)
        learner, last = self._learner_for(_coding_of(env)), self._episode
        goes_on = not checks.flag("reset", reset) and last is not None and last[0] is env
        y, total, coding = last[1] if last and goes_on else None, 0.0, learner.coding
        for _ in (bar := tqdm(range(steps), "Learning", unit="step", disable=not progress)):
            self._episode, is_first = None, y is None
            if y is None:
                y = coding.observation(env.reset(seed=int(self._rng.integers(2**31)))[0])
            action = coding.action(learner.next_input(y, is_first))
            u = coding.inputs_of([action])[0]  # as rounded to the action's type
            obs, reward, terminated, truncated, _ = env.step(action)
            following, reward = coding.observation(obs), _one_number(reward)
            learner.add(y, u, reward, following, bool(terminated), bool(truncated))
            y, total, self._episode = following, total + reward, (env, following)
            if terminated or truncated:
                bar.set_postfix_str(f"return {total:.4g}", refresh=False)
                y, total, self._episode = None, 0.0, None
        return self._finish() if steps else self

    def learn_from(
        self,
        observations: Any,
        actions: Any = None,
        rewards: Any = None,
        next_observations: Any = None,
        terminated: Any = None,
        truncated: Any = None,
        *,
        action_space: gymnasium.Space | None = None,
    ) -> Self:
        """Learn from stored transitions, in addition to all that has been learnt so far.

        Args:
            observations: One row per transition; for a `Dict` space, a list of dicts or a dict of
                arrays. Or a Minari data set, which holds all the other arguments.
            actions: The action of each transition.
            rewards: The reward of each.
            next_observations: The observation after each. At the end of an episode it is that
                episode's last one, and not the first of the next.
            terminated: Whether each ended its episode by the task's rules. By default none did.
            truncated: Whether each ended its episode by a time limit. By default none did.
            action_space: The environment's action space. Arrays need it if they come first.

        Returns:
            The agent itself.

        Raises:
            InputError: An array has a wrong shape or value, the spaces do not suit or differ from
                those learnt so far, or there would be over 1,000,000 transitions.
        """
        given = observations, actions, rewards, next_observations, terminated, truncated
        known = self._learner.coding if self._learner else None
        if hasattr(observations, "iterate_episodes"):
            stored.check_room(self.num_timesteps, observations.total_steps)
            coding = Coding(observations.observation_space, observations.action_space)
            columns = stored.columns_of_minari(coding, observations)
        elif known or action_space is not None:
            states = known.observation_space if known else space_like(observations)
            coding = known if known and action_space is None else Coding(states, action_space)
            columns = stored.columns_of(coding, *given)
            stored.check_room(self.num_timesteps, len(columns[0]))
        else:
            raise InputError(
                "Give a Minari data set, or arrays with action_space=env.action_space, which tells "
                "what actions there are to choose from."
            )
        self._learner_for(coding).add_many(columns)
        return self._finish()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """Return the action for an observation or a batch, as a stable-baselines3 model does.

        It neither learns nor explores. Each row of a batch is its own environment, whose plan the
        agent keeps from one call to the next.

        Args:
            observation: The environment's observation, or a batch of them.
            state: Ignored.
            episode_start: Whether each observation is the first of an episode. Without it, a new
                episode is recognised by a jump away from the last prediction.
            deterministic: Ignored, since the same episode always gets the same actions.

        Returns:
            The action or the batch of actions, and None.

        Raises:
            InputError: The agent has seen no environment, or the observation is of another shape.
        """
        if (learner := self._learner) is None:
            raise InputError("The agent has learnt nothing yet. Call learn or learn_from first.")
        rows, is_batch = learner.coding.observations(observation)
        starts: list[Any] = [None] * len(rows)
        if episode_start is not None:
            starts = (checks.per_channel("episode_start", episode_start, len(rows)) != 0).tolist()
        actions = []
        for row, (y, is_first) in enumerate(zip(rows, starts, strict=True)):
            if learner.model and row not in self._controllers:
                self._controllers[row] = learner.controller()
            if learner.model:
                u = self._controllers[row].act(y, is_first)
            else:
                u = learner.coding.random_input(self._idle_rng)
            actions.append(learner.coding.action(u))
        return np.array(actions) if is_batch else actions[0], None

    def act(self, obs: Any) -> Any:
        """Return the action for the environment's plain observation; see `predict`.

        Args:
            obs: The observation.

        Returns:
            A member of the action space.
        """
        return self.predict(obs)[0]

    @property
    def num_timesteps(self) -> int:
        """The number of transitions that the agent has learnt from."""
        return self._learner.count if self._learner else 0

    @property
    def model(self) -> Model | None:
        """The learnt dynamics, or None while there are too few transitions, and actions are random.

        Its state is the flattened observation and then the last action. A discrete action is one
        indicator per choice.
        """
        return self._learner.model.dynamics if self._learner and self._learner.model else None

    @property
    def chosen(self) -> dict[str, Any]:
        """What the agent has concluded from its data, by name; empty while it has no model.

        "horizon" is the number of steps of a plan. "has_goal" tells whether it has found a reward
        to seek. "error" is the RMS one-step error of each entry of the observation, in that entry's
        units. "circles" holds the pairs of entries that it treats as the cosine and sine of an
        angle, and "saturation" the lower and upper level at which each entry stops, if any.
        """
        if not (self._learner and (model := self._learner.model)):
            return {}
        structure = {name: model.dynamics.chosen[name] for name in ("circles", "saturation")}
        found = {"horizon": model.horizon, "has_goal": model.has_goal}
        return found | {"error": model.noise.tolist()} | structure

    @property
    def plan(self) -> Plan | None:
        """The last plan of `act` or of `predict`'s first row, or None before there is one.

        Its cost is minus the simulated return. A discrete action is one indicator per choice.
        """
        return self._controllers[0].mpc.plan if self._controllers else None

    def save(self, path: FilePath) -> None:
        """Store the transitions, the model and the policy as plain arrays, without pickle.

        The loaded agent gives the same actions, and can go on learning. A known `reward` is code,
        so it is not stored: pass it to `load` again.

        Args:
            path: The npz file to write. An existing one is replaced.

        Raises:
            InputError: The agent has learnt nothing yet, or the file cannot be written.
        """
        if self._learner is None:
            raise InputError("The agent has learnt nothing yet. Call learn or learn_from first.")
        header = {
            "kind": "gp-mpc",
            "settings": {"seed": self.seed, "horizon": self.horizon},
            "has_known_reward": self.reward is not None,
            "spaces": self._learner.coding.describe(),
            "generator": self._rng.bit_generator.state,
        }
        write_archive(path, NEWEST_FORMAT, header, self._learner.to_arrays())

    @classmethod
    def load(
        cls, path: FilePath, *, reward: Callable[[Array, Array, Array], Any] | None = None
    ) -> Self:
        """Load an agent that `save` has stored. Nothing is unpickled.

        Args:
            path: The file.
            reward: A known reward, as for the constructor.

        Returns:
            The agent, ready to act or to go on learning.

        Raises:
            InputError: The file is unreadable or damaged, or holds another kind of agent.
        """
        header, arrays = read_archive(path, NEWEST_FORMAT)
        if header.get("kind") != "gp-mpc":
            raise InputError(f"{path} holds no GPMPC. Open it with agents.load.")
        cls(reward=reward)  # a wrong argument is no fault of the file
        with reporting_damage(path):
            return cls._read(header, arrays, reward)

    @classmethod
    def _read(cls, header: dict[str, Any], arrays: dict[str, Any], reward: Any = None) -> Self:
        agent = cls(**header["settings"], reward=reward)
        agent._rng.bit_generator.state = header["generator"]
        agent._learner_for(Coding.from_description(*header["spaces"])).restore(arrays)
        if header["has_known_reward"] and reward is None:
            warnings.warn(
                "The agent was saved with a known reward, and now plans with the learnt one. To "
                "keep the function, use GPMPC.load(path, reward=...).",
                DDPCWarning,
                stacklevel=3,
            )
        return agent

    def _learner_for(self, coding: Coding) -> "Learner":
        """Return the learner, which the first call creates and later ones check the spaces of."""
        from agents.methods.gp_mpc.learner import Learner

        if self._learner is None or not self._learner.count:
            reward = _on_vectors(self.reward, coding) if self.reward else None
            self._learner = Learner(coding, self._rng, self.horizon, reward)
        elif coding.describe() != (known := self._learner.coding).describe():
            raise InputError(
                f"The agent has learnt with {known.outputs} observed entries and the actions "
                f"{known.action_space}, but now has {coding.outputs} and {coding.action_space}. "
                "The shapes, keys and actions must stay the same; otherwise make a new GPMPC."
            )
        return self._learner

    def _finish(self) -> Self:
        assert self._learner is not None
        self._learner.finish()
        self._controllers = {}
        return self


def _coding_of(env: Any) -> Coding:
    needed = ("observation_space", "action_space", "step", "reset")
    if hasattr(env, "num_envs") or not all(hasattr(env, name) for name in needed):
        raise InputError(
            f"GPMPC learns on one Gymnasium environment, as from gymnasium.make(id); got a "
            f"{type(env).__name__}."
        )
    return Coding(env.observation_space, env.action_space)


def _one_number(reward: Any) -> float:
    if (value := bounded("The reward", reward)).size != 1:
        raise InputError(f"The reward has shape {value.shape}; it must be one number.")
    # Rewards below float32's range, as a Gaussian tail gives, would underflow when squared.
    return value.item() if abs(value.item()) > np.finfo(np.float32).tiny else 0.0


def _on_vectors(reward: Callable[..., Any], coding: Coding) -> Callable[..., Array]:
    """Return a user's reward as a checked function of rows of y, u and y'."""

    def checked(y: Array, u: Array, following: Array) -> Array:
        with on_trial(
            "The reward function", "It takes obs, action and next_obs, with a row per case."
        ):
            given = reward(y.copy(), coding.as_numbers(u).copy(), following.copy())
        values = checks.numbers("The result of the reward function", given)
        if values.shape not in ((len(y),), (len(y), 1)):
            raise InputError(
                f"The reward function gave shape {values.shape} for a batch of {len(y)} rows. It "
                "must give one reward per row, such as -obs[:, 0] ** 2 - 0.1 * action[:, 0] ** 2."
            )
        return values

    y, u = np.ones((TRIAL_ROWS, coding.outputs)), np.tile(coding.input_limits[1], (TRIAL_ROWS, 1))
    checked(y, u, y)  # refuse a faulty function before any step
    return checked
