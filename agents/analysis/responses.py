"""Step responses with uncertainty bands, as a `Review` holds them and the reports draw them.

A step is simulated on several models that the data allows. The band runs from their 10th to their
90th percentile at each time, and comes with the response of the most probable model.
"""

from dataclasses import dataclass

import numpy as np

from ddpc_gym.checks import Array


@dataclass(frozen=True)
class Response:
    """An open- or closed-loop step response, as deviations from rest in the plant's units.

    Attributes:
        name: The name of the channel that steps: an input or a disturbance in open loop, the
            output for a set-point step, or the input for a load step.
        size: The height of the step, in that channel's units.
        samples: The time of each row in samples of the log, in shape (time,).
        y: The outputs, in shape (3, time, outputs). The first axis holds the 10th percentile, the
            most probable model and the 90th percentile.
        u: The inputs likewise, in shape (3, time, inputs). None in open loop.
        target: The set-points, in shape (outputs,). None in open loop.
    """

    name: str
    size: float
    samples: Array
    y: Array
    u: Array | None = None
    target: Array | None = None

    @property
    def final_error(self) -> list[float]:
        """Each output minus its set-point at the last row, on the most probable model."""
        return self._errors[-1].tolist()

    @property
    def end(self) -> float:
        """The time at which the last row's step ends, in samples of the log."""
        return float(self.samples[-1] + self.samples[1])

    def errors_until(self, end: float) -> Array:
        """Return the outputs minus their set-points on the most probable model.

        Args:
            end: The time in samples of the log before which rows are kept.

        Returns:
            The errors in the plant's units, in shape (time, outputs).
        """
        return self._errors[self.samples < end]

    @property
    def _errors(self) -> Array:
        """The errors on the most probable model, in shape (time, outputs)."""
        return self.y[1] - (0.0 if self.target is None else self.target)


def percentile_band(signals: Array) -> Array:
    """Stack the 10th percentile over the models, the first model and the 90th percentile.

    `signals` has shape (model, time, channel), with the most probable model first.
    """
    low, high = np.quantile(signals, [0.1, 0.9], axis=0)
    return np.stack([low, signals[0], high])
