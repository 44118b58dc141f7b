"""What a controller may know before it starts."""

import copy
import inspect
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import DDPCWarning, InputError
from ddpc_gym.limits import jointly_limited, saturate

MAX_WINDOW_VALUES = 4000
# With it, a limit that can be kept gives way by a ten-thousandth of the pull on it.
OUTPUT_LIMIT_WEIGHT = 1e4
# Left out of files and of a task's description while they have these values.
_OMITTED_DEFAULTS: dict[str, Any] = {
    "disturbances": 0,
    "input_level": None,
    "input_price": None,
    "joint_limits": None,
    "scheduled_bands": False,
    "output_limit_weight": OUTPUT_LIMIT_WEIGHT,
}


class Task:
    """Channel counts, windows, limits and default weights. It holds no model.

    The cost over the `future` steps of a plan is

        sum (y - r)' error_weight (y - r) + (u - input_level)' input_weight (u - input_level)
            + du' change_weight du + input_price' u,

    with du_k = u_k - u_{k-1}. A limit is a number or one per channel, and None means no limit.
    A weight is a number, one per channel, or a matrix. Input limits are hard; output limits are
    soft. `replace` gives a changed copy, and `agent.retune` changes the task of a fitted agent.

    Args:
        disturbances: The number of signals that are measured and act on the plant, but cannot be
            chosen. The observation then holds their past and their forecast.
        input_level: By default the agent chooses it: see `operating_point` and `offset_free`.
        joint_limits: Rows [a_1, ..., a_m, b], each a hard limit a u <= b.
        scheduled_bands: The observation ends with the output limits of the next `future` steps.
        output_limit_weight: An output beyond its limit costs this many times as much as a
            tracking error of that size.
    """

    disturbances: int = 0
    input_level: Array | None = None
    input_price: Array | None = None
    joint_limits: Array | None = None
    scheduled_bands: bool = False
    output_limit_weight: float = OUTPUT_LIMIT_WEIGHT
    _locked = False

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
        disturbances: int = 0,
        input_level: ArrayLike | None = None,
        input_price: ArrayLike | None = None,
        joint_limits: ArrayLike | None = None,
        scheduled_bands: bool = False,
        output_limit_weight: float = OUTPUT_LIMIT_WEIGHT,
    ) -> None:
        self.inputs = checks.count("inputs", inputs)
        self.outputs = checks.count("outputs", outputs)
        self.past = checks.count("past", past)
        self.future = checks.count("future", future)
        if disturbances := checks.count("disturbances", disturbances, least=0):
            self.disturbances = disturbances
        values = (self.inputs + disturbances + self.outputs) * (self.past + self.future)
        if values > MAX_WINDOW_VALUES:
            raise InputError(
                f"(inputs + outputs) x (past + future) is {values:,}, above the limit of "
                f"{MAX_WINDOW_VALUES:,}. Shorten the windows or use fewer channels."
            )
        self.input_min, self.input_max = _check_interval("input", input_min, input_max, self.inputs)
        self.output_min, self.output_max = _check_interval(
            "output", output_min, output_max, self.outputs
        )
        rate_max = math.inf if rate_max is None else rate_max
        self.rate_max = checks.per_channel("rate_max", rate_max, self.inputs)
        if (self.rate_max <= 0).any():
            raise InputError(f"rate_max must be above 0, or None; got {self.rate_max.tolist()}.")
        self.error_weight = checks.weight("error_weight", error_weight, self.outputs)
        self.input_weight = checks.weight("input_weight", input_weight, self.inputs)
        self.change_weight = checks.weight("change_weight", change_weight, self.inputs)
        for name, value in (("input_level", input_level), ("input_price", input_price)):
            if value is not None:
                setattr(self, name, checks.per_channel(name, checks.finite(name, value), inputs))
        if checks.flag("scheduled_bands", scheduled_bands):
            self.scheduled_bands = True
        weight = checks.number("output_limit_weight", output_limit_weight, least=1.0, most=1e8)
        if weight != OUTPUT_LIMIT_WEIGHT:
            self.output_limit_weight = weight
        actuators = np.column_stack([self.input_min, self.input_max, self.rate_max]).tolist()
        if joint_limits is not None and np.size(checks.finite("joint_limits", joint_limits)):
            self.joint_limits = _check_joint_limits(joint_limits, actuators)
        self._actuators = actuators
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        """An assignment takes effect, or warns that it cannot."""
        if name not in TASK_SETTINGS or "_actuators" not in vars(self):
            super().__setattr__(name, value)
        elif self._locked:
            warnings.warn(
                f"Assigning {name} does not change a fitted controller. "
                f"Call agent.retune({name}=...) instead.",
                DDPCWarning,
                stacklevel=2,
            )
        else:
            self.__dict__ = vars(self.replace(**{name: value}))

    def locked(self) -> "Task":
        """A copy for a controller that is built on it, and so cannot follow an assignment."""
        task = copy.copy(self)
        task._locked = True
        return task

    @property
    def observation_size(self) -> int:
        """Length of the flat observation: `split`'s parts, then disturbances, then bands."""
        disturbances = (self.past + self.future) * self.disturbances
        return self._tracking_size + disturbances + self._band_size

    @property
    def banded(self) -> NDArray[np.bool_]:
        """Which outputs have limits."""
        return np.isfinite(self.output_min) | np.isfinite(self.output_max) | self.scheduled_bands

    @property
    def _tracking_size(self) -> int:
        return self.past * (self.inputs + self.outputs) + self.future * self.outputs

    @property
    def _band_size(self) -> int:
        return 2 * self.future * self.outputs if self.scheduled_bands else 0

    def observation(
        self,
        u_past: ArrayLike,
        y_past: ArrayLike,
        reference: ArrayLike,
        d: ArrayLike | None = None,
        bands: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Array:
        """The flat observation, from windows of shape (time, channel), oldest first.

        A task with disturbances needs `d`, of past + future rows; one with scheduled bands needs
        `bands`, the lower and the upper limits.
        """
        windows = [
            checks.signal("u_past", u_past, (self.past, self.inputs)),
            checks.signal("y_past", y_past, (self.past, self.outputs)),
            checks.signal("reference", reference, (self.future, self.outputs)),
        ]
        if self.disturbances or d is not None:
            shape = (self.past + self.future, self.disturbances)
            windows.append(checks.signal("d", [] if d is None else d, shape))
        if self.scheduled_bands:
            shape = (self.future, self.outputs)
            sides: Any = bands or ([], [])
            windows += [checks.signal("bands", side, shape) for side in sides]
        return np.concatenate(windows, axis=None)

    def split(self, obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Views (u_past, y_past, reference) of an observation, each of shape (time, channel)."""
        y_start = self.past * self.inputs
        r_start = y_start + self.past * self.outputs
        batch = obs.shape[:-1]
        return (
            obs[..., :y_start].reshape(*batch, self.past, self.inputs),
            obs[..., y_start:r_start].reshape(*batch, self.past, self.outputs),
            obs[..., r_start : self._tracking_size].reshape(*batch, self.future, self.outputs),
        )

    def disturbance(self, obs: NDArray[Any]) -> NDArray[Any]:
        """A view of an observation's disturbances: `past` measured rows, then `future` expected."""
        rows = obs[..., self._tracking_size : self.observation_size - self._band_size]
        return rows.reshape(*obs.shape[:-1], self.past + self.future, self.disturbances)

    def bands(self, obs: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The lower and upper output limits that hold for an observation's `future` steps."""
        shape = (*obs.shape[:-1], self.future, self.outputs)
        if not self.scheduled_bands:
            return np.broadcast_to(self.output_min, shape), np.broadcast_to(self.output_max, shape)
        lower, upper = np.split(obs[..., -self._band_size :], 2, axis=-1)
        return lower.reshape(shape), upper.reshape(shape)

    def limit(self, wanted: list[float], previous: list[float]) -> list[float]:
        """The nearest input that the actuator can apply after `previous`.

        The limits hold in floating point. If `previous` lies so far outside the input limits that
        the rate limit cannot be met too, the input limits win.
        """
        if self.joint_limits is None:
            return saturate(wanted, previous, self._actuators)
        joint, origin = self.joint_limits.tolist(), [0.0] * self.inputs
        applied = jointly_limited(wanted, previous, self._actuators, joint)
        # The constructor has found that this last resort exists.
        return applied or jointly_limited(origin, origin, self._actuators, joint) or origin

    def limit_batch(self, wanted: Array, previous: Array) -> Array:
        """`limit` for arrays of shape (lanes, inputs)."""
        if self.joint_limits is not None or len(wanted) == 1:
            return np.array(list(map(self.limit, wanted.tolist(), previous.tolist())))
        change = wanted - previous
        edge = previous + np.copysign(self.rate_max, change)
        np.nextafter(edge, previous, out=edge, where=np.abs(edge - previous) > self.rate_max)
        within_rate = np.where(np.abs(change) > self.rate_max, edge, wanted)
        return np.minimum(np.maximum(within_rate, self.input_min), self.input_max)

    def stage_cost(self, error: Array, u: Array, change: Array) -> float:
        """Of one step, without what output limits add."""
        effort = u if self.input_level is None else u - self.input_level
        cost = error @ self.error_weight @ error + effort @ self.input_weight @ effort
        cost += change @ self.change_weight @ change
        return float(cost if self.input_price is None else cost + self.input_price @ u)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as numbers and lists."""
        values = {name: np.asarray(getattr(self, name)).tolist() for name in TASK_SETTINGS}
        return {
            name: v
            for name, v in values.items()
            if name not in _OMITTED_DEFAULTS or v != _OMITTED_DEFAULTS[name]
        }

    def replace(self, **changes: Any) -> "Task":
        """A copy with some arguments changed."""
        if changes:
            return Task(**(self.to_dict() | changes))
        task = copy.copy(self)  # which needs no checks
        vars(task).pop("_locked", None)
        return task

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Task({', '.join(f'{name}={value}' for name, value in self.to_dict().items())})"


TASK_SETTINGS = tuple(inspect.signature(Task).parameters)
LAYOUT = ("inputs", "outputs", "past", "future", "disturbances", "scheduled_bands")
LIMITS_AND_WEIGHTS = tuple(name for name in TASK_SETTINGS if name not in LAYOUT)


def _check_joint_limits(value: ArrayLike, actuators: list[list[float]]) -> Array:
    rows, origin = np.atleast_2d(checks.finite("joint_limits", value)), [0.0] * len(actuators)
    if rows.ndim != 2 or rows.shape[1] != len(origin) + 1 or not rows[:, :-1].any(axis=1).all():
        raise InputError(
            f"Each row of joint_limits needs a factor per input ({len(origin)}), not all 0, and "
            "then the bound: u1 + u2 <= 80 is [1, 1, 80]."
        )
    if jointly_limited(origin, origin, actuators, rows.tolist()) is None:
        raise InputError(
            "The limits contradict each other: no input between input_min and input_max meets "
            "all joint_limits. Widen one of them."
        )
    return rows


def _check_interval(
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
