"""What a controller may know before it starts."""

import inspect
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError

MAX_WINDOW_VALUES = 4000


class Task:
    """Channel counts, windows, limits and default weights. It holds no model.

    The cost over the `future` steps of a plan is

        sum (y - r)' error_weight (y - r) + u' input_weight u + du' change_weight du,

    with du_k = u_k - u_{k-1}. A limit is a number or one per channel, and None means no limit.
    A weight is a number, one per channel, or a matrix. Input limits are hard; output limits are
    soft. A task is not changed in place: `replace` gives a new one.
    """

    def __init__(
        self,
        inputs: int = 1,
        outputs: int = 1,
        past: int = 20,
        future: int = 20,
        *,
        input_min: ArrayLike | None = None,
        input_max: ArrayLike | None = None,
        rate_max: ArrayLike | None = None,
        output_min: ArrayLike | None = None,
        output_max: ArrayLike | None = None,
        error_weight: ArrayLike = 1.0,
        input_weight: ArrayLike = 0.0,
        change_weight: ArrayLike = 0.1,
    ) -> None:
        self.inputs = checks.count("inputs", inputs)
        self.outputs = checks.count("outputs", outputs)
        self.past = checks.count("past", past)
        self.future = checks.count("future", future)
        values = (self.inputs + self.outputs) * (self.past + self.future)
        if values > MAX_WINDOW_VALUES:
            raise InputError(
                f"(inputs + outputs) x (past + future) is {values:,}, above the limit of "
                f"{MAX_WINDOW_VALUES:,}. Shorten the windows or use fewer channels."
            )
        self.input_min, self.input_max = _interval("input", input_min, input_max, self.inputs)
        self.output_min, self.output_max = _interval("output", output_min, output_max, self.outputs)
        rate_max = math.inf if rate_max is None else rate_max
        self.rate_max = checks.per_channel("rate_max", rate_max, self.inputs)
        if (self.rate_max <= 0).any():
            raise InputError(f"rate_max must be above 0, or None; got {self.rate_max.tolist()}.")
        self.error_weight = checks.weight("error_weight", error_weight, self.outputs)
        self.input_weight = checks.weight("input_weight", input_weight, self.inputs)
        self.change_weight = checks.weight("change_weight", change_weight, self.inputs)
        self._actuators = np.column_stack([self.input_min, self.input_max, self.rate_max]).tolist()
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def observation_size(self) -> int:
        """Length of the flat observation [past inputs, past outputs, future reference]."""
        return self.past * (self.inputs + self.outputs) + self.future * self.outputs

    def observation(self, u_past: ArrayLike, y_past: ArrayLike, reference: ArrayLike) -> Array:
        """The flat observation, from windows of shape (time, channel), oldest first."""
        windows = [
            checks.signal("u_past", u_past, (self.past, self.inputs)),
            checks.signal("y_past", y_past, (self.past, self.outputs)),
            checks.signal("reference", reference, (self.future, self.outputs)),
        ]
        return np.concatenate(windows, axis=None)

    def split(self, obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Views (u_past, y_past, reference) of an observation, each of shape (time, channel)."""
        y_start = self.past * self.inputs
        r_start = y_start + self.past * self.outputs
        lanes = obs.shape[:-1]
        return (
            obs[..., :y_start].reshape(*lanes, self.past, self.inputs),
            obs[..., y_start:r_start].reshape(*lanes, self.past, self.outputs),
            obs[..., r_start:].reshape(*lanes, self.future, self.outputs),
        )

    def limit(self, wanted: list[float], previous: list[float]) -> list[float]:
        """The nearest input that the actuator can apply after `previous`.

        The limits hold in floating point. If `previous` lies so far outside the input limits that
        the rate limit cannot be met too, the input limits win. Plain lists are used because they
        are several times faster than arrays of a few values.
        """
        applied = []
        for channel, (low, high, rate) in enumerate(self._actuators):
            u, last = wanted[channel], previous[channel]
            if abs(u - last) > rate:
                u = last + math.copysign(rate, u - last)
                if abs(u - last) > rate:
                    u = math.nextafter(u, last)
            applied.append(low if u < low else high if u > high else u)
        return applied

    def limit_batch(self, wanted: Array, previous: Array) -> Array:
        """`limit` for arrays of shape (lanes, inputs)."""
        change = wanted - previous
        edge = previous + np.copysign(self.rate_max, change)
        np.nextafter(edge, previous, out=edge, where=np.abs(edge - previous) > self.rate_max)
        within_rate = np.where(np.abs(change) > self.rate_max, edge, wanted)
        return np.minimum(np.maximum(within_rate, self.input_min), self.input_max)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as numbers and lists."""
        return {name: np.asarray(getattr(self, name)).tolist() for name in TASK_SETTINGS}

    def replace(self, **changes: Any) -> "Task":
        """A copy with some arguments changed."""
        return Task(**(self.to_dict() | changes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Task({', '.join(f'{name}={value}' for name, value in self.to_dict().items())})"


TASK_SETTINGS = tuple(inspect.signature(Task).parameters)


def _interval(
    name: str, lower: ArrayLike | None, upper: ArrayLike | None, channels: int
) -> tuple[Array, Array]:
    low = checks.per_channel(f"{name}_min", -math.inf if lower is None else lower, channels)
    high = checks.per_channel(f"{name}_max", math.inf if upper is None else upper, channels)
    if (low >= high).any():
        raise InputError(
            f"The limits contradict each other: {name}_min {low.tolist()} must lie below "
            f"{name}_max {high.tolist()} on every channel."
        )
    return low, high
