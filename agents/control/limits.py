"""The constraints of MPC: their values over a plan, and their rows in a quadratic program (QP).

At each step of a plan, the inputs u, their changes du and the outputs y must meet

    |du| <= rate_max,  input_min <= u <= input_max,  a u <= b,  output_min <= y <= output_max

where each joint limit a u <= b couples several inputs. Output limits are soft, and the others are
hard. `Limits` holds the bounds, which may change at run time. `LimitRows` scales and stacks the
matching constraint rows, for both the linear and the nonlinear controller.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from agents.control.signals import hold_last_row
from agents.linalg import stacked
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.limits import saturate_jointly
from ddpc_gym.numerics import NO_LIMIT, ROUND_OFF


@dataclass(frozen=True)
class Limits:
    """The bounds at each step of a plan, each in shape (steps, channel) and the plant's units.

    `joint_max` holds the b of each joint limit a u <= b.
    """

    input_min: Array
    input_max: Array
    rate_max: Array
    output_min: Array
    output_max: Array
    joint_max: Array

    @classmethod
    def of(cls, task: Task, steps: int, stretches: int = 0) -> "Limits":
        """Repeat the task's limits for `steps` steps.

        Output limits get `stretches` further rows. Each bounds the mean output over one interval
        after the plan's end, as the terminal cost predicts it.
        """
        joint_max = np.zeros(0) if task.joint_limits is None else task.joint_limits[:, -1]
        rows = [*(getattr(task, item.name) for item in fields(cls)[:-1]), joint_max]
        counts = [steps + stretches * item.name.startswith("output") for item in fields(cls)]
        return cls(*(np.tile(row, (n, 1)) for row, n in zip(rows, counts, strict=True)))

    def moved(self, **rows: Array) -> "Limits":
        """Return a copy with the named fields replaced. The last of the given rows is held."""
        steps, own = len(self.rate_max), vars(self)
        return replace(
            self, **{name: hold_last_row(v[:steps], len(own[name])) for name, v in rows.items()}
        )

    def reachable_from(self, previous: list[float], joint: list[list[float]]) -> "Limits":
        """Relax the rate limit where the other limits cannot be met from the `previous` input.

        The rate is widened just enough for the input sequence that moves as late and as little as
        the limits allow. `joint` has a row [a, b] for each joint limit. The result is this same
        object if `previous` meets all limits, or if there is no rate limit.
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
            path.append(saturate_jointly(wanted, path[-1], actuators, joint) or wanted)
        return replace(  # with a margin, so that round-off cannot leave the QP infeasible
            self, rate_max=np.maximum(rate, np.abs(np.diff(path, axis=0)) * (1 + ROUND_OFF))
        )


class LimitRows:
    """Builds the constraint rows of a QP, each divided by the scale of its signal.

    Signals are linear functions of the QP's variables, in shape (steps, channel, columns).

    Args:
        task: Decides which channels have limits.
        scaling: The scales of the signals in the fitted data.
        movable: The kinds of limit, "input" or "output", that get rows even where the task has
            none, so that they can be set at run time.

    Attributes:
        scales: The scale of each channel, under the keys "rate", "input", "joint" and "output".
        limited: A mask of the channels that have rows, under the same keys.
    """

    def __init__(
        self, task: Task, scaling: SignalScaling, movable: frozenset[str] = frozenset()
    ) -> None:
        u_scale, no_rows = scaling.u_scale[: task.inputs], np.zeros((0, task.inputs))
        self._joint = no_rows if task.joint_limits is None else task.joint_limits[:, :-1]
        self.scales = {
            "rate": u_scale,
            "input": u_scale,
            "joint": np.abs(self._joint) @ u_scale,
            "output": scaling.y_scale,
        }
        self.limited = {
            name: np.isfinite(lower[0]) | np.isfinite(upper[0]) | (name in movable)
            for name, (lower, upper) in _bound_pairs(Limits.of(task, 1)).items()
        }
        self._used = [name for name, channels in self.limited.items() if channels.any()]

    def hard(self, u: Array, before: Array) -> Array:
        """Return the rows of the rate, input and joint limits. `before` is the step before `u`."""
        rows: list[Array] = [np.zeros((0, u.shape[-1]))]
        if "rate" in self._used:
            rows.append(self._scaled("rate", np.diff(np.concatenate([before, u]), axis=0)))
        if "input" in self._used:
            rows.append(self._scaled("input", u))
        if "joint" in self._used:
            rows.append(self._scaled("joint", self._joint @ u))
        return np.concatenate(rows)

    def soft(self, y: Array) -> Array:
        """Return the rows of the output limits, without their slack."""
        return self._scaled("output", y)

    def bounds(self, limits: Limits) -> tuple[Array, Array]:
        """Return the scaled lower and upper bounds of the hard rows and then the soft rows."""
        sides = [
            (np.stack(pair) / self.scales[name])[..., self.limited[name]].reshape(2, -1)
            for name, pair in _bound_pairs(limits).items()
        ]
        lower, upper = np.hstack(sides).clip(-NO_LIMIT, NO_LIMIT)
        return lower, upper

    def _scaled(self, name: str, rows: Array) -> Array:
        channels = self.limited[name]
        return stacked(rows[:, channels] / self.scales[name][channels, None])


def _bound_pairs(limits: Limits) -> dict[str, tuple[Array, Array]]:
    return {
        "rate": (-limits.rate_max, limits.rate_max),
        "input": (limits.input_min, limits.input_max),
        "joint": (np.full_like(limits.joint_max, -np.inf), limits.joint_max),
        "output": (limits.output_min, limits.output_max),
    }
