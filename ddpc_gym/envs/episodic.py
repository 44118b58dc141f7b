"""The tracking environment for external Gymnasium environments and built-in nonlinear plants.

`from_gymnasium` gives an environment such as "Pendulum-v1" the interface that every agent here
expects: recorded data from `reset`, and an observation of past inputs, past outputs and the coming
reference. Unlike `TrackingEnv`, the plant is reset between the excitation and control.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.catalog import as_setup
from ddpc_gym.checks import Array
from ddpc_gym.envs.simulation import spaces
from ddpc_gym.envs.tracking import TrackingEnv
from ddpc_gym.errors import InputError, NotReadyError
from ddpc_gym.setups.episodic import EpisodicSetup
from ddpc_gym.setups.spaces import as_action, check_input_values
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.setups.wrapped_env import OBSERVED_SIGNALS
from ddpc_gym.trajectory import Trajectory, Transitions

# The excitation's episodes, and unseeded control episodes, draw their seeds from this range. It
# lies far above the seeds that users count up to, so that the data does not repeat a scored
# episode.
_SEED_RANGE = (2**30, 2**31)


def from_gymnasium(
    env: str | gym.Env,
    set_point: Any = None,
    outputs: Any = None,
    excitation_steps: int = 1000,
    *,
    set_point_from: Any = None,
    disturbances_from: Any = None,
    price_from: Any = None,
    record_once: bool = False,
    **settings: Any,
) -> "EpisodicEnv":
    """Wrap a Gymnasium environment as a tracking environment.

    The action space may be a `Box`, `Discrete`, `MultiDiscrete` or `MultiBinary`; the last three
    give the task its `input_values`. The observation space may be a `Box` or a `Dict`.

    Args:
        env: An id such as "Pendulum-v1", or an environment, which stays yours to close.
        set_point: One value per output, an array of shape (steps, outputs) whose last row is held,
            or a reference such as `Sine`. By default 0, with a warning.
        outputs: Indices into the flattened observation, keys of a `Dict`, or a function of the
            observation. By default all that the arguments below leave. Agents see nothing else, so
            keep whatever matters to the dynamics, with an `error_weight` of 0 if it need not be
            tracked.
        excitation_steps: The number of samples of random input that `reset` records.
        set_point_from: Where the observation holds the set-point, given like `outputs`: one value,
            or one per output. Rows of those look ahead, and the last is held. With one output, a
            flat array counts as rows.
        disturbances_from: Where it holds measured disturbances, which act in the coming step. A
            result in shape (time, disturbances) includes a forecast.
        price_from: Where it holds the inputs' price: one value or one per input, likewise.
        record_once: Whether only the first `reset` records the excitation. Later ones then return
            that data again, and take no samples beyond their episode's.
        **settings: Keywords of `TrackingEnv`, such as `error_weight`, `future` and `render_mode`.
            By default `past` is 4, `future` is 40, and the input limits and the time limit are the
            environment's own.

    Returns:
        A `TrackingEnv` whose `reset` gives a list of `Trajectory` as `info["data"]`, and whose
        `step` gives the environment's own reward as `info["reward"]`.

    Raises:
        InputError: If the environment cannot be made or has other spaces, or a setting is invalid.
            `plant_changes`, `feedback`, `disturbance`, `noise_range` and `reference_shift` do not
            apply.
    """
    render_mode = settings.pop("render_mode", None)
    if set_point is not None:
        settings["set_point"] = set_point
    observed = zip(OBSERVED_SIGNALS, (set_point_from, disturbances_from, price_from), strict=True)
    settings |= {name: place for name, place in observed if place is not None}
    setup = EpisodicSetup.of_environment(
        env, outputs, excitation_steps=excitation_steps, **settings
    )
    env = EpisodicEnv(setup, render_mode, record_once=record_once)
    setup.warn_without_set_point(settings)
    return env


class EpisodicEnv(TrackingEnv):
    """A `TrackingEnv` whose plant is reset for each episode. Spaces and reward are the same.

    The output y_k is the observation that follows the action u_k, so an agent has it for u_{k+1}.
    The arguments are those of `TrackingEnv`, with an `EpisodicSetup` or its id as `setup`, and
    `record_once` as for `from_gymnasium`.

    ## Rewards
    `info["reward"]` is the wrapped environment's own reward. For a built-in plant it is minus the
    task's stage cost.

    ## Starting State
    `reset` records the excitation, and resets the plant whenever an episode ends: `info["data"]` is
    a list with one `Trajectory` per episode. Control starts as the environment's own
    `reset(seed=seed)` does. The past window then repeats the first observation, with inputs in the
    middle of their limits.

    ## Episode End
    An episode ends when the wrapped environment says so, and after `episode_steps` at the latest.
    """

    setup: EpisodicSetup

    def __init__(
        self,
        setup: Setup | str,
        render_mode: str | None = None,
        *,
        record_once: bool = False,
        **changes: Any,
    ) -> None:
        self._record_once = checks.flag("record_once", record_once)
        self._data: list[Trajectory] = []
        self.setup = as_setup(setup).replace(**changes)  # type: ignore[assignment]
        if not isinstance(self.setup, EpisodicSetup):
            raise InputError("This setup has no episodes of its own; use TrackingEnv.")
        task = self.task = self.setup.task
        self.observation_space, self.action_space = spaces(task)
        steps = self.setup.episode_steps + task.future
        self._reference = self.setup.set_points(0, steps).copy()
        self._bands, self._prices = self.setup.bands(0, steps), np.zeros((steps, task.inputs))
        self._d = np.zeros((task.past + steps, task.disturbances))
        self._control_env = self._excitation_env = self._make(render_mode)
        if self.setup.wrapped_env:
            check_input_values(task, self._control_env.action_space)
            self.metadata, self.render_mode = (
                self._control_env.metadata,
                self._control_env.render_mode,
            )
            # A second instance, without a window, spares the user from watching the excitation.
            if self.render_mode == "human":
                self._excitation_env = self._make(None)
        else:
            self._choose_rendering(render_mode)
        self._u = self._y = np.zeros((0, 0))
        self._canvas, self._k, self._is_running = None, 0, False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Record the excitation, then call `start`. Its info gains the "data" and the "task"."""
        gym.Env.reset(self, seed=seed)
        if not (self._record_once and self._data):
            self._data, prices = self._record_excitation()
            self._adapt_task(prices)
        obs, info = self.start(seed, options)
        return obs, info | {"data": [run[:] for run in self._data], "task": self.task}

    def start(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start a control episode without an excitation; return the first observation and info."""
        task, rows = self.task, self.task.past + self.setup.episode_steps
        seed = int(self.np_random.integers(*_SEED_RANGE)) if seed is None else seed
        observation, info = self._control_env.reset(seed=seed, options=options)
        self._u, self._y = np.zeros((rows, task.inputs)), np.zeros((rows, task.outputs))
        self._u[: task.past], self._y[: task.past] = (
            self._initial_input(),
            self._measure(observation),
        )
        self._k, self._is_running = 0, True
        self._read_ahead(observation)
        self._d[: task.past] = self._d[task.past]
        return self._observation(), dict(info)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._is_running:
            raise NotReadyError("No episode is running; call reset() first.")
        task, row = self.task, self.task.past + self._k
        wanted = checks.exact("The action", action, (task.inputs,)).tolist()
        self._u[row] = applied = task.limit(wanted, self._u[row - 1].tolist())
        u, env = self._u[row], self._control_env
        observation, reward, terminated, truncated, info = env.step(as_action(u, env.action_space))
        y = self._y[row] = self._measure(observation)
        error = y - self._reference[self._k]
        if not self.setup.wrapped_env:
            reward = -task.stage_cost(error, u, u - self._u[row - 1], y, y - self._y[row - 1])
        self._k += 1
        self._read_ahead(observation)
        truncated = bool(truncated) or self._k == self.setup.episode_steps
        self._is_running = not (terminated or truncated)
        if self.render_mode == "human" and not self.setup.wrapped_env:
            self.render()
        info = dict(info) | {"clipped": applied != wanted, "reward": float(reward)}
        return self._observation(), -float(error @ error), bool(terminated), truncated, info

    def signals(self) -> tuple[Array, Array, Array]:
        if not self._u.size:
            raise NotReadyError("No episode has started; call reset() first.")
        rows = slice(self.task.past, self.task.past + self._k)
        return self._u[rows].copy(), self._y[rows].copy(), self._reference[: self._k].copy()

    def prices(self) -> Array | None:
        """Return the observed prices of the steps so far, in shape (steps, inputs), if any."""
        return self._prices[: self._k].copy() if self.task.scheduled_prices else None

    def render(self) -> Any:
        return self._control_env.render() if self.setup.wrapped_env else super().render()

    def close(self) -> None:
        super().close()
        if wrapped_env := self.setup.wrapped_env:
            wrapped_env.release(self._control_env)
            if self._excitation_env is not self._control_env:
                wrapped_env.release(self._excitation_env)

    def _make(self, render_mode: str | None) -> gym.Env:
        wrapped_env = self.setup.wrapped_env
        if wrapped_env is None:
            return _PlantEnv(self.setup)
        if wrapped_env.is_shared and render_mode is not None:
            raise InputError("Give render_mode to gymnasium.make, where the environment is made.")
        arguments = {} if render_mode is None else {"render_mode": render_mode}
        return wrapped_env.make(self.setup.episode_steps, **arguments)

    def _record_excitation(self) -> tuple[list[Trajectory], list[Array]]:
        """Excite for as many episodes as it takes. Return each one's data, and any prices seen."""
        task, inputs = self.task, self.setup.excite(self.np_random)
        # An excitation obeys the joint limits a' u <= b on the inputs, but no rate limit.
        if task.joint_limits is not None:
            inputs = task.replace(rate_max=None).limit_batch(inputs, inputs)
        data: list[Trajectory] = []
        env, prices = self._excitation_env, []
        while len(inputs):
            observation = env.reset(seed=int(self.np_random.integers(*_SEED_RANGE)))[0]
            outputs, disturbances = [], []
            for u in inputs[: self.setup.episode_steps]:
                if task.disturbances:
                    disturbances.append(self._read("disturbances_from", observation, self._d)[0])
                if task.scheduled_prices:
                    prices.append(self._read("price_from", observation, self._prices)[0])
                observation, _, terminated, truncated, _ = env.step(as_action(u, env.action_space))
                outputs.append(self._measure(observation))
                if terminated or truncated:
                    break
            data.append(Transitions(inputs[: len(outputs)], outputs, disturbances or None))
            inputs = inputs[len(outputs) :]
        return data, prices

    def _adapt_task(self, prices: list[Array]) -> None:
        """Fill in the defaults that depend on the sizes of the signals in the excitation."""
        u, y = (np.vstack([getattr(run, name) for run in self._data]) for name in "uy")
        weight, changes = self.setup.input_weight_for(u, y), {}
        if (weight != self.task.input_weight).any():
            changes["input_weight"] = weight
        if prices and self.setup.task.input_price is None:
            # The usual price sets the weight on soft limits, and any one price may be near 0.
            changes["input_price"] = np.abs(prices).mean(axis=0)
        if changes:
            self.task = self.task.replace(**changes)

    def _read(self, name: str, observation: Any, like: Array) -> Array:
        """Return the rows of a signal that the observation holds, as wide as those of `like`."""
        assert self.setup.wrapped_env is not None
        return self.setup.wrapped_env.read(name, observation, like.shape[1])

    def _read_ahead(self, observation: Any) -> None:
        """Fill the horizon of each signal that the observation holds, with its last row held."""
        signals = {
            "set_point_from": self._reference,
            "disturbances_from": self._d[self.task.past :],
            "price_from": self._prices,
        }
        for name in filter(self.setup.reads, signals):
            ahead = signals[name][self._k : self._k + self.task.future]
            rows = self._read(name, observation, ahead)[: len(ahead)]
            ahead[: len(rows)], ahead[len(rows) :] = rows, rows[-1]

    def _measure(self, observation: Any) -> Array:
        """Return the outputs that an observation gives, with measurement noise added."""
        wrapped_env = self.setup.wrapped_env
        y = wrapped_env.measure(observation) if wrapped_env else observation
        if y.shape != (self.task.outputs,) or not math.isfinite(y.sum()):
            raise InputError(
                f"The environment gave the outputs {y.tolist()}; they must be "
                f"{self.task.outputs} finite numbers. Narrow the input limits, or choose others."
            )
        return y + self.setup.noise_std * self.setup.draw_noise(self.np_random, 1)[0]

    def _initial_input(self) -> ArrayLike:
        """Return the middle of the input limits (0 if unbounded), projected onto all limits."""
        task = self.task
        is_bounded = np.isfinite(task.input_max - task.input_min)
        ends = np.where(is_bounded, [task.input_min, task.input_max], 0.0)
        return task.limit(*[ends.mean(axis=0).tolist()] * 2)

    def _observation(self) -> Array:
        task, k = self.task, self._k
        before, ahead = slice(k, k + task.past), slice(k, k + task.future)
        parts = [self._u[before], self._y[before], self._reference[ahead]]
        parts.append(self._d[k : k + task.past + task.future])
        parts += [self._prices[ahead]] if task.scheduled_prices else []
        parts += [side[ahead] for side in self._bands] if task.scheduled_bands else []
        return np.concatenate(parts, axis=None)


class _PlantEnv(gym.Env):
    """A `NonlinearPlant` behind Gymnasium's `reset` and `step`, with no reward and no end."""

    def __init__(self, setup: EpisodicSetup) -> None:
        self._plant, self.action_space = setup.plant, spaces(setup.task)[1]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        self._x = np.array(self._plant.start)
        return self._plant.measure(self._x), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        self._x = self._plant.advance(self._x[None], action[None])[0]
        return self._plant.measure(self._x), 0.0, False, False, {}
