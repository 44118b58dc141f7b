"""An adapter that makes any stable-baselines3 model an agent with `fit` and `act`.

It lets users benchmark a reinforcement-learning model that they trained themselves. A network only
acts correctly on observations that are processed as they were in training, so the adapter applies
the same scaling, Gymnasium wrappers and normalisation, and refuses a model where it cannot.
"""

from typing import Any, Self

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from agents.protocol import checked_observation, checked_task
from agents.rl.sb3_wrappers import TrainingTraces, find_missing_wrapper, training_wrappers
from ddpc_gym import InputError, NotReadyError, Scaling, Task
from ddpc_gym.checks import Array


class SB3Agent:
    """An agent that runs a stable-baselines3 model's deterministic `predict`.

    The model may have been trained on a plain environment of this package, or on one under
    `ScaledForLearning`. `VecNormalize` and wrappers of observations or actions are applied as they
    were in training. A model that was trained directly on a Gymnasium environment is given the
    newest outputs as its observation.

    Args:
        model: A stable-baselines3 model. If it was trained under wrappers, its environment must be
            attached.
        scaling: The scaling that it was trained with, if its environment is not attached.

    Attributes:
        scaling: The scaling in use, or None for a model of unscaled observations.
        training_samples: The number of environment steps that the model was trained for.

    Raises:
        InputError: The model's environment has a wrapper that cannot be applied here.
    """

    def __init__(self, model: Any, scaling: Scaling | None = None) -> None:
        self._network, self._normaliser = model.policy, model.get_vec_normalize_env()
        self.training_samples = int(model.num_timesteps)
        # Bounds reveal the scaling: plain observations are unbounded, and scaled ones are clipped.
        self._is_scaled = model.observation_space.is_bounded()
        self._wrappers = training_wrappers(model)
        self.scaling, env = scaling, model.get_env()
        self._traces = None if env else TrainingTraces.of(model)
        if env and self._wrappers:
            self._is_scaled = env.has_attr("scaling")
        if self._is_scaled and scaling is None and env and env.has_attr("scaling"):
            self.scaling = env.get_attr("scaling")[0]
        self._task: Task | None = None
        self._is_native = False

    def fit(self, data: Any, task: Task) -> Self:
        """Check that the model suits a task, and take over the task's limits. Nothing is learnt.

        Args:
            data: Ignored.
            task: The task to run on.

        Returns:
            The agent itself.

        Raises:
            InputError: The model's observation or action shape does not match the task, its
                scaling is missing, or it shows signs of a training wrapper that is not attached.
        """
        trained = (self._network.observation_space.shape, self._network.action_space.shape)
        needed = ((checked_task(task).observation_size,), (task.inputs,))
        self._is_native = trained == ((task.outputs,), (task.inputs,))
        if trained != needed and not self._is_native:
            raise InputError(
                f"The model has observation and action shapes {trained}, but the task needs "
                f"{needed}. Train one on this task's environment."
            )
        if self._is_scaled and self.scaling is None and not self._is_native:
            raise InputError(
                "The model was trained on scaled observations; say which, as in "
                "SB3Agent(model, Scaling.of(env.unwrapped.setup))."
            )
        if self._traces and (
            lost := find_missing_wrapper(self._traces, task, self._is_scaled, self._is_native)
        ):
            raise InputError(
                f"The model seems to have been trained under {lost}, which is no longer attached. "
                "Load it with its wrapped environment, as in PPO.load(path, env=env)."
            )
        self._task = task
        return self

    def act(self, obs: ArrayLike) -> Array:
        """Compute the next input.

        Args:
            obs: The observation, in shape (task.observation_size,).

        Returns:
            The input in shape (inputs,), in the plant's units and within the task's hard limits.

        Raises:
            NotReadyError: `fit` has not been called.
            InputError: The observation has the wrong shape, or is not finite.
        """
        if self._task is None:
            raise NotReadyError("SB3Agent has no task yet; call fit(data, task) first.")
        obs = checked_observation(obs, self._task.observation_size)
        features = self.scaling.features(obs) if self.scaling else obs
        if self._is_native:
            features = self._task.split(obs)[1][-1]
        for wrapper in self._wrappers:
            if isinstance(wrapper, gym.ObservationWrapper):
                features = wrapper.observation(features)
        if self._normaliser is not None:
            features = self._normaliser.normalize_obs(features)
        action = self._network.predict(features, deterministic=True)[0]
        for wrapper in reversed(self._wrappers):
            action = wrapper.action(action) if isinstance(wrapper, gym.ActionWrapper) else action
        wanted = self.scaling.input(action, obs) if self.scaling else action
        return np.array(self._task.limit(wanted.tolist(), self._task.split(obs)[0][-1].tolist()))
