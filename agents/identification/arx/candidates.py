"""The candidates for one output's equation, among which the evidence then decides:

    A(q) y_k = B(q) w_{k - delay} + constant + C(q) e_k

ARX (C = 1) and ARMAX of every order; and ARX over the whole window, with its coefficients on
straight lines between a few knots. Each comes with no delay, and with the one that fits best.
"""

import math
from dataclasses import replace

import numpy as np

from agents.identification.arx.evidence import Candidate
from agents.identification.arx.model_average import ArxOrderSelection
from agents.identification.arx.structures import Family, Structure
from agents.linalg import r_factor
from agents.models.scaling import SignalScaling
from ddpc_gym.checks import Array

# On short and noisy logs, these supply doubt that the others lack. Wider gaps stop good loops.
_KNOTS = (4, 6, 9, 13, 19)
_TRIAL_KNOTS = 8
# Many outputs show much of the state, so they need few lags. The work grows with the terms' square.
_MOST_TERMS = 100
# With room for fewer lags than this, only short ARX models are tried. The others span the window,
# which for so many outputs gives hundreds of poorly known states.
_LONG_MEMORY = 8
# ARMAX orders beyond the best one that are tried. They take most of the time.
_PATIENCE = 2
# On the unit circle, |A| is 0 at a root, and has a geometric mean of 1.
_NO_ROOT = 0.5


def trial_structure(search: ArxOrderSelection, output: int, delays: list[int]) -> Structure:
    """A small one that suits any plant, with which the delays, the drift and curves are found."""
    return search.families(output, delays)[-1].stretched(_TRIAL_KNOTS, search.past)


def candidates_for(
    search: ArxOrderSelection, scales: SignalScaling, output: int, delays: list[int], thorough: bool
) -> list[Candidate]:
    """Only a `thorough` search has ARMAX models."""
    families = search.families(output, delays=[0] * scales.task.inputs)
    if any(delays):
        families += search.families(output, delays)
    origin = _origin(search, scales, replace(families[0], delays=delays))
    candidates: list[Candidate] = []
    most = max(_MOST_TERMS // (scales.task.inputs + scales.task.outputs), 2)
    for family in (replace(family, origin=origin) for family in families):
        orders = [order for order in search.orders if order <= most]
        arx = [search.dense_arx(family, order) for order in orders]
        if most >= _LONG_MEMORY:
            knots = (k for k in _KNOTS if k <= most and k < search.past)
            stretched = (family.stretched(k, search.past) for k in knots)
            arx += (search.arx(s) for s in stretched if len(s.terms) < search.samples / 2)
        candidates += arx
        if thorough and most >= _LONG_MEMORY:
            own, best = search.layout.y[:, output], min(arx, key=lambda c: c.deviance)
            armax = search.armax(family, orders, _PATIENCE)
            candidates += (c for c in armax if not _has_stray_pole(c.error[own], best.error[own]))
    return candidates


def best_delays(search: ArxOrderSelection, output: int) -> list[int]:
    """For each input in turn, the one with the least BIC."""
    # A quarter of the window is left for the response. Less would win by having fewer terms.
    delays, possible = [0] * search.layout.u.shape[1], range(3 * search.past // 4 + 1)

    def bic(channel: int, delay: int) -> float:
        shifted = [*delays[:channel], delay, *delays[channel + 1 :]]
        terms = trial_structure(search, output, shifted).terms
        residual = r_factor(search.factor @ terms.T)[-1, -1]
        return search.samples * math.log(residual**2) + len(terms) * math.log(search.samples)

    for channel in range(len(delays)):
        delays[channel] = min(possible, key=lambda delay: bic(channel, delay))
    return delays


def _has_stray_pole(A: Array, witness: Array) -> bool:
    """Whether A has a root that hardly fades within the window, and that another model's A lacks.

    That is a factor which A, B and C of too high an order share. No input reaches it, so every loop
    would fail on the draws in which it is unstable.
    """
    roots = np.roots(A)
    lasting = roots[np.abs(roots) > 0.5 ** (1 / len(A))]
    return bool((np.abs(np.polyval(witness[::-1], 1 / lasting)) > _NO_ROOT).any())


def _origin(search: ArxOrderSelection, scales: SignalScaling, family: Family) -> Array | None:
    """The plant's zeros, if the signals seem to be deviations from rest already.

    A needless constant would hide the slowest part of what the inputs do.
    """
    if (np.abs(scales.u_centre) > scales.u_scale).any():
        return None
    origin = scales.sample_map()[:, -1].copy()
    origin[search.layout.one] = 0.0
    both = (family, replace(family, origin=origin))
    free, through = (search.arx(f.stretched(_TRIAL_KNOTS, search.past)) for f in both)
    return origin if through.deviance < free.deviance else None
