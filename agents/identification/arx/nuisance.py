"""Nuisance terms of an ARX fit, which are estimated along with the model and then dropped.

    A(q) y_k = B(q) w_k + drift_k + D(q) [y^2, y^3]_k + e_k

Here y is an output, w holds the inputs and measured disturbances, e is white noise, and A, B and D
are polynomials in the shift operator q. The drift is a linear spline in time. Without these terms,
A and B would share uncontrollable poles that belong to a slow load or to a harmonic of the output.

`Regression` fits these terms for `identify_plant`. The spline's segments are chosen by Akaike's
information criterion (AIC), and the powers of y by the Bayesian one (BIC). A heuristic test then
keeps the drift only where it restores a steady-state gain that is lost without it.
"""

import itertools
import math

import numpy as np
from scipy.linalg import block_diag

from agents.identification.arx.evidence import arx_candidate
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.arx.structures import Structure, hat_basis
from agents.identification.dataset import Dataset
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# The splines that are tried have 1, 2, 4, ... segments, up to this number.
_MAX_SEGMENTS = 16
# A segment lasts at least this many past windows. A shorter one could imitate the plant's response.
_MIN_SEGMENT_WINDOWS = 1.5
# The steady-state gain counts as lost if the squared t-statistic of B(1) is below this fraction of
# the likelihood-ratio statistic of all input terms. A log without drift gives a tenth or more.
_LOST_GAIN_FRACTION = 1 / 30
# The drift is kept if it raises the gain's t-statistic 1.5-fold, and so its square by this factor.
_MIN_GAIN_IMPROVEMENT = 2.25
# The coefficients of D are linear between this many knots over the past window.
_POWER_KNOTS = 6


class NuisanceTerms:
    """The regressors of a drift and of harmonics, and the choice of those that a log needs.

    Args:
        dataset: The log.
        window: The number of steps that the plant's response takes, even if the log is too short
            for so long a past window.
        harmonics: Whether to offer the powers of y.

    Attributes:
        columns: By (sample, term): the finest spline's basis, and then any powers, all centred.
    """

    def __init__(self, dataset: Dataset, window: int, harmonics: bool) -> None:
        rows = dataset.columns(1)
        moves = sum(np.count_nonzero(np.diff(u, axis=0), axis=0) for u, _ in dataset.experiments)
        # Such terms could imitate the response to a few steps, so each input must move twice for
        # each segment or power.
        room = np.min(moves) / 2
        segments = min(rows / (_MIN_SEGMENT_WINDOWS * window), room)
        self._segments = 2 ** int(math.log2(np.clip(segments, 1, _MAX_SEGMENTS)))
        powers = _lagged_powers(dataset) if harmonics and room >= 2 else []
        columns = np.hstack([_spline_basis(rows, self._segments)[:, 1:], *powers])
        self.columns = columns - columns.mean(axis=0)

    def select(self, search: ArxOrderSelection, structures: list[Structure]) -> tuple[Array, bool]:
        """Choose the terms, and project them out of the data in `search`.

        `structures` holds one structure for each output. The drift's criterion is AIC, since BIC
        would leave a wandering load to the noise model.

        Returns:
            The drift's regressors by (sample, segment), and whether the powers were chosen.
        """
        finest, samples, terms = self._segments, search.samples, len(structures[0].terms)
        splines = [_spline_basis(finest + 1, 2**k)[1:, 1:] for k in range(finest.bit_length())]
        every_power = np.eye(self.columns.shape[1] - finest)
        options = [every_power[:, :0], every_power] if every_power.size else [every_power]

        def criterion(choice: tuple[Array, Array]) -> float:
            segments, powers = (part.shape[1] for part in choice)
            if segments + powers and terms + segments + powers > samples / 2:
                return math.inf
            factor = search.factor_without(block_diag(*choice))
            residuals = np.array([r_factor(factor @ s.terms.T)[-1, -1] for s in structures])
            penalty = 2 * segments + math.log(samples) * powers
            return (samples * np.log(residuals**2) + penalty).sum()

        none = np.zeros((finest, 0))
        spline, powers = min(itertools.product([none, *splines], options), key=criterion)
        if spline.size:
            # On a slow or integrating plant, a drift may also absorb the response to the inputs. So
            # it is kept only if it restores a gain that is lost without it.
            before, after = (
                _input_statistics(search, structures, block_diag(s, powers)) for s in (none, spline)
            )
            is_lost = before[0] < _LOST_GAIN_FRACTION * before[1]
            if not (is_lost & (after[0] > _MIN_GAIN_IMPROVEMENT * before[0])).any():
                spline, powers = min(itertools.product([none], options), key=criterion)
        search.project_out(block_diag(spline, powers))
        return self.columns[:, :finest] @ spline, bool(powers.size)


def _lagged_powers(dataset: Dataset) -> list[Array]:
    """Return y^2 and y^3 of each output, as weighted sums over the past window.

    They are orthogonal to 1 and y, so that A and B stay the best linear model.
    """
    y, before = np.vstack([y for _, y in dataset.experiments]), fitted_rows(dataset) - 1
    return [
        np.convolve(power, weights)[before, None] * math.sqrt(len(y))
        for signal in y.T
        for power in np.linalg.qr(np.vander(signal, 4, increasing=True))[0].T[2:]
        for weights in hat_basis(_POWER_KNOTS, dataset.scaling.past)
    ]


def _input_statistics(
    search: ArxOrderSelection, structures: list[Structure], terms: Array
) -> Array:
    """Test the inputs' effect beside the given nuisance terms, in shape (2, outputs).

    Row 0 is the largest squared t-statistic of an input's steady-state term B(1). Row 1 is the
    likelihood-ratio statistic for any effect of the inputs. Both are on the scale of -2 log
    likelihood.
    """
    factor, lags, found = search.factor_without(terms), search.layout.u, []
    for structure in structures:
        rest = np.vstack([structure.output_terms, structure.target])
        without, whole = (r_factor(factor @ rows.T) for rows in (rest, structure.terms))
        fit = arx_candidate(structure, whole, search.samples)
        standard_error = np.linalg.norm(fit.covariance_root[:, lags].sum(axis=1), axis=0).clip(
            min=1e-100
        )
        t_squared = np.square(fit.error[lags].sum(axis=0) / standard_error).max()
        found.append([t_squared, search.samples * math.log((without[-1, -1] / whole[-1, -1]) ** 2)])
    return np.transpose(found)


def fitted_rows(dataset: Dataset) -> np.ndarray:
    """Return the indices of the samples that follow a whole window, with experiments end to end."""
    ends = np.cumsum([0, *(len(y) for _, y in dataset.experiments)])
    return np.concatenate([*map(np.arange, ends[:-1] + dataset.scaling.past, ends[1:])])


def _spline_basis(points: int, segments: int) -> Array:
    """Return each knot's hat function at evenly spaced points, in shape (points, segments + 1)."""
    return (1 - np.abs(np.linspace(0, segments, points)[:, None] - np.arange(segments + 1))).clip(0)
