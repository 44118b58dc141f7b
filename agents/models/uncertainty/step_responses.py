"""Features of a model set's step responses: which input acts on which output, how late, how fast.

The tuner chooses the control rate and the windows from them, and a controller's review explains its
findings with them. A path leads from one input or measured disturbance to one output. Each input
steps by one standard deviation of its logged values, and each output is measured in its own. The
times are a two-point heuristic. With `reach` the peak of a path's nominal response, capped at 1,

    t_10, t_50 = the first times at which the response is 10% and 50% of its reach,
    dead time  = where the line through those two points meets zero, less one step,
    time scale = the longest t_50 among the major paths: those with at least 20% of the top reach.

The time scale is not a time constant. In a log of short steps the output has a small standard
deviation, so the time scale is short too.
"""

import numpy as np
from numpy.typing import NDArray

from agents.significance import MINOR, is_significant
from ddpc_gym.checks import Array

# Most of a step response is over within this many time scales.
RESPONSE_TIME_SCALES = 3
# A sample rate resolves a response if the time scale spans at least this many steps. With fewer,
# rounding a time to whole steps distorts the response's shape.
MIN_STEPS_PER_SCALE = 6


class StepResponses:
    """The step responses of all models, and their features. Times are in samples of the log.

    Attributes:
        y: Shape (model, step, output, input or disturbance), with the nominal model first.
        stride: The number of samples in a step.
        detected: Whether a path's response ever differs significantly from zero, in shape (output,
            input or disturbance).
        major: Whether a path is detected and strong enough to matter, in the same shape.
        explains_outputs: Whether each output moves by a standard deviation on some detected path.
        dead_times: The dead time of each path, in the shape of `detected`.
        dead_time: The longest dead time among the major paths.
        time_scale: The longest t_50 among the major paths.
    """

    def __init__(self, y: Array, stride: int) -> None:
        self.y, self.stride, level = y, stride, np.abs(y[0])
        reach = level.max(axis=0).clip(max=1.0)
        t_50, t_10 = ((level >= fraction * reach).argmax(axis=0) for fraction in (0.5, 0.1))
        self.detected = np.count_nonzero(is_significant_response(y), axis=0) > 0
        self.major = self.detected & (reach >= MINOR * (reach * self.detected).max())
        # On an integrating plant even the faintest path reaches 1, but late. So a major path must
        # also have MINOR^2 of the response that its output's strongest path has at the same t_50.
        strongest = (level * self.detected).max(axis=2, keepdims=True)
        self.major &= reach >= MINOR * np.take_along_axis(strongest, t_50[None], 0)[0] * MINOR
        self.explains_outputs = bool((self.detected & (reach == 1)).any(axis=1).all())
        self.dead_times = stride * np.maximum(t_10 - (t_50 - t_10) / 4 - 1, 0.0)
        self.dead_time = float(self.dead_times[self.major].max(initial=0.0))
        self.time_scale = float(stride * t_50[self.major].max(initial=1))
        self._path_steps = t_50.clip(1, max(self.time_scale / stride, 1))

    @property
    def gain_errors(self) -> Array:
        """The relative standard error of each path's gain, in the shape of `detected`.

        The gain is the response's peak within `RESPONSE_TIME_SCALES` time scales: the path's own,
        if it is faster than the plant. Later values, which a drift or an integrator can leave open,
        matter little under integral action.
        """
        steps = np.arange(self.y.shape[1])[:, None, None]
        y = np.where(steps <= np.round(RESPONSE_TIME_SCALES * self._path_steps), self.y, 0.0)
        peaks = np.take_along_axis(y, np.abs(y[:1]).argmax(axis=1, keepdims=True), 1)[:, 0]
        return np.where(self.detected, _spread(peaks) / (np.abs(peaks[0]) + 1e-300), np.inf)

    def inverse_response(self, inputs: int) -> int:
        """Return for how many samples the outputs first move the wrong way, or 0 if they do not.

        With several outputs, that is how long the determinant of the response matrix has the
        opposite of its final sign. The result is 0 unless there are as many outputs as `inputs`.
        """
        if self.y.shape[-2] != inputs:
            return 0
        determinant = np.linalg.det(self.y[..., :inputs])
        certain = is_significant_response(determinant)
        wrong = certain & (determinant[0] * determinant[0, -1] < 0)
        return self.stride * (int(np.flatnonzero(wrong).max(initial=-1)) + 1) if certain[-1] else 0


def is_significant_response(by_model: Array) -> NDArray[np.bool_]:
    """Test whether the nominal value, which comes first, is significant against the draws'."""
    with np.errstate(all="ignore"):  # a response within the dead time is 0 in all draws
        return is_significant(np.square(by_model[0] / _spread(by_model)))


def _spread(by_model: Array) -> Array:
    """Estimate the draws' standard deviation from quantiles, since a few draws may be unstable."""
    low, high = np.quantile(by_model[1:], [0.16, 0.84], axis=0)
    return (high - low) / 2
