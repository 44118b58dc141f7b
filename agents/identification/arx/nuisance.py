"""Terms that are fitted along with every linear model, where the log asks for them, and dropped:

    A(q) y_k = B(q) w_k + drift_k + D(q) [y^2, y^3]_k + e_k.

The drift is straight between a few knots. Without these terms, A and B would share poles that
belong to a slow load or to a harmonic, and which no input can move.
"""

import itertools
import math

import numpy as np
from scipy.linalg import block_diag

from agents.identification.arx.evidence import with_white_noise
from agents.identification.arx.model_average import ArxOrderSelection
from agents.identification.arx.structures import Structure, hats
from agents.identification.dataset import Dataset
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# The drift's pieces double in number up to this. Each outlasts the window, or it would be plant.
_MOST_PIECES, _SHORTEST_PIECE = 16, 1.5
# Without drift, B(1) holds a tenth or more of the evidence that the inputs act. This is far less.
_LASTING = 1 / 30
# In evidence: half as many standard errors again.
_REGAINED = 2.25
# Those of D, over the window.
_KNOTS = 6


class Nuisance:
    """`columns` holds all the terms by sample: the finest drift, and with `powers` those of y.

    `window` is the one that the plant's pace asks for, even if the log is too short for it.
    """

    def __init__(self, dataset: Dataset, window: int, powers: bool) -> None:
        rows = dataset.columns(1)
        moves = sum(np.count_nonzero(np.diff(u, axis=0), axis=0) for u, _ in dataset.experiments)
        # Such terms could stand for the response to a few steps, so each needs two of those.
        room = np.min(moves) / 2
        pieces = np.clip(min(rows / (_SHORTEST_PIECE * window), room), 1, _MOST_PIECES)
        self._pieces = 2 ** int(math.log2(pieces))
        columns = np.hstack(
            [_ends(rows, self._pieces)[:, 1:], *(_powers(dataset) if powers and room >= 2 else ())]
        )
        self.columns = columns - columns.mean(axis=0)

    def leave_out(
        self, search: ArxOrderSelection, structures: list[Structure]
    ) -> tuple[Array, bool]:
        """Those that suit the structures, one per output, best.

        Returns the drift's columns, and whether the powers are among them.
        The drift is chosen by AIC, since BIC would leave a load that wanders to the noise model.
        """
        finest, samples = self._pieces, search.samples
        drifts = [_ends(finest + 1, 2**k)[1:, 1:] for k in range(finest.bit_length())]
        powers, terms = np.eye(self.columns.shape[1] - finest), len(structures[0].terms)

        def deviance(choice: tuple[Array, Array]) -> float:
            drift, higher = (part.shape[1] for part in choice)
            if drift + higher and terms + drift + higher > samples / 2:
                return math.inf
            factor = search.factor_without(block_diag(*choice))
            residuals = np.array([r_factor(factor @ s.terms.T)[-1, -1] for s in structures])
            return (samples * np.log(residuals**2) + 2 * drift + math.log(samples) * higher).sum()

        options, none = (powers[:, :0], powers), drifts[0][:, :0]
        drift, higher = min(itertools.product([none, *drifts], options), key=deviance)
        # A drift may also take the place of what the inputs did, on a slow or integrating plant.
        # So it must bring back a gain that is lost without it.
        before, after = (
            _evidence(search, structures, block_diag(d, higher)) for d in (none, drift)
        )
        lost = before[0] < _LASTING * before[1]
        if not (lost & (after[0] > _REGAINED * before[0])).any():
            drift, higher = min(itertools.product([none], options), key=deviance)
        search.leave_out(block_diag(drift, higher))
        return self.columns[:, :finest] @ drift, bool(higher.size)


def _evidence(search: ArxOrderSelection, structures: list[Structure], mix: Array) -> Array:
    """In -2 log likelihood, by output: for an input's lasting effect B(1), and for any effect."""
    factor, lags, found = search.factor_without(mix), search.layout.u, []
    for structure in structures:
        rest = np.vstack([structure.output_terms, structure.target])
        without, whole = (r_factor(factor @ terms.T) for terms in (rest, structure.terms))
        fit = with_white_noise(structure, whole, search.samples)
        doubt = np.linalg.norm(fit.spread[:, lags].sum(axis=1), axis=0).clip(min=1e-100)
        lasting = np.square(fit.error[lags].sum(axis=0) / doubt).max()
        found.append([lasting, search.samples * math.log((without[-1, -1] / whole[-1, -1]) ** 2)])
    return np.transpose(found)


def fitted_rows(dataset: Dataset) -> np.ndarray:
    """With the experiments end to end: the rows that have a whole window before them."""
    ends = np.cumsum([0, *(len(y) for _, y in dataset.experiments)])
    return np.concatenate([*map(np.arange, ends[:-1] + dataset.scaling.past, ends[1:])])


def _powers(dataset: Dataset) -> list[Array]:
    """Less their linear parts, so that A and B stay the best linear model."""
    y, before = np.vstack([y for _, y in dataset.experiments]), fitted_rows(dataset) - 1
    return [
        np.convolve(power, weights)[before, None] * math.sqrt(len(y))
        for signal in y.T
        for power in np.linalg.qr(np.vander(signal, 4, increasing=True))[0].T[2:]
        for weights in hats(_KNOTS, dataset.scaling.past)
    ]


def _ends(points: int, pieces: int) -> Array:
    """The weight of each of the pieces' ends, at evenly spaced points."""
    return (1 - np.abs(np.linspace(0, pieces, points)[:, None] - np.arange(pieces + 1))).clip(0)
