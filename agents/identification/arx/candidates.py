"""The candidate ARX and ARMAX models for one output, which Bayesian model averaging then weighs.

`CausalSPC` and `design` both take their candidates from here. Each has the form

    A(q) y_k = B(q) w_{k - delay} + constant + C(q) e_k

where y is the output, w holds the inputs and measured disturbances, e is white noise, and A, B and
C are polynomials in the shift operator q. There are three kinds:

    ARX(n)       C = 1, with a coefficient for each of n lags.
    ARMAX(n)     C has order n. About 3 n parameters describe what an ARX model needs the whole
                 past window for.
    long ARX     C = 1, with few parameters over the whole window. Either the coefficients are
                 piecewise linear in the lag, or the input terms have a stable spline prior.

Each is tried with its own output's past alone and with all outputs' past, and with and without the
dead time. The dead times are estimated by the Bayesian information criterion (BIC).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from agents.identification.arx.evidence import Candidate
from agents.identification.arx.order_selection import MAX_ARMAX_ORDER, ArxOrderSelection
from agents.identification.arx.structures import Structure
from agents.linalg import r_factor
from agents.significance import MINOR
from ddpc_gym.checks import Array

# The trial structure has this many knots. It is the one model with which dead times, drift and
# static nonlinearities are found.
TRIAL_KNOTS = 8
# This many ARMAX orders are tried beyond the best one. The evidence can rise again after a few
# worse orders, as when a pair of poles is completed.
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
        search: The fitter that holds the data.
        output: The index of the output.
        order: A fixed order n, which also leaves out the stable spline models.
        delays: A dead time in steps for each input, which is tried as well as no dead time.
        origin: The Hankel column of a plant at zero, for models without a constant; see `Family`.
        knots: The numbers of knots of the piecewise-linear long ARX models. With None, the stable
            spline prior is tried instead, if the inputs' effect is weak beside the noise.
        armax_patience: The number of ARMAX orders to try beyond the best one; 0 for no ARMAX at
            all.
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
        # An impulse response decays, so the prior variance falls from lag to lag, until the
        # window's last input term is minor beside the first.
        decay = (MINOR**2) ** (1 / search.past)
        low_orders = [n for n in orders if n <= MAX_ARMAX_ORDER]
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
    """Return a quick, general-purpose long ARX structure, on the output's own past."""
    return search.families(output, delays)[-1].with_knots(TRIAL_KNOTS, search.past)


def best_delays(search: ArxOrderSelection, output: int) -> list[int]:
    """Estimate each input's dead time in turn, in steps, by the trial structure's BIC."""
    # A quarter of the window is kept for the response. A longer delay would win merely by leaving
    # fewer terms.
    delays, possible = [0] * search.layout.u.shape[1], range(3 * search.past // 4 + 1)

    def bic(channel: int, delay: int) -> float:
        shifted = [*delays[:channel], delay, *delays[channel + 1 :]]
        terms = trial_structure(search, output, shifted).terms
        residual = r_factor(search.factor @ terms.T)[-1, -1]
        return search.samples * math.log(residual**2) + len(terms) * math.log(search.samples)

    for channel in range(len(delays)):
        delays[channel] = min(possible, key=lambda delay: bic(channel, delay))
    return delays
