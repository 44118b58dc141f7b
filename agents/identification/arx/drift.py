"""Detrending within an ARX fit: a slow drift that is estimated as a nuisance term and then dropped.

    A(q) y_k = B(q) w_k + drift_k + e_k

Here y is an output, w holds the inputs and measured disturbances, e is white noise, and A and B are
polynomials in the shift operator q. The drift is a linear spline in time. Without it, A and B would
share uncontrollable poles that belong to a slow load disturbance.

`Regression` uses this for the models behind `design` and the review. The number of segments is
chosen by Akaike's information criterion (AIC). A heuristic test then keeps the drift only where it
restores a steady-state gain that is lost without it.
"""

import math

import numpy as np

from agents.identification.arx.evidence import arx_candidate
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.arx.structures import Structure
from agents.identification.dataset import Dataset
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# The splines that are tried have 1, 2, 4, ... segments, up to this number.
_MAX_SEGMENTS = 16
# A segment lasts at least this many past windows. A shorter one could imitate the plant's response.
_MIN_SEGMENT_WINDOWS = 1.5
# The gain counts as lost if the statistic of B(1) is below this fraction of the statistic for any
# effect of the inputs. On a log without drift, the fraction is a tenth or more.
_LOST_GAIN_FRACTION = 1 / 30
# The drift is kept if it raises the gain's t-statistic 1.5-fold, and so its square by this factor.
_MIN_GAIN_IMPROVEMENT = 2.25


class Drift:
    """The spline regressors of a drift, and the choice of how many of them a log needs.

    Args:
        dataset: The log.
        window: The past window in steps that the plant's time scale asks for, even if the log is
            too short for it.

    Attributes:
        columns: The centred basis functions of the finest spline, in shape (sample, segments).
    """

    def __init__(self, dataset: Dataset, window: int) -> None:
        rows = dataset.columns(1)
        moves = sum(np.count_nonzero(np.diff(u, axis=0), axis=0) for u, _ in dataset.experiments)
        # A spline could imitate the response to a few steps, so each input must move twice for each
        # segment.
        segments = min(rows / (_MIN_SEGMENT_WINDOWS * window), np.min(moves) / 2)
        self._segments = 2 ** int(math.log2(np.clip(segments, 1, _MAX_SEGMENTS)))
        columns = _spline_basis(rows, self._segments)[:, 1:]
        self.columns = columns - columns.mean(axis=0)

    def select_spline(self, search: ArxOrderSelection, structures: list[Structure]) -> Array:
        """Choose the spline, project it out of the data in `search`, and return its regressors.

        `structures` holds one structure for each output. The criterion is AIC, since BIC would
        leave a wandering load to the noise model. The result has shape (sample, segments), with no
        columns if there is no drift.
        """
        finest, samples, terms = self._segments, search.samples, len(structures[0].terms)
        splines = [_spline_basis(finest + 1, 2**k)[1:, 1:] for k in range(finest.bit_length())]
        splines = [spline for spline in splines if terms + spline.shape[1] <= samples / 2]

        def aic(spline: Array) -> float:
            factor = search.factor_without(spline)
            residuals = np.array([r_factor(factor @ s.terms.T)[-1, -1] for s in structures])
            return (samples * np.log(residuals**2) + 2 * spline.shape[1]).sum()

        none = np.zeros((finest, 0))
        if (best := min([none, *splines], key=aic)).size:
            # On a slow or integrating plant, a drift may also absorb the response to the inputs. So
            # it is kept only if it restores a gain that is lost without it.
            before, after = (
                _input_statistics(search, structures, spline) for spline in (none, best)
            )
            is_lost = before[0] < _LOST_GAIN_FRACTION * before[1]
            best = (
                best if (is_lost & (after[0] > _MIN_GAIN_IMPROVEMENT * before[0])).any() else none
            )
        search.project_out(best)
        return self.columns @ best


def _input_statistics(
    search: ArxOrderSelection, structures: list[Structure], spline: Array
) -> Array:
    """Test the inputs' effect with the given spline as the drift, in shape (2, outputs).

    Row 0 is the largest squared t-statistic of an input's steady-state term B(1). Row 1 is the
    likelihood-ratio statistic for any effect of the inputs. Both are on the scale of -2 log
    likelihood.
    """
    factor, lags, found = search.factor_without(spline), search.layout.u, []
    for structure in structures:
        rest = np.vstack([structure.output_terms, structure.target])
        without, whole = (r_factor(factor @ terms.T) for terms in (rest, structure.terms))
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
