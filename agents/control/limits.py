"""Limits over the steps of a plan."""

from dataclasses import dataclass, fields, replace

import numpy as np

from agents.control.signals import held
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.limits import jointly_limited

# A rate that has to yield does so by this much more, so that round-off leaves a way through.
LEEWAY = 1e-9


@dataclass(frozen=True)
class Limits:
    """Each in shape (steps, channel), in the plant's units. `joint_max` is b of each a u <= b."""

    input_min: Array
    input_max: Array
    rate_max: Array
    output_min: Array
    output_max: Array
    joint_max: Array

    @classmethod
    def of(cls, task: Task, steps: int, stretches: int = 0) -> "Limits":
        """Output limits have a further row for each of the `stretches` after the steps."""
        joint_max = np.zeros(0) if task.joint_limits is None else task.joint_limits[:, -1]
        rows = [*(getattr(task, item.name) for item in fields(cls)[:-1]), joint_max]
        counts = [steps + stretches * item.name.startswith("output") for item in fields(cls)]
        return cls(*(np.tile(row, (n, 1)) for row, n in zip(rows, counts, strict=True)))

    def moved(self, **rows: Array) -> "Limits":
        """With some replaced by other rows, of which the last is held."""
        steps, own = len(self.rate_max), vars(self)
        return replace(self, **{name: held(v[:steps], len(own[name])) for name, v in rows.items()})

    def reachable_from(self, previous: list[float], joint: list[list[float]]) -> "Limits":
        """The limits with the rate widened where the others cannot be met without that.

        It follows the path that moves as late and as little as the limits allow.
        """
        low, high, rate = self.input_min, self.input_max, self.rate_max
        outside = ((previous < low) | (previous > high)).any()
        if not (outside or any(np.dot(row[:-1], previous) > row[-1] for row in joint)):
            return self
        if not np.isfinite(rate).any():
            return self
        early_low, early_high = low.copy(), high.copy()
        for k in reversed(range(len(low) - 1)):
            early_low[k] = (early_low[k + 1] - rate[k + 1]).clip(low[k], high[k])
            early_high[k] = (early_high[k + 1] + rate[k + 1]).clip(low[k], high[k])
        path = [previous]
        for k, actuators in enumerate(np.stack([low, high, rate], axis=-1).tolist()):
            wanted = np.clip(path[-1], early_low[k], early_high[k]).tolist()
            path.append(jointly_limited(wanted, path[-1], actuators, joint) or wanted)
        return replace(
            self, rate_max=np.maximum(rate, np.abs(np.diff(path, axis=0)) * (1 + LEEWAY))
        )
