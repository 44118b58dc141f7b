"""A sensor whose steps q are coarser than its noise s, so that most of its readings repeat:

    reading = q round((y + s n) / q).

With y slow and anywhere within a step, a reading moves and at once moves back in a share
s / (sqrt(pi) q) of the samples.
"""

import math
from typing import NamedTuple

import numpy as np

from ddpc_gym.checks import Array

# Of an output's size. A smaller move is round-off.
_NO_MOVE = 1e-4


class Quantiser(NamedTuple):
    """q and s by output. Both are 0 for one that is no staircase."""

    step: Array
    noise: Array

    @classmethod
    def of(cls, y: Array) -> "Quantiser":
        moves, size = np.diff(y, axis=0), y.std(axis=0)
        far = np.abs(moves)
        step = np.where(far > _NO_MOVE * size, far, far.max(axis=0)).min(axis=0)
        step *= ((moves == 0).mean(axis=0) > 0.5) & (step < size / 2)
        flicker = (moves[1:] * moves[:-1] < 0).sum(axis=0) / len(y)
        return cls(step, math.sqrt(math.pi) * step * flicker)

    def scaled(self, factors: Array) -> "Quantiser":
        return Quantiser(self.step * factors, self.noise * factors)

    def read(self, y: Array, samples: int, rng: np.random.Generator) -> Array:
        """The mean of so many readings of y."""
        noisy = y + self.noise * rng.standard_normal((samples, *y.shape))
        rounded = self.step * np.round(noisy / np.where(self.step, self.step, 1.0))
        return np.where(self.step, rounded.mean(axis=0), y)
