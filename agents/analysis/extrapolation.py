"""How far a loop's largest set-point steps take the plant beyond what its log has shown.

A model is only as good as the motion in its data. A step between two logged levels can still leave
that motion far behind, since an MPC crosses it as fast as the input limits allow. This module
compares the nominal run of the stress test with the log, by the inputs' ranges and by

    speed = max_k |mean of y over the w samples after k - mean over the w samples before| / w

where y is a linearised output, and the averaging over w samples keeps noise out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.analysis.time_domain import StressTest
from agents.models.hammerstein_wiener import HammersteinWiener
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# A ramp on the set-point gets this fraction of the log's top speed. A loop falls behind at the
# ramp's start, and then catches up at up to twice its speed.
_RAMP_FRACTION = 0.5


class Extrapolation(NamedTuple):
    """The largest steps of a loop, beside its log.

    Attributes:
        speed_ratio: The steps' top speed over the log's, on the tracked output where that is most.
        set_point_rate: The ramp per sample that keeps each tracked output within its logged speed.
            It is infinite for the other outputs.
        used: The lowest and highest inputs in the steps, in shape (2, inputs) and the user's units.
        logged: The same in the log.
    """

    speed_ratio: float
    set_point_rate: Array
    used: Array
    logged: Array

    @classmethod
    def of(
        cls,
        test: StressTest,
        experiments: Sequence[Trajectory],
        curves: HammersteinWiener,
        tracked: Sequence[int],
        stride: int,
        time_scale: float,
    ) -> "Extrapolation":
        """Compare a stress test, at `stride` samples a step, with the log in the user's units.

        The window w is half the plant's `time_scale`, which is in samples, and at least one step.
        """
        steps = max(round(time_scale / 2 / stride), 1)
        logged = (_speed(curves.outputs.forward(run.y), steps * stride) for run in experiments)
        top = np.max([*logged], axis=0)
        is_known = np.isin(np.arange(len(top)), tracked) & (top > 0)
        top = np.where(is_known, top, np.inf)
        # Rounding keeps an input on a limit of 0 from being shown as round-off.
        inputs = test.u.round(9) + 0.0, np.vstack([run.u for run in experiments])
        return cls(
            float((_speed(test.y, steps) / stride / top).max()),
            _RAMP_FRACTION * top,
            *(np.stack([u.min(axis=0), u.max(axis=0)]) for u in inputs),
        )

    @property
    def input_excess(self) -> Array:
        """How far each input goes beyond its logged range, in multiples of that range."""
        beyond = np.maximum(self.logged[0] - self.used[0], self.used[1] - self.logged[1])
        return beyond / np.ptp(self.logged, axis=0)


def _speed(y: Array, window: int) -> Array:
    """Return each output's top speed per row, or 0 if there are too few rows."""
    sums = np.cumsum(np.vstack([0 * y[:1], y - y[0]]), axis=0)
    totals = sums[window:] - sums[:-window]
    return np.abs(totals[window:] - totals[:-window]).max(axis=0, initial=0.0) / window**2
