"""What a model set's step responses show: which input acts on which output, how late, how fast.

Each input steps by its size in the log, and each output is measured by its own. The size of a
signal is its standard deviation. With `reach` the largest nominal response, but 1 at most,

    t_50, t_10 = the first times at which the response is 50% and 10% of its reach,
    dead time  = where the line through those two points meets zero,
    time scale = the longest t_50 among the paths that matter.

The time scale is not a time constant: a log of short steps has a small spread, and so a short one.
"""

import numpy as np
from numpy.typing import NDArray

from agents.significance import is_significant
from ddpc_gym.checks import Array

# A path that reaches less than this share of the strongest one's does not matter.
_MINOR = 0.2


class StepResponses:
    """Times are in samples of the log.

    Attributes:
        y: Shape (model, step, output, input or disturbance), with `stride` samples to a step.
        detected, major: By path: whether the data shows any effect, and one that matters.
        explains_outputs: Each output is seen to move by its whole size.
        dead_times: By path.
        dead_time, time_scale: The longest among the paths that matter.
    """

    def __init__(self, y: Array, stride: int) -> None:
        self.y, self.stride, level = y, stride, np.abs(y[0])
        reach = level.max(axis=0).clip(max=1.0)
        t_50, t_10 = ((level >= share * reach).argmax(axis=0) for share in (0.5, 0.1))
        self.detected = np.count_nonzero(_is_significant(y), axis=0) > 0
        self.major = self.detected & (reach >= _MINOR * (reach * self.detected).max())
        # Behind an integrator the faintest path gets there too, but long after the others.
        strongest = (level * self.detected).max(axis=2, keepdims=True)
        self.major &= reach >= _MINOR * np.take_along_axis(strongest, t_50[None], 0)[0] * _MINOR
        self.explains_outputs = bool((self.detected & (reach == 1)).any(axis=1).all())
        self.dead_times = stride * np.maximum(t_10 - (t_50 - t_10) / 4 - 1, 0.0)
        self.dead_time = float(self.dead_times[self.major].max(initial=0.0))
        self.time_scale = float(stride * t_50[self.major].max(initial=1))

    def inverse_response(self, inputs: int) -> int:
        """How long the outputs move the wrong way first; 0 if they don't.

        With several outputs, that is how long the responses' determinant has the wrong sign.
        """
        if self.y.shape[-2] != inputs:
            return 0
        determinant = np.linalg.det(self.y[..., :inputs])
        certain = _is_significant(determinant)
        wrong = certain & (determinant[0] * determinant[0, -1] < 0)
        return self.stride * (int(np.flatnonzero(wrong).max(initial=-1)) + 1) if certain[-1] else 0


def _is_significant(by_model: Array) -> NDArray[np.bool_]:
    """The draws' standard deviation comes from quantiles, since a few may be unstable."""
    low, high = np.quantile(by_model[1:], [0.16, 0.84], axis=0)
    with np.errstate(all="ignore"):  # a response within the dead time is 0 in all draws
        return is_significant(np.square(2 * by_model[0] / (high - low)))
