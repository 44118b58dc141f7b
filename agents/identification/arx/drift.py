"""A slow drift that is fitted along with every linear model, where the log needs it, and dropped:

    A(q) y_k = B(q) w_k + drift_k + e_k.

The drift is a linear spline in time. Without it, A and B would share poles that belong to a slow
load, and which no input can move.
"""

import math

import numpy as np

from agents.identification.arx.evidence import arx_candidate
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.arx.structures import Structure
from agents.identification.dataset import Dataset
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# The drift's pieces double in number up to this. Each outlasts the window, or it would be plant.
_MAX_SEGMENTS, _MIN_SEGMENT_WINDOWS = 16, 1.5
# Without drift, B(1) holds a tenth or more of the evidence that the inputs act. This is far less.
_LOST_GAIN_FRACTION = 1 / 30
# The drift is kept if it raises the gain's t-statistic 1.5-fold, so its square by this factor.
_MIN_GAIN_IMPROVEMENT = 2.25


class Drift:
    """The drift's regressors. `columns` holds those of the finest spline, by sample.

    `window` is the one that the plant's time scale asks for, even if the log is too short for it.
    """

    def __init__(self, dataset: Dataset, window: int) -> None:
        rows = dataset.columns(1)
        moves = sum(np.count_nonzero(np.diff(u, axis=0), axis=0) for u, _ in dataset.experiments)
        # A spline could stand for the response to a few steps, so each piece needs two of those.
        segments = min(rows / (_MIN_SEGMENT_WINDOWS * window), np.min(moves) / 2)
        self._segments = 2 ** int(math.log2(np.clip(segments, 1, _MAX_SEGMENTS)))
        columns = _spline_basis(rows, self._segments)[:, 1:]
        self.columns = columns - columns.mean(axis=0)

    def select_spline(self, search: ArxOrderSelection, structures: list[Structure]) -> Array:
        """Give the search the spline that suits the outputs' structures best; return its columns.

        It is chosen by AIC, since BIC would leave a load that wanders to the noise model.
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
            # A drift may also take the place of what the inputs did, on a slow or integrating
            # plant. So it must bring back a gain that is lost without it.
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
    """In -2 log likelihood, by output: for an input's lasting effect B(1), and for any effect."""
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
    """With the experiments end to end: the rows that have a whole window before them."""
    ends = np.cumsum([0, *(len(y) for _, y in dataset.experiments)])
    return np.concatenate([*map(np.arange, ends[:-1] + dataset.scaling.past, ends[1:])])


def _spline_basis(points: int, segments: int) -> Array:
    """The weight of each of the pieces' ends, at evenly spaced points."""
    return (1 - np.abs(np.linspace(0, segments, points)[:, None] - np.arange(segments + 1))).clip(0)
