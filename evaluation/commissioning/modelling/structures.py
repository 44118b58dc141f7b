"""The candidates for one output's equation, among which the evidence then decides:

    A(q) y_k = B(q) w_{k - delay} + constant + C(q) e_k

of every order; with C = 1 (ARX) and without (ARMAX); with no delay and with the one that fits best.
"""

import math
from dataclasses import replace

import numpy as np

from agents.identification.coordinates import Coordinates
from agents.identification.evidence import Candidate
from agents.identification.model_average import Search
from agents.identification.structures import Family
from agents.linalg import triangle
from ddpc_gym.checks import Array

# Lags of the small model that decides on the delays and the constant: enough to average out noise,
# and too few to stand in for a delay.
_TRIAL_ORDER = 6
# ARMAX orders beyond the best one that are tried. They take most of the time.
_PATIENCE = 2


def candidates_for(
    search: Search, scales: Coordinates, output: int, thorough: bool
) -> list[Candidate]:
    """Only a `thorough` search has ARMAX models."""
    families, candidates = search.families(output, delays=[0] * scales.task.inputs), []
    if any(delays := _delays(search, families[-1])):
        families += search.families(output, delays)
    origin = _origin(search, scales, replace(families[0], delays=delays))
    for family in (replace(family, origin=origin) for family in families):
        candidates += [search.arx(family.dense(order)) for order in search.orders]
        candidates += search.armax(family, search.orders, _PATIENCE) if thorough else []
    return candidates


def _delays(search: Search, family: Family) -> list[int]:
    """For each input in turn, the one with the least BIC."""
    delays = list(family.delays)

    def bic(channel: int, delay: int) -> float:
        shifted = replace(family, delays=[*delays[:channel], delay, *delays[channel + 1 :]])
        terms = shifted.dense(min(_TRIAL_ORDER, search.orders[-1])).terms
        residual = triangle(search.factor @ terms.T)[-1, -1]
        return search.samples * math.log(residual**2) + len(terms) * math.log(search.samples)

    for channel in range(len(delays)):
        delays[channel] = min(range(search.past), key=lambda delay: bic(channel, delay))
    return delays


def _origin(search: Search, scales: Coordinates, family: Family) -> Array | None:
    """The plant's zeros, if the signals seem to be deviations from rest already.

    A needless constant would hide the slowest part of what the inputs do.
    """
    if (np.abs(scales.u_centre) > scales.u_scale).any():
        return None
    origin, order = scales.sample_map()[:, -1].copy(), min(_TRIAL_ORDER, search.orders[-1])
    origin[search.layout.one] = 0.0
    free, through = (search.arx(replace(family, origin=o).dense(order)) for o in (None, origin))
    return origin if through.deviance < free.deviance else None
