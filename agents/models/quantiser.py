"""A model of a coarsely quantised sensor, estimated from its logged readings.

The review of a controller simulates the loop with this sensor, to find the input's limit cycle
between two readings. The model is a uniform quantiser whose step q is coarser than its noise s, so
that most readings repeat:

    reading = q round((y + s n) / q)

where y is the true output and n is standard normal noise. The step is estimated as the smallest
change between readings, and the noise by the method of moments: if y is slow and lies anywhere
within a step, a reading changes and at once changes back in a fraction s / (sqrt(pi) q) of samples.
"""

import math
from typing import NamedTuple

import numpy as np

from ddpc_gym.checks import Array

# No sensor or actuator resolves less than this fraction of its signal's standard deviation. A
# smaller difference is round-off, and every model assumes at least this much noise.
MIN_RESOLUTION = 1e-4


class Quantiser(NamedTuple):
    """The quantisation of each output's sensor. Both fields are 0 where it is not coarse.

    Attributes:
        step: The quantisation step q, in shape (outputs,).
        noise: The standard deviation s of the noise before quantisation, in shape (outputs,).
    """

    step: Array
    noise: Array

    @classmethod
    def of(cls, y: Array) -> "Quantiser":
        """Estimate the quantisers from readings of shape (samples, outputs).

        An output counts as quantised if more than half of its readings repeat, and its step is
        below half of its standard deviation.
        """
        moves, std = np.diff(y, axis=0), y.std(axis=0)
        distances = np.abs(moves)
        step = np.where(distances > MIN_RESOLUTION * std, distances, distances.max(axis=0)).min(
            axis=0
        )
        step *= ((moves == 0).mean(axis=0) > 0.5) & (step < std / 2)
        reversal_rate = (moves[1:] * moves[:-1] < 0).sum(axis=0) / len(y)
        return cls(step, math.sqrt(math.pi) * step * reversal_rate)

    def scaled(self, factors: Array) -> "Quantiser":
        """Return the quantisers of the outputs multiplied by `factors`."""
        return Quantiser(self.step * factors, self.noise * factors)

    def read(self, y: Array, samples: int, rng: np.random.Generator) -> Array:
        """Simulate the mean of `samples` readings of y. An unquantised output is returned as is."""
        noisy = y + self.noise * rng.standard_normal((samples, *y.shape))
        rounded = self.step * np.round(noisy / np.where(self.step, self.step, 1.0))
        return np.where(self.step, rounded.mean(axis=0), y)
