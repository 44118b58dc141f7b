"""The lifting that makes a linear parameter-varying (LPV) plant linear in more signals.

Let a plant's gain, lag or dead time follow the measured disturbance d. With hat functions phi_j(d),
which are 1 at the j-th of a few knots and 0 at the others, it is modelled as a local model network:

    y = sum_j G_j(q) [phi_j(d) (u - level(d))]  +  sum_j H_j(q) phi_j(d)  +  other disturbances

G_j is the dynamics from the input u at knot j, and level(d) is the input that was usual at d. The
model is linear and time-invariant in the bracketed signals and the phi_j, which are called lifted,
so the ordinary ARX estimators can fit it. With d frozen, it is an ordinary model of u and d again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddpc_gym import Trajectory
from ddpc_gym.checks import Array


def hat_functions(signal: Array, knots: Array) -> Array:
    """Return phi_j at each sample, in shape (samples, knots). Beyond the knots they are held."""
    return np.column_stack([np.interp(signal, knots, unit) for unit in np.eye(len(knots))])


class Lifting(NamedTuple):
    """The map from a plant's inputs and disturbances to the lifted signals, in the plant's units.

    Attributes:
        channel: The index of the scheduling variable d among the measured disturbances.
        knots: The levels of d at which the hat functions peak, rising.
        input_levels: level(d) at each knot, in shape (knots, inputs).
    """

    channel: int
    knots: Array
    input_levels: Array

    @classmethod
    def fitted(cls, experiments: Sequence[Trajectory], channel: int, knots: Array) -> "Lifting":
        """Return the lifting whose level(d) fits the logged inputs best, by least squares."""
        hats = hat_functions(np.concatenate([run.d[:, channel] for run in experiments]), knots)
        u = np.vstack([run.u for run in experiments])
        return cls(channel, knots, np.linalg.lstsq(hats, u)[0])

    def signals(self, u: Array, d: Array) -> tuple[Array, Array]:
        """Return the lifted inputs, knot by knot, and the lifted disturbances.

        Those are the other disturbances, and then the hat functions. The first of these is left
        out, since their sum is 1.
        """
        hats = hat_functions(d[:, self.channel], self.knots)
        inputs = hats[:, :, None] * (u - hats @ self.input_levels)[:, None]
        others = np.delete(d, self.channel, axis=1)
        return inputs.reshape(len(u), -1), np.hstack([others, hats[:, 1:]])

    def trajectory(self, run: Trajectory) -> Trajectory:
        """Return an experiment in the lifted signals."""
        u, d = self.signals(run.u, run.d)
        return Trajectory(u, run.y, d)

    def frozen(self, level: float, low: float, high: float, disturbances: int) -> Array:
        """Return the matrix from [u, all disturbances, 1] to the lifted signals, near one level.

        The inputs' weights are those at `level`. The effect of d itself is the chord from `low` to
        `high`, so that the maps of neighbouring intervals agree at their common end.
        """
        (knots, inputs), channel = self.input_levels.shape, self.channel
        own, *ends = hat_functions(np.array([level, low, high]), self.knots)
        u, d, one = np.split(np.eye(inputs + disturbances + 1), [inputs, inputs + disturbances])
        slopes = (ends[1] - ends[0]) / (high - low)
        hats = ends[0][:, None] * one + slopes[:, None] * (d[channel] - low * one)
        lifted = own[:, None, None] * (u - self.input_levels.T @ hats)
        others = np.delete(d, channel, axis=0)
        return np.vstack([lifted.reshape(knots * inputs, -1), others, hats[1:]])
