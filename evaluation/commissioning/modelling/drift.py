"""Drift and slow loads, as a term of each output's equation that is straight between a few knots:

    A(q) y_k = B(q) w_k + drift_k + e_k.

Without it, A and B would share a slow pole that belongs to the load, and the gain would be lost.
"""

import math

import numpy as np

from agents.identification.model_average import Search
from agents.identification.structures import Structure
from agents.linalg import triangle
from ddpc_gym.checks import Array

# The pieces double in number up to this.
_MOST_PIECES = 16


def hats(rows: int, window: int) -> Array:
    """A column for each knot but the first. A piece outlasts the window, or it would be plant."""
    pieces = 2 ** int(math.log2(np.clip(rows / (1.5 * window), 1, _MOST_PIECES)))
    return _centred(_between(rows, pieces)[:, 1:])


def remove_drift(search: Search, structures: list[Structure]) -> None:
    """With the number of pieces that gives the structures, one per output, the least AIC.

    BIC would leave loads that wander to the noise model, and with it the slow pole.
    """
    finest = search.slow.shape[1]
    counts = [2**k for k in range(finest.bit_length())]
    choices = [np.zeros((finest, 0)), *(_between(finest + 1, n)[1:, 1:] for n in counts)]

    def aic(pieces: Array) -> float:
        factor, price = search.factor_without(pieces), 2 * pieces.shape[1]
        residuals = (triangle(factor @ structure.terms.T)[-1, -1] for structure in structures)
        return sum(search.samples * math.log(r**2) + price for r in residuals)

    search.leave_out(min(choices, key=aic))


def _between(points: int, pieces: int) -> Array:
    """The weight of each of the pieces' ends at evenly spaced points."""
    return (1 - np.abs(np.linspace(0, pieces, points)[:, None] - np.arange(pieces + 1))).clip(0)


def _centred(columns: Array) -> Array:
    return columns - columns.mean(axis=0)
