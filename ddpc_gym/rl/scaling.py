"""The features, actions and reward that a policy learns with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.task import Task

FEATURE_LIMIT = 4.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """Maps between a task's units and the unit-sized values that a network handles well.

    Features, each clipped to +-4:

        u / input_scale,  diff(y) / (span / 10),  y_last / (4 span),  (r - y_last) / (span / 2)

    Disturbances follow as d / disturbance_scale, and scheduled bands are treated like r.
    The action a in [-1, 1] is the input's change: u_k = u_{k-1} + a change_scale.

    Attributes:
        task: The windows and channel counts that the features are laid out for.
        input_scale: Size of each input.
        change_scale: Largest change of each input in a step.
        span: Size of each output's reference steps, or of its bands.
        disturbance_scale: Size of each measured disturbance, if there are any.
    """

    task: Task
    input_scale: Array
    change_scale: Array
    span: Array
    disturbance_scale: Array | None = None

    @classmethod
    def of(cls, setup: Setup) -> "Scaling":
        """Scales from a setup's limits and reference, or from its excitation where it has none."""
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
        """The matrix that takes an observation to its features, before clipping."""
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
        if self.task.scheduled_bands:
            parts += [(side - last) / (self.span / 2) for side in self.task.bands(identity)]
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def spaces(self) -> tuple[Box, Box]:
        """The spaces of the features and of the scaled action."""
        return (
            Box(-FEATURE_LIMIT, FEATURE_LIMIT, (self.task.observation_size,), np.float32),
            Box(-1.0, 1.0, (self.task.inputs,), np.float32),
        )

    def features(self, obs: Array) -> NDArray[np.float32]:
        return obs.dot(self.feature_map).clip(-FEATURE_LIMIT, FEATURE_LIMIT).astype(np.float32)

    def input(self, action: NDArray[np.floating], obs: Array) -> Array:
        """The input in the plant's units that a scaled action asks for."""
        end = self.task.past * self.task.inputs
        return obs[..., end - self.task.inputs : end] + action * self.change_scale

    def reward(self, before: Array, after: Array) -> Array:
        """(1 - sqrt(1 + |e|^2)) / 10 for the step between two observations, e = 20 (y - r) / span.

        Quadratic near the reference and linear far from it, so that the first steps of an episode
        do not drown the rest. An output beyond its limits counts three times its excess on top,
        and inputs with a price cost up to 0.1.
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
