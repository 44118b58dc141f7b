"""What the step responses show: which input acts on which output, how late and how fast."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddpc_gym.checks import Array
from evaluation.commissioning.models import Models

# A response that is this many standard deviations from zero at some time is no accident, though
# many times are looked at.
_SIGNIFICANT = 3.5
# A response below this share of the output's range in the data sets no time scale.
_MINOR = 0.2


@dataclass(frozen=True)
class Effects:
    """Times are in the models' steps. Arrays are by (output, input or disturbance).

    Attributes:
        responses: To a step of each input's size in the data; see `Models.step_responses`.
        detected: Whether the data shows any effect.
        size: The largest response, up to the output's size in the data.
        rise: When the response has reached half of that.
        dead: When it starts: where the line through 10% and 50% meets zero.
    """

    responses: Array
    detected: NDArray[np.bool_]
    size: Array
    rise: Array
    dead: Array

    @classmethod
    def of(cls, models: Models, steps: int) -> "Effects":
        responses = models.step_responses(steps)
        level = np.abs(responses[0])
        certain = level > _SIGNIFICANT * _deviation(responses)
        size = level.max(axis=0).clip(max=1.0)
        rise, onset = ((level >= share * size).argmax(axis=0) for share in (0.5, 0.1))
        dead = np.maximum(onset - (rise - onset) / 4 - 1, 0.0)
        return cls(responses, certain.any(axis=0), size, rise.astype(float), dead)

    @property
    def major(self) -> NDArray[np.bool_]:
        """The detected effects that matter."""
        sizes = self.size * self.detected
        return self.detected & (sizes >= _MINOR * sizes.max())

    @property
    def time_scale(self) -> float:
        """The slowest rise that matters; 0 if there is no effect."""
        return float(self.rise[self.major].max(initial=0.0))

    def inverse_response(self, inputs: int) -> int:
        """How long the outputs move the wrong way first; 0 if they don't.

        With several outputs, that is how long the responses' determinant has the wrong sign.
        """
        responses = self.responses[..., :inputs]
        if responses.shape[-2] != inputs:
            return 0
        volume = np.linalg.det(responses)
        certain = np.abs(volume[0]) > _SIGNIFICANT * _deviation(volume)
        wrong = certain & (volume[0] * volume[0, -1] < 0)
        return int(np.flatnonzero(wrong).max(initial=-1)) + 1 if certain[-1] else 0


def _deviation(by_model: Array) -> Array:
    """The draws' standard deviation, from quantiles, since a few may be unstable."""
    low, high = np.quantile(by_model[1:], [0.16, 0.84], axis=0)
    return (high - low) / 2
