"""Actuator saturation: the projection of a requested input onto the hard input limits.

The environments apply it to every action, through `Task.limit`, and the controllers to every input
that they return. With u_prev the previous input, the limits are

    low <= u <= high,    |u - u_prev| <= rate,    a' u <= b for each joint limit (a, b).

Magnitude and rate limits are met by clipping each channel. Joint limits are met by the method of
alternating projections, which finds a feasible input nearby, though not always the nearest.

Plain lists are used because they are several times faster than arrays of a few values.
"""

import math
from collections.abc import Sequence

Rows = Sequence[Sequence[float]]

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


def saturate_jointly(
    wanted: list[float], previous: list[float], actuators: Rows, joint: Rows
) -> list[float] | None:
    """Saturate `wanted`, and then project it onto a' u <= b for each row [a, b] of `joint`.

    `actuators` has one row [low, high, rate] per input. The rate limits are dropped if they
    conflict with the joint limits. The result is None if no input that meets the other limits is
    found.
    """
    start = saturate(wanted, previous, actuators)
    if not joint:
        return start
    lows, highs = (
        saturate([end] * len(wanted), previous, actuators) for end in (-math.inf, math.inf)
    )
    input_lows, input_highs, _ = zip(*actuators, strict=True)
    return _project(start, lows, highs, joint) or _project(start, input_lows, input_highs, joint)


def _project(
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
