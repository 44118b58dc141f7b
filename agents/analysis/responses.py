"""A response to a step, with the band that the models' uncertainty gives it."""

from dataclasses import dataclass

import numpy as np

from ddpc_gym.checks import Array


@dataclass(frozen=True)
class Response:
    """Deviations from rest, in the plant's units.

    Attributes:
        name, size: The signal that steps, and by how much.
        samples: The time of each row, in samples of the log.
        y, u: Shape (3, time, channel): the 10th percentile, the most probable model, and the 90th.
            An open-loop response has no `u`.
        target: The set-points, in closed loop.
    """

    name: str
    size: float
    samples: Array
    y: Array
    u: Array | None = None
    target: Array | None = None

    @property
    def final_error(self) -> list[float]:
        return self._errors[-1].tolist()

    @property
    def end(self) -> float:
        """When the last row's step is over."""
        return float(self.samples[-1] + self.samples[1])

    def errors_until(self, end: float) -> Array:
        return self._errors[self.samples < end]

    @property
    def _errors(self) -> Array:
        """The most probable ones, by (time, output)."""
        return self.y[1] - (0.0 if self.target is None else self.target)


def percentile_band(signals: Array) -> Array:
    """From signals of shape (model, time, channel), with the most probable model first."""
    low, high = np.quantile(signals, [0.1, 0.9], axis=0)
    return np.stack([low, signals[0], high])
