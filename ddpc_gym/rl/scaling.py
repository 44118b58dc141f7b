"""Normalised features, actions and a shaped reward for reinforcement learning on a tracking task.

Neural networks learn poorly from signals in a plant's own units. `Scaling` maps the observation
linearly to features of order 1, treats the action as a scaled input increment, and replaces the
squared error by a pseudo-Huber loss. The scale factors are heuristics. `ScaledForLearning` and
`SB3VecEnv` apply the scaling in training, and a trained policy is saved with it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.task import Task

# The features, which are dimensionless and of order 1, are clipped at this magnitude, so that a
# large transient cannot take the network's inputs far beyond the range of its training.
FEATURE_LIMIT = 4.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """The maps between a task's units and the values of order 1 that a neural network needs.

    With u and y the past inputs and outputs, y_last the newest output and r the coming reference,
    the features, each clipped to +-4, are

        u / input_scale,  diff(y) / (span / 10),  y_last / (4 span),  (r - y_last) / (span / 2).

    Measured disturbances d follow as d / disturbance_scale, and scheduled output limits like r.
    The action a in [-1, 1] is the input's increment: u_k = u_{k-1} + a change_scale.

    The attributes are the constructor's arguments, all in the plant's units. `Scaling.of` derives
    them from a setup.

    Attributes:
        task: The windows and channel counts that the features are laid out for.
        input_scale: The typical largest magnitude of each input, of shape (inputs,).
        change_scale: The largest change of each input in one step, of shape (inputs,).
        span: The range of each output's reference or scheduled limits, of shape (outputs,).
        disturbance_scale: The largest magnitude of each measured disturbance, of shape
            (disturbances,), or None if there are none.
    """

    task: Task
    input_scale: Array
    change_scale: Array
    span: Array
    disturbance_scale: Array | None = None

    @classmethod
    def of(cls, setup: Setup) -> "Scaling":
        """Derive the scales from a setup's limits and signals.

        `input_scale` is the larger magnitude of an input's two limits, or three standard deviations
        of its excitation if it is unbounded. `change_scale` is the rate limit, or else half of
        `input_scale`. `span` is the largest of the reference's range, its peak magnitude and the
        range of any scheduled output limits.

        Args:
            setup: The setup to learn on. Its random signals are drawn with a fixed seed.

        Returns:
            The scaling, which is the same for equal setups.
        """
        task = setup.task
        limit = np.maximum(np.abs(task.input_min), np.abs(task.input_max))
        excitation_range = 3 * setup.excite(np.random.default_rng(0)).std(axis=0)
        input_scale = np.where(
            np.isfinite(limit), limit, np.where(excitation_range > 0, excitation_range, 1.0)
        )
        change_scale = np.where(np.isfinite(task.rate_max), task.rate_max, input_scale / 2)
        reference = setup.set_points(0, setup.episode_steps + setup.reference_shift)
        span = np.maximum(np.ptp(reference, axis=0), np.abs(reference).max(axis=0))
        if task.scheduled_bands:
            span = np.maximum(span, np.ptp(np.vstack(setup.bands(0, setup.episode_steps)), axis=0))
        span = np.where(span > 0, span, span.max() or 1.0)
        if not task.disturbances:
            return cls(task, input_scale, change_scale, span)
        peaks = np.abs(setup.disturb(np.random.default_rng(0), setup.episode_steps)).max(axis=0)
        return cls(task, input_scale, change_scale, span, np.where(peaks > 0, peaks, 1.0))

    @cached_property
    def feature_map(self) -> Array:
        """The square matrix M for which `obs @ M` gives the features, before clipping."""
        identity = np.eye(self.task.observation_size)
        u, y, r = self.task.split(identity)
        last = y[:, -1:]
        parts = [
            u / self.input_scale,
            np.diff(y, axis=1) / (self.span / 10),
            last / (4 * self.span),
            (r - last) / (self.span / 2),
        ]
        if self.disturbance_scale is not None:
            parts.append(self.task.disturbance(identity) / self.disturbance_scale)
        if self.task.scheduled_prices:
            usual = 0.0 if self.task.input_price is None else np.abs(self.task.input_price).max()
            parts.append(self.task.prices(identity) / (usual or 1.0))
        if self.task.scheduled_bands:
            parts += [(side - last) / (self.span / 2) for side in self.task.bands(identity)]
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def spaces(self) -> tuple[Box, Box]:
        """Return the float32 spaces of the features, within +-4, and of the action, within +-1."""
        return (
            Box(-FEATURE_LIMIT, FEATURE_LIMIT, (self.task.observation_size,), np.float32),
            Box(-1.0, 1.0, (self.task.inputs,), np.float32),
        )

    def features(self, obs: Array) -> NDArray[np.float32]:
        """Map observations to the network's features.

        Args:
            obs: An observation or a batch of them, of shape (..., observation_size).

        Returns:
            The clipped float32 features, of the same shape.
        """
        return obs.dot(self.feature_map).clip(-FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)

    def input(self, action: NDArray[np.floating], obs: Array) -> Array:
        """Map a scaled action to the input that it requests.

        Args:
            action: The scaled increment, of shape (..., inputs). It is not clipped here.
            obs: The observation, of shape (..., observation_size), which holds the last input.

        Returns:
            The input in the plant's units, of shape (..., inputs), before the actuator's limits.
        """
        end = self.task.past * self.task.inputs
        return obs[..., end - self.task.inputs : end] + action * self.change_scale

    def reward(self, before: Array, after: Array) -> Array:
        """Compute the shaped reward of the step between two observations.

        The reward is minus a pseudo-Huber loss of the scaled tracking error e:

            (1 - sqrt(1 + |e|^2)) / 10,    e = 20 (y - r) / span.

        It is quadratic near the reference and linear far from it, so that the first steps of an
        episode do not dominate the rest. An output beyond its limits adds three times its excess to
        |y - r|. If `error_weight` is all zero, only that excess counts. Inputs with a price cost up
        to 0.1 more.

        Args:
            before: The observation before the step, of shape (..., observation_size), which gives
                the reference and the output limits.
            after: The observation after the step, which gives the input and the output.

        Returns:
            The rewards, with the leading shape of the observations.
        """
        task = self.task
        u, y, _ = (window[..., -1, :] for window in task.split(after))
        reference, lower, upper = (
            s[..., 0, :] for s in (task.split(before)[2], *task.bands(before))
        )
        tracking_error = np.abs(y - reference) if task.error_weight.any() else 0.0
        error = (tracking_error + 3 * np.abs(y - y.clip(lower, upper))) * (20 / self.span)
        reward = (1 - np.sqrt(1 + np.square(error).sum(axis=-1))) / 10
        if task.input_price is None or not task.input_price.any():
            return reward
        return reward - u @ task.input_price / (10 * np.abs(task.input_price) @ self.input_scale)
