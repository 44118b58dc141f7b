"""The hard input limits: their validation, and the projection of a requested input onto them.

The environments apply this saturation to every action, and the controllers to every input that they
return, both through `Task.limit`. With u_prev the previous input, the limits are

    low <= u <= high,    |u - u_prev| <= rate,    a' u <= b for each joint limit (a, b),

and a discrete input must take one of its allowed values. Magnitude and rate limits are met by
clipping each channel. Joint limits are met by the method of alternating projections, which finds a
feasible input nearby, though not always the nearest.

Plain lists are used because they are several times faster than arrays of a few values.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError
from ddpc_gym.numerics import ROUND_OFF

Rows = Sequence[Sequence[float]]
# The allowed values of each input in increasing order, or None for a continuous input.
Values = tuple[tuple[float, ...] | None, ...]

# A discrete input has at most this many values. An actuator with more is as good as continuous.
MAX_VALUES = 64
# Up to this many combinations of discrete values are few enough to try them all at every step.
MAX_COMBINATIONS = 4096
# Alternating projections stop after this many passes over the joint limits, so that contradictory
# limits end the search. A single limit needs one pass, unless an input saturates on the way.
JOINT_PASSES = 200
# A projection aims this far inside a joint limit, relative to the magnitude of its terms, so that
# the limit holds in floating point. Limits with no interior, such as an equality, hold to within a
# thousand times this margin.
JOINT_MARGIN = 1e-14


def saturate(wanted: list[float], previous: list[float], actuators: Rows) -> list[float]:
    """Clip `wanted` to each actuator's rate limit, and then to its magnitude limits.

    `actuators` has one row [low, high, rate] per input. If `previous` lies so far outside [low,
    high] that the two conflict, the rate limit is the one that is broken.
    """
    applied = []
    for channel, (low, high, rate) in enumerate(actuators):
        u, last = wanted[channel], previous[channel]
        if abs(u - last) > rate:
            u = last + math.copysign(rate, u - last)
            if abs(u - last) > rate:
                # Round-off has put the sum just beyond the rate limit.
                u = math.nextafter(u, last)
        applied.append(low if u < low else high if u > high else u)
    return applied


def project(
    wanted: list[float], previous: list[float], actuators: Rows, joint: Rows, values: Values | None
) -> list[float] | None:
    """Return an input near `wanted` that meets all hard limits, or None if none is found.

    `actuators` has one row [low, high, rate] per input, `joint` a row [a, b] per joint limit, and
    `values` the allowed values, if any input is discrete. The rate limits are dropped if they
    conflict with the others. Discrete inputs take the nearest values for which the continuous ones
    can meet the joint limits.
    """
    start = saturate(wanted, previous, actuators)
    if not (joint or values):
        return start
    lows, highs = (
        saturate([end] * len(wanted), previous, actuators) for end in (-math.inf, math.inf)
    )
    input_lows, input_highs, _ = zip(*actuators, strict=True)
    for low, high in ((lows, highs), (input_lows, input_highs)):
        choices = _discrete_choices(start, low, high, values) if values else [(start, low, high)]
        for u, fixed_low, fixed_high in choices:
            if found := _project_jointly(u, fixed_low, fixed_high, joint):
                return found
    return None


def allowed_between(values: Sequence[float], low: float, high: float) -> list[float]:
    """Return those of an input's values that lie in [low, high], to within round-off."""
    margin = ROUND_OFF * (values[-1] - values[0])
    return [value for value in values if low - margin <= value <= high + margin]


def _discrete_choices(
    u: list[float], lows: Sequence[float], highs: Sequence[float], values: Values
) -> Iterator[tuple[Any, ...]]:
    """Yield (u, lows, highs) with the discrete inputs fixed at allowed values, nearest first."""
    options = []
    for wanted, low, high, allowed in zip(u, lows, highs, values, strict=True):
        if allowed is None:
            options.append([(0.0, wanted, low, high)])
        else:
            span, within = allowed[-1] - allowed[0], allowed_between(allowed, low, high)
            options.append(sorted((abs(v - wanted) / span, v, v, v) for v in within))

    def without_distances(choice: Sequence[tuple[float, ...]]) -> tuple[Any, ...]:
        return tuple(map(list, zip(*choice, strict=True)))[1:]

    if all(options):  # only a joint limit can rule out the nearest, so the rest are rarely needed
        yield without_distances([option[0] for option in options])
        choices = sorted(itertools.product(*options), key=lambda c: sum(o[0] ** 2 for o in c))
        yield from map(without_distances, choices)


def _project_jointly(
    u: list[float], lows: Sequence[float], highs: Sequence[float], joint: Rows
) -> list[float] | None:
    """Project `u` onto each violated half-space in turn, within the box [lows, highs].

    A projection moves only the inputs that are not saturated in its direction. The result is None
    if the passes do not converge.
    """
    for _ in range(JOINT_PASSES):
        worst = 0.0
        for *weights, bound in joint:
            terms = [a * value for a, value in zip(weights, u, strict=True)]
            excess, magnitude = sum(terms) - bound, sum(map(abs, terms)) + abs(bound)
            if excess <= 0:
                continue
            worst = max(worst, excess / magnitude)
            free = [
                a if (value > low if a > 0 else value < high) else 0.0
                for a, value, low, high in zip(weights, u, lows, highs, strict=True)
            ]
            step = (excess + JOINT_MARGIN * magnitude) / (sum(a * a for a in free) or math.inf)
            u = [
                min(max(value - step * a, low), high)
                for a, value, low, high in zip(free, u, lows, highs, strict=True)
            ]
        if not worst:
            break
    return u if worst < 1000 * JOINT_MARGIN else None


def checked_rate(name: str, rate: ArrayLike | None, channels: int) -> Array:
    """Return a rate limit for each channel, which is infinite for None."""
    rates = checks.per_channel(name, math.inf if rate is None else rate, channels)
    if (rates <= 0).any():
        raise InputError(f"{name} must be above 0, or None; got {rates.tolist()}.")
    return rates


def checked_interval(
    name: str, lower: ArrayLike | None, upper: ArrayLike | None, channels: int
) -> tuple[Array, Array]:
    """Return lower and upper limits of shape (channels,), with infinity in place of None."""
    low = checks.per_channel(f"{name}_min", -math.inf if lower is None else lower, channels)
    high = checks.per_channel(f"{name}_max", math.inf if upper is None else upper, channels)
    if (low >= high).any():
        raise InputError(
            f"The limits contradict each other: {name}_min {low.tolist()} must lie below "
            f"{name}_max {high.tolist()} on every channel."
        )
    return low, high


def checked_values(given: Any, actuators: Rows) -> Values | None:
    """Return each input's allowed values in increasing order, or None if all are continuous.

    A flat list of numbers applies to every input. An empty list, which TOML can hold, counts as
    None. Within its row [low, high, rate] of `actuators`, an input must have a choice.
    """
    listed = (
        list(given) if isinstance(given, list | tuple | range | set) or np.ndim(given) else [given]
    )
    if all(isinstance(value, Real) for value in listed):
        listed = [listed] * len(actuators)
    listed = [() if v is None else list(v) if isinstance(v, set) else v for v in listed]
    arrays = [checks.finite("input_values", v) for v in listed]
    if len(arrays) != len(actuators) or any(array.ndim != 1 for array in arrays):
        raise InputError(
            f"input_values needs an entry for each of the {len(actuators)} inputs: a list of its "
            "allowed values, or None if it is continuous, as in [[0, 1], None]."
        )
    values = tuple(tuple(np.unique(array).tolist()) or None for array in arrays)
    for channel, (allowed, (low, high, rate)) in enumerate(zip(values, actuators, strict=True)):
        if allowed is None:
            continue
        within = allowed_between(allowed, low, high)
        if len(within) < 2 or len(allowed) > MAX_VALUES:
            raise InputError(
                f"Input {channel + 1} has {len(within)} different input_values between input_min "
                f"and input_max; it needs 2 to {MAX_VALUES}. With more, leave it continuous."
            )
        if (gap := np.diff(within).max()) > rate * (1 + ROUND_OFF):
            raise InputError(
                f"Input {channel + 1} could never switch: its input_values are {gap:g} apart, and "
                f"its rate_max is {rate:g}. Raise that, or leave it out."
            )
    return values if any(values) else None


def checked_joint_limits(given: ArrayLike, actuators: Rows, values: Values | None) -> Array:
    """Return the joint limits as rows [a, b], after checking their shape and feasibility."""
    rows, origin = np.atleast_2d(checks.finite("joint_limits", given)), [0.0] * len(actuators)
    if rows.ndim != 2 or rows.shape[1] != len(origin) + 1 or not rows[:, :-1].any(axis=1).all():
        raise InputError(
            f"Each row of joint_limits needs a factor per input ({len(origin)}), not all 0, and "
            "then the bound: u1 + u2 <= 80 is [1, 1, 80]."
        )
    if (count := math.prod(len(v) for v in values or () if v)) > MAX_COMBINATIONS:
        raise InputError(
            f"The input_values have {count:,} combinations, and joint_limits allow at most "
            f"{MAX_COMBINATIONS:,}. Give fewer values, or leave an input continuous."
        )
    if project(origin, origin, actuators, rows.tolist(), values) is None:
        raise InputError(
            "The limits contradict each other: no input between input_min and input_max meets "
            "all joint_limits. Widen one of them."
        )
    return rows


def checked_terminal_equality(given: Any, future: int) -> bool | int:
    """Validate a task's `terminal_equality`: a boolean, or a number of steps within the horizon."""
    if isinstance(given, bool | np.bool_):
        return bool(given)
    try:
        return checks.count("terminal_equality", given, least=0, most=future - 1)
    except InputError:
        raise InputError(
            "terminal_equality must be True, False, or a number of steps below future = "
            f"{future}; got {given!r}."
        ) from None
