"""The nearest input that an actuator can apply.

Plain lists are used because they are several times faster than arrays of a few values.
"""

import math
from collections.abc import Sequence

Rows = Sequence[Sequence[float]]

# Rounds of projection onto the joint limits in turn. One is enough for a single limit.
JOINT_PASSES = 200
# A joint limit is aimed at from this far inside, relative to its terms, so that it holds in
# floating point. Limits that leave no inside, such as an equality, hold to a thousand times this.
JOINT_MARGIN = 1e-14


def saturate(wanted: list[float], previous: list[float], actuators: Rows) -> list[float]:
    """`wanted` within each actuator's [low, high, rate]. Where they conflict, the rate yields."""
    applied = []
    for channel, (low, high, rate) in enumerate(actuators):
        u, last = wanted[channel], previous[channel]
        if abs(u - last) > rate:
            u = last + math.copysign(rate, u - last)
            if abs(u - last) > rate:
                u = math.nextafter(u, last)
        applied.append(low if u < low else high if u > high else u)
    return applied


def jointly_limited(
    wanted: list[float], previous: list[float], actuators: Rows, joint: Rows
) -> list[float] | None:
    """`limited`, and a u <= b for each row [a, b] of `joint`. None if no input meets them all."""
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
    """Alternating projections, each moving only the inputs that still have room."""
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
