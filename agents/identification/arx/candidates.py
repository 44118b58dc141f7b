"""The one list of candidate models for an output's equation, among which the evidence decides:

    A(q) y_k = B(q) w_{k - delay} + constant + C(q) e_k,

where w holds the inputs and measured disturbances, and e is white noise. The list has

    ARX(n)       C = 1, with a coefficient for each of n lags
    ARMAX(n)     C of order n: 3 n parameters say what takes an ARX model the whole window
    long ARX     C = 1, with few parameters over the whole window: coefficients that are linear
                 between a few knots, or else input terms under a stable spline prior

Each comes with its own output's past alone and with all outputs', and with and without the delay.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from agents.identification.arx.evidence import Candidate
from agents.identification.arx.order_selection import MAX_ARMAX_ORDER, ArxOrderSelection
from agents.identification.arx.structures import Structure
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# The knots of the one structure with which delays, drift and static nonlinearities are found.
TRIAL_KNOTS = 8
# The stable spline prior's variance of the last input term, relative to that of the first.
_PRIOR_DECAY = 0.04
# The evidence can rise again after a few worse orders, as when a pair of poles is completed.
_ARMAX_PATIENCE = 4


def candidate_models(
    search: ArxOrderSelection,
    output: int,
    *,
    order: int | None = None,
    delays: Sequence[int] = (),
    origin: Array | None = None,
    knots: Sequence[int] | None = None,
    armax_patience: int = _ARMAX_PATIENCE,
) -> list[Candidate]:
    """Fit all candidates for one output.

    Args:
        order: Fixes n, and leaves out the long ARX models.
        delays: A dead time in steps for each input, to try beside none.
        origin: As for `Family`: it replaces the constant.
        knots: The numbers of knots of the long ARX models. Without them, the stable spline prior
            is tried where the inputs' effect is faint.
        armax_patience: How many ARMAX orders to try beyond the best one; 0 for no ARMAX at all.
    """
    families = search.families(output, [0] * search.layout.u.shape[1])
    if any(delays):
        families += search.families(output, delays)
    families = [replace(family, origin=origin) for family in families]
    orders, long = [order] if order else search.orders, list[Structure]()
    if knots is not None:
        long = [family.with_knots(k, search.past) for family in families for k in knots]
        long = [structure for structure in long if len(structure.terms) < search.samples / 2]
    elif not order and search.has_weak_inputs(families[0]):
        decay, low_orders = (
            _PRIOR_DECAY ** (1 / search.past),
            [n for n in orders if n <= MAX_ARMAX_ORDER],
        )
        long = [
            family.with_stable_spline(n, search.past, decay)
            for family in families
            for n in low_orders
        ]
    candidates = [search.dense_arx(family, n) for family in families for n in orders]
    candidates += map(search.arx, long)
    for family in families if armax_patience else ():
        candidates += search.armax(family, orders, armax_patience)
    return candidates


def trial_structure(search: ArxOrderSelection, output: int, delays: list[int]) -> Structure:
    """A long ARX structure that is quick to fit and suits any plant."""
    return search.families(output, delays)[-1].with_knots(TRIAL_KNOTS, search.past)


def best_delays(search: ArxOrderSelection, output: int) -> list[int]:
    """Each input's dead time in steps, by the BIC of the trial structure, one input at a time."""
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
