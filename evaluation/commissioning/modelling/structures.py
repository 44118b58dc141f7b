"""The candidates for one output's equation, among which the evidence then decides."""

import math
from dataclasses import replace

import numpy as np

from agents.identification.coordinates import Coordinates
from agents.identification.evidence import Candidate
from agents.identification.model_average import Search
from agents.identification.structures import Family
from agents.linalg import triangle
from ddpc_gym.checks import Array

_SHORT_DATA = 1500
_KNOTS = (4, 6, 9, 13, 19, 28)


def candidates_for(
    search: Search, coordinates: Coordinates, output: int, thorough: bool
) -> list[Candidate]:
    task = coordinates.task
    prompt = search.families(output, [0] * task.inputs)
    delays = _delays(search, prompt[-1])
    origin = _origin(search, coordinates, replace(prompt[0], delays=delays))
    # One lag earlier, for the part of a dead time that is no whole number of steps.
    shifts = dict.fromkeys(
        [tuple(delays), tuple(max(d - 1, 0) for d in delays), (0,) * len(delays)]
    )
    spans = {search.past, max(search.past // 3, 1)}
    orders = search.orders if thorough else search.orders[:4]
    # Where noise models take long to fit, there is data enough to see early which is best.
    patience, candidates = 4 if search.samples * task.outputs <= _SHORT_DATA else 2, []
    for shift in shifts:
        for family in (replace(f, origin=origin) for f in search.families(output, shift)):
            structures = [family.dense(order) for order in orders]
            structures += [family.stretched(k, span) for span in spans for k in _KNOTS if k < span]
            if thorough and not any(shift):
                structures += search.slow_input_structures(family)
            candidates += [search.arx(s) for s in structures if len(s.terms) < search.samples / 2]
            if thorough and (shift == tuple(delays) or (not any(shift) and search.past <= 40)):
                candidates += search.armax(family, orders, patience)
    return candidates or [search.arx(prompt[-1].dense(1))]


def _origin(search: Search, coordinates: Coordinates, family: Family) -> Array | None:
    """The plant's zeros, if the signals seem to be deviations from rest already.

    A needless constant would hide the slowest part of what the inputs do.
    """
    if (np.abs(coordinates.u_centre) > coordinates.u_scale).any():
        return None
    origin, knots = coordinates.sample_map()[:, -1].copy(), min(_KNOTS[2], search.past)
    origin[search.layout.one] = 0.0
    with_constant, without = (
        search.arx(f.stretched(knots, search.past))
        for f in (family, replace(family, origin=origin))
    )
    return origin if without.deviance < with_constant.deviance else None


def _delays(search: Search, family: Family) -> list[int]:
    """Each input's delay in turn, as the one with which a small model fits best."""
    delays, longest = list(family.delays), 3 * search.past // 4

    def misfit(channel: int, delay: int) -> float:
        shifted = replace(family, delays=[*delays[:channel], delay, *delays[channel + 1 :]])
        terms = shifted.stretched(_KNOTS[1], search.past).terms
        residual = triangle(search.factor @ terms.T)[-1, -1]
        return search.samples * math.log(residual**2) + len(terms) * math.log(search.samples)

    for channel in [*range(len(delays))] * min(len(delays), 2):
        step = max(longest // 16, 1)
        best = min(range(0, longest + 1, step), key=lambda d: misfit(channel, d))
        while step > 1:
            step = (step + 1) // 2
            nearby = [d for d in (best, best - step, best + step) if 0 <= d <= longest]
            best = min(nearby, key=lambda d: misfit(channel, d))
        delays[channel] = best
    return delays
