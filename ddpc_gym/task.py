"""The control task: all that a controller is told before it starts, apart from recorded data.

A `Task` states the constrained tracking problem of model predictive control without a model: the
channel counts, the past window and the prediction horizon, the limits, and the weights of a
quadratic cost. From `ObservationLayout` it has the layout of the flat observation that passes from
an environment to an agent. Environments hand it out as `info["task"]`, and agents take it in `fit`.
"""

import copy
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import DDPCWarning, InputError
from ddpc_gym.problem import limits
from ddpc_gym.problem.layout import ObservationLayout
from ddpc_gym.problem.limits import Values, project, saturate
from ddpc_gym.problem.terms import Constraint, Penalty, checked_terms

# A window of past + future samples holds at most this many values over all channels. That is the
# row count of the block Hankel matrix, so it bounds the memory and the time of a fit.
MAX_WINDOW_VALUES = 4000
# By default, violating a soft output limit costs this many times as much as an equal tracking
# error. A set-point beyond a limit then pulls the output past it by about 1e-4 of their distance.
OUTPUT_LIMIT_WEIGHT = 1e4
# These settings are left out of files and of a task's description while they have these values.
_OMITTED_DEFAULTS: dict[str, Any] = {
    "disturbances": 0,
    "input_level": None,
    "input_price": None,
    "joint_limits": None,
    "scheduled_bands": False,
    "output_limit_weight": OUTPUT_LIMIT_WEIGHT,
    "input_values": None,
    "scheduled_prices": False,
    "terms": None,
    "terminal_equality": False,
    "set_point_rate": None,
}
_ACTUATOR = ("input_min", "input_max", "rate_max")


class Task(ObservationLayout):
    """A control problem without a model: channel counts, windows, limits and default weights.

    With outputs y, reference r, inputs u and input changes du_k = u_k - u_{k-1}, the cost over the
    `future` steps of a plan is

        sum (y - r)' error_weight (y - r) + (u - input_level)' input_weight (u - input_level)
            + du' change_weight du + input_price' u + any penalties in `terms`.

    A limit is a number or one per channel, in the plant's units, and None means no limit. A weight
    is a number, one per channel, or a symmetric positive semidefinite matrix. Input limits are
    hard. Output limits, also called bands, are soft: a violation is penalised. `replace` gives a
    changed copy, and `agent.retune` changes the task of a fitted agent.

    Every argument is also an attribute. Limits are then read-only arrays of shape (channels,), with
    infinity for no limit, and weights are read-only matrices of shape (channels, channels).

    Args:
        inputs: The number of manipulated inputs.
        outputs: The number of measured outputs.
        past: The length of the window of past inputs and outputs, in samples.
        future: The prediction horizon, in samples.
        input_min: The lower limit of each input.
        input_max: The upper limit of each input.
        rate_max: The largest change of each input from one sample to the next, above 0.
        output_min: The lower limit of each output.
        output_max: The upper limit of each output.
        error_weight: The weight on the tracking error y - r.
        input_weight: The weight on the inputs' distance from `input_level`.
        change_weight: The weight on the input changes du.
        disturbances: The number of measured disturbances: signals that act on the plant, but cannot
            be chosen. The observation then holds their past and their forecast.
        input_level: The input at which `input_weight` costs nothing; a number or one per input. By
            default the agent chooses it: see its `operating_point` and `offset_free`.
        input_price: A linear cost per unit of input and per sample; a number or one per input.
        joint_limits: Rows [a_1, ..., a_m, b], each a hard limit a' u <= b across the m inputs.
        scheduled_bands: Whether the output limits follow a schedule. The observation then ends with
            the limits of the next `future` steps.
        output_limit_weight: An output beyond its limit costs this many times as much as a tracking
            error of the same magnitude. The range is 1 to 1e8.
        input_values: For each input, a list of the 2 to 64 values that it can take, or None if it
            is continuous: `[[0, 1], None]`. A flat list applies to every input. A discrete input's
            `input_min` and `input_max` become its lowest and highest value within those given.
        scheduled_prices: Whether the inputs' prices follow a schedule. The observation then holds
            those of the next `future` steps, and `input_price` only says how large they usually
            are.
        terms: Further costs and soft limits, as a list of `Penalty` and `Constraint`.
        terminal_equality: Whether a plan must end at rest on its last set-point, or for how many
            of its last steps; see `terminal_steps`. The inputs then equal `input_level`, or stay
            constant without one. If the hard limits forbid that, the plan comes as near as it can.
        set_point_rate: The largest change of each set-point from one sample to the next, above 0.
            A predictive controller turns a larger step into a ramp, and tracks that. With a static
            nonlinearity at the output, the rate counts in the linearised output.

    Raises:
        InputError: If an argument has a wrong shape or value, the limits contradict each other, or
            (inputs + disturbances + outputs) x (past + future) exceeds 4,000.
    """

    disturbances: int = 0
    input_level: Array | None = None
    input_price: Array | None = None
    joint_limits: Array | None = None
    scheduled_bands: bool = False
    output_limit_weight: float = OUTPUT_LIMIT_WEIGHT
    input_values: Values | None = None
    scheduled_prices: bool = False
    terms: tuple[Penalty | Constraint, ...] | None = None
    terminal_equality: bool | int = False
    set_point_rate: Array | None = None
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
        input_values: Any = None,
        scheduled_prices: bool = False,
        terms: Any = None,
        terminal_equality: bool | int = False,
        set_point_rate: ArrayLike | None = None,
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
                f"(inputs + disturbances + outputs) x (past + future) is {values:,}, above "
                f"the limit of {MAX_WINDOW_VALUES:,}. Shorten the windows or use fewer channels."
            )
        self.input_min, self.input_max = limits.checked_interval(
            "input", input_min, input_max, self.inputs
        )
        self.output_min, self.output_max = limits.checked_interval(
            "output", output_min, output_max, self.outputs
        )
        self.rate_max = limits.checked_rate("rate_max", rate_max, self.inputs)
        if set_point_rate is not None:
            ramp = limits.checked_rate("set_point_rate", set_point_rate, self.outputs)
            if np.isfinite(ramp).any():
                self.set_point_rate = ramp
        self.error_weight = checks.weight("error_weight", error_weight, self.outputs)
        self.input_weight = checks.weight("input_weight", input_weight, self.inputs)
        self.change_weight = checks.weight("change_weight", change_weight, self.inputs)
        for name, value in (("input_level", input_level), ("input_price", input_price)):
            if value is not None:
                setattr(self, name, checks.per_channel(name, checks.finite(name, value), inputs))
        if checks.flag("scheduled_bands", scheduled_bands):
            self.scheduled_bands = True
        if checks.flag("scheduled_prices", scheduled_prices):
            self.scheduled_prices = True
        if terms is not None and (terms := checked_terms(terms, self.inputs, self.outputs)):
            self.terms = terms
        if equality := limits.checked_terminal_equality(terminal_equality, self.future):
            self.terminal_equality = equality
        weight = checks.number("output_limit_weight", output_limit_weight, least=1.0, most=1e8)
        if weight != OUTPUT_LIMIT_WEIGHT:
            self.output_limit_weight = weight
        actuators = np.column_stack([self.input_min, self.input_max, self.rate_max]).tolist()
        if input_values is not None and (allowed := limits.checked_values(input_values, actuators)):
            # The limits as given are kept, so that a copy with other values starts from those.
            self.input_values, self._given_limits = allowed, (self.input_min, self.input_max)
            for row, choices in zip(actuators, allowed, strict=True):
                within = limits.allowed_between(choices, *row[:2]) if choices else row[:2]
                row[:2] = within[0], within[-1]
            self.input_min, self.input_max, _ = np.array(actuators).T.copy()
        if joint_limits is not None and np.size(checks.finite("joint_limits", joint_limits)):
            rows = limits.checked_joint_limits(joint_limits, actuators, self.input_values)
            self.joint_limits = rows
        self._actuators = actuators
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes, with read-only arrays so that no edit evades the checks."""
        vars(self).update(state)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        """Validate and apply an assignment to a setting, or warn and ignore it on a locked task."""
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
        """Return a copy on which assigning a setting only warns, with a `DDPCWarning`.

        A fitted controller holds such a copy: its matrices are built from the task, and so cannot
        follow an assignment.
        """
        task = copy.copy(self)
        task._locked = True
        return task

    @property
    def banded(self) -> NDArray[np.bool_]:
        """A boolean mask of shape (outputs,): which outputs have a fixed or a scheduled limit."""
        return np.isfinite(self.output_min) | np.isfinite(self.output_max) | self.scheduled_bands

    @property
    def discrete(self) -> NDArray[np.bool_]:
        """A boolean mask of shape (inputs,): which inputs can take only their `input_values`."""
        return np.array([bool(values) for values in self.input_values or [None] * self.inputs])

    @property
    def terminal_steps(self) -> int:
        """The number of steps for which the terminal equality holds, or 0 without one.

        `terminal_equality=True` takes `past` steps, which fix the plant's state, if the horizon is
        at least twice as long. Otherwise it takes a quarter of the horizon.
        """
        if self.terminal_equality is not True:
            return int(self.terminal_equality)
        return self.past if self.future >= 2 * self.past else max(self.future // 4, 1)

    @property
    def penalties(self) -> list[Penalty]:
        """The quadratic terms of the cost: those of the three weights, then any in `terms`."""
        each_input = np.eye(self.inputs)
        return [
            Penalty(self.error_weight, error=np.eye(self.outputs)),
            Penalty(self.input_weight, effort=each_input),
            Penalty(self.change_weight, du=each_input),
            *(term for term in self.terms or () if isinstance(term, Penalty)),
        ]

    def limit(
        self, wanted: list[float], previous: list[float], moved: Mapping[str, Array] | None = None
    ) -> list[float]:
        """Saturate an input at the magnitude, rate and joint limits, as the actuator does.

        The limits hold in floating point. If `previous` lies so far outside the input limits that
        the rate limit cannot be met too, the input limits win. Joint limits are met by alternating
        projections, which give a nearby input, though not always the nearest. A discrete input
        takes the nearest of its values that meets the limits.

        Args:
            wanted: The requested input, as a list with one value per input.
            previous: The input applied at the sample before, in the same form.
            moved: Limits that replace the task's, under the names "input_min", "input_max",
                "rate_max" and "joint_max" (the joint limits' bounds). Each has shape (time,
                channel), and its first row counts.

        Returns:
            The input that is applied, as a list. It is `previous` if no input meets `moved`.
        """
        if not moved and self.joint_limits is None and self.input_values is None:
            return saturate(wanted, previous, self._actuators)
        actuators, origin = self._actuators, [0.0] * self.inputs
        joint = [] if self.joint_limits is None else self.joint_limits.tolist()
        if moved:
            now = (moved[name][0] if name in moved else vars(self)[name] for name in _ACTUATOR)
            actuators = np.array([*now]).T.tolist()
            if "joint_max" in moved:
                joint = np.column_stack([np.array(joint)[:, :-1], moved["joint_max"][0]]).tolist()
        # The constructor has checked that the projection of the origin exists for its own limits.
        return (
            project(wanted, previous, actuators, joint, self.input_values)
            or project(origin, origin, actuators, joint, self.input_values)
            or previous
        )

    def limit_batch(self, wanted: Array, previous: Array) -> Array:
        """Apply `limit` to each row of a batch.

        Args:
            wanted: The requested inputs, of shape (batch, inputs).
            previous: The inputs applied at the sample before, of the same shape.

        Returns:
            The inputs that are applied, of shape (batch, inputs).
        """
        if self.joint_limits is not None or self.input_values or len(wanted) == 1:
            return np.array(list(map(self.limit, wanted.tolist(), previous.tolist())))
        change = wanted - previous
        edge = previous + np.copysign(self.rate_max, change)
        # Round-off may put the sum just beyond the rate limit.
        np.nextafter(edge, previous, out=edge, where=np.abs(edge - previous) > self.rate_max)
        within_rate = np.where(np.abs(change) > self.rate_max, edge, wanted)
        return np.minimum(np.maximum(within_rate, self.input_min), self.input_max)

    def stage_cost(
        self,
        error: Array,
        u: Array,
        change: Array,
        y: Array | None = None,
        dy: Array | None = None,
        prices: Array | None = None,
    ) -> Any:
        """Return the cost of one step, without the penalty on violated soft limits.

        The arguments may have leading axes, such as time. The result then has those axes.

        Args:
            error: The tracking error y - r, of shape (outputs,).
            u: The input, of shape (inputs,). It counts from `input_level`, or from 0 without one.
            change: The input's change from the sample before, of shape (inputs,).
            y: The output, if a penalty in `terms` needs it.
            dy: The output's change from the sample before, likewise.
            prices: The inputs' prices, in place of `input_price`.

        Raises:
            InputError: If a penalty needs a signal that is not given.
        """
        effort = u if self.input_level is None else u - self.input_level
        signals: Any = {"error": error, "u": u, "du": change, "effort": effort, "y": y, "dy": dy}
        penalties, prices = self.penalties, self.input_price if prices is None else prices
        if any(signals[name] is None for penalty in penalties for name in penalty.factors):
            raise InputError("A penalty in the task's terms needs the outputs; give y and dy.")
        cost: Any = sum(penalty._costs(signals) for penalty in penalties)
        cost = cost if prices is None else cost + (prices * u).sum(axis=-1)
        return cost if cost.ndim else float(cost)

    def to_dict(self) -> dict[str, Any]:
        """Return the constructor's arguments as numbers and lists, so that `Task(**d)` is a copy.

        `disturbances` and the arguments after it are left out while they have their defaults.
        """
        values = {name: getattr(self, name) for name in TASK_SETTINGS}
        if self.input_values:
            values["input_min"], values["input_max"] = self._given_limits
            values["input_values"] = [allowed and list(allowed) for allowed in self.input_values]
        if self.terms:
            values["terms"] = [term.to_dict() for term in self.terms]
        values = {
            name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in values.items()
        }
        return {
            name: v
            for name, v in values.items()
            if name not in _OMITTED_DEFAULTS or v != _OMITTED_DEFAULTS[name]
        }

    def replace(self, **changes: Any) -> "Task":
        """Return an unlocked copy with some settings changed.

        Args:
            **changes: New values for any of the constructor's arguments.

        Raises:
            InputError: If the changed task is invalid.
        """
        if changes:
            return Task(**(self.to_dict() | changes))
        # An unchanged copy needs no validation.
        task = copy.copy(self)
        vars(task).pop("_locked", None)
        return task

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Task) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"Task({', '.join(f'{name}={value}' for name, value in self.to_dict().items())})"


# The settings in `LAYOUT` fix the shape of the observation, and so of a fitted model. All others,
# `LIMITS_AND_WEIGHTS`, can be retuned without fitting again.
TASK_SETTINGS = tuple(inspect.signature(Task).parameters)
LAYOUT: tuple[str, ...] = ("inputs", "outputs", "past", "future", "disturbances")
LAYOUT += ("scheduled_bands", "scheduled_prices")
LIMITS_AND_WEIGHTS = tuple(name for name in TASK_SETTINGS if name not in LAYOUT)
