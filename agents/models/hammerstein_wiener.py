"""The static nonlinearities of a Hammerstein-Wiener model, as increasing piecewise-linear curves.

The model has linear dynamics G between a curve f at each input u and a curve at each output y:

    v = f(u),    z = G v,    z = g(y)

So g is the inverse of the plant's output nonlinearity. A valve has an f, and a pH probe has a g.
The signals v and z are called linearised. `ddpc-gym design` identifies the curves, and its linear
controller works on v and z. This module maps data, observations and limits between those and the
plant's units, and summarises the curves' slopes for the analysis of robustness and noise.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array

# A curve has at most this many knots, which bounds the size of one that a file or a user gives.
MAX_KNOTS = 1000
# Every slope of a fitted curve is at least this fraction of its mean slope. The inverse of a flat
# segment would be a jump.
MIN_SLOPE = 0.02
# A fit expects the slope to change by this fraction from one segment to the next. It is the
# standard deviation of the smoothness prior.
SLOPE_CHANGE_STD = 0.5
# A curve's extreme slopes are the first and last of this many quantiles over its range. A loop
# passes through a narrower feature, such as a dead zone, but does not stay there.
_SLOPE_QUANTILES = 20


class StaticNonlinearity:
    """A strictly increasing piecewise-linear curve, extrapolated linearly beyond its ends.

    Calling it maps a signal from the plant's units to the linearised signal.

    Attributes:
        knots: The breakpoints in the plant's units, in increasing order.
        values: The linearised signal at each knot.
        slopes: The slope of each segment between two knots.
    """

    def __init__(self, knots: ArrayLike, values: ArrayLike) -> None:
        self.knots = checks.finite("A curve's knots", knots)
        self.values = checks.exact("A curve's values", values, self.knots.shape)
        rises = self.knots.ndim == 1 and (np.diff([self.knots, self.values]) > 0).all()
        if not (rises and 2 <= len(self.knots) <= MAX_KNOTS):
            raise InputError(f"a curve must rise, through 2 to {MAX_KNOTS:,} points")
        self.slopes = np.diff(self.values) / np.diff(self.knots)

    @classmethod
    def identity(cls) -> "StaticNonlinearity":
        """Return the straight line that leaves a signal unchanged."""
        return cls([0, 1], [0, 1])

    def __call__(self, signal: Array) -> Array:
        at = self.segment(signal)
        return self.values[at] + (signal - self.knots[at]) * self.slopes[at]

    def inverse(self, linearised: Array) -> Array:
        """Map a linearised signal back to the plant's units."""
        at = self.values[1:-1].searchsorted(linearised, "right")
        return self.knots[at] + (linearised - self.values[at]) / self.slopes[at]

    def slope_quantiles(self, parts: int, linearised: bool) -> Array:
        """Return `parts` quantiles of the slope, in increasing order. One part gives the median.

        Each stands for an equal part of the curve's range. That is the range of the linearised
        signal if `linearised`, and otherwise the range in the plant's units.
        """
        fractions = (np.arange(parts) + 0.5) / parts
        weights = np.diff(self.values if linearised else self.knots)
        return np.quantile(self.slopes, fractions, weights=weights, method="inverted_cdf")

    def segment(self, signal: Array) -> np.ndarray:
        """Return the index into `slopes` of the segment in which each value lies."""
        return self.knots[1:-1].searchsorted(signal, "right")


class ChannelNonlinearities(dict[int, StaticNonlinearity]):
    """The curves of the inputs, or of the outputs, by channel index.

    A channel without an entry is linear, and passes unchanged. Signals have shape (..., channels).
    """

    def forward(self, signal: Array) -> Array:
        """Map signals from the plant's units to the linearised signals."""
        return self._mapped(signal, inverse=False)

    def inverse(self, linearised: Array) -> Array:
        """Map linearised signals back to the plant's units."""
        return self._mapped(linearised, inverse=True)

    straightened, bent = forward, inverse  # the released names of these two methods

    def change(self, start: Array, by: Array) -> Array:
        """Return the change in the plant's units for a linearised step of `by` from `start`."""
        return self.inverse(start + by) - self.inverse(start) if self else by

    def typical_slopes(self, channels: int) -> Array:
        """Return each channel's median slope over its linearised range, or 1 if it has no curve."""
        slopes = np.ones(channels)
        slopes[list(self)] = [
            curve.slope_quantiles(1, linearised=True)[0] for curve in self.values()
        ]
        return slopes

    def relative_slope_range(self, channels: int, linearised: bool) -> Array:
        """Return the lowest, median and highest slopes, as multiples of `typical_slopes`.

        The result has shape (3, channels). The median is over the linearised range if
        `linearised`, and otherwise over the range in the plant's units.
        """
        slopes = np.ones((3, channels))
        for channel, curve in self.items():
            slopes[::2, channel] = curve.slope_quantiles(_SLOPE_QUANTILES, linearised=True)[[0, -1]]
            slopes[1, channel] = curve.slope_quantiles(1, linearised)[0]
        return np.sort(slopes, axis=0) / self.typical_slopes(channels)

    def _mapped(self, signal: Array, inverse: bool) -> Array:
        mapped = np.array(signal, dtype=float) if self else signal
        for channel, curve in self.items():
            mapped[..., channel] = (curve.inverse if inverse else curve)(mapped[..., channel])
        return mapped


@dataclass(frozen=True)
class HammersteinWiener:
    """The input curves f and the output curves g of a plant; false as a bool if it has none.

    Attributes:
        inputs: The curves v = f(u), by input channel.
        outputs: The curves z = g(y), by output channel.
    """

    inputs: ChannelNonlinearities = field(default_factory=ChannelNonlinearities)
    outputs: ChannelNonlinearities = field(default_factory=ChannelNonlinearities)

    def __bool__(self) -> bool:
        return bool(self.inputs or self.outputs)

    def trajectory(self, run: Trajectory) -> Trajectory:
        """Return a recorded experiment with its inputs and outputs linearised."""
        return Trajectory(self.inputs.forward(run.u), self.outputs.forward(run.y), run.d)

    def observation(self, task: Task, obs: Array) -> Array:
        """Return an observation with its inputs, outputs, reference and limits linearised."""
        if not self:
            return obs
        obs = obs.copy()
        u, *outputs = task.split(obs)
        outputs += task.bands(obs) if task.scheduled_bands else ()
        for side, signals in ((self.inputs, [u]), (self.outputs, outputs)):
            for (channel, curve), signal in itertools.product(side.items(), signals):
                signal[..., channel] = curve(signal[..., channel])
        return obs

    def linearised_limits(self, named: Mapping[str, Array]) -> dict[str, Array]:
        """Linearise limits and levels that are named as in a `Task`, such as `input_min`.

        `input_price` is not a level of a signal, and passes unchanged.
        """
        sides = {"input": self.inputs, "output": self.outputs}
        return {
            name: v if name == "input_price" else sides[name.partition("_")[0]].forward(v)
            for name, v in named.items()
        }

    def noise_factors(self, task: Task) -> Array:
        """Return the factors by which the curves scale the sensor noise that reaches each input.

        Sensor noise n becomes g' n in z, and the controller's response dv becomes dv / f' in u,
        where f' and g' are the local slopes. The result has shape (3, inputs): the lowest, median
        and highest factor over the set-points, relative to the factor at the typical slopes.
        """
        lowest, median, highest = self.outputs.relative_slope_range(task.outputs, linearised=False)
        input_slopes = self.inputs.relative_slope_range(task.inputs, linearised=True)[::-1]
        return [[lowest.min()], [median.mean()], [highest.max()]] / input_slopes

    def to_arrays(self) -> dict[str, Array]:
        """Return each curve as [knots, values], under its name in a saved controller."""
        return {
            f"{kind}_curve_{channel}": np.stack([curve.knots, curve.values])
            for kind, side in (("input", self.inputs), ("output", self.outputs))
            for channel, curve in side.items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], task: Task) -> "HammersteinWiener":
        """Rebuild the curves from the arrays of a saved controller."""

        def side(kind: str, channels: int) -> ChannelNonlinearities:
            names = {channel: f"{kind}_curve_{channel}" for channel in range(channels)}
            return ChannelNonlinearities(
                {
                    c: StaticNonlinearity(*arrays[name])
                    for c, name in names.items()
                    if name in arrays
                }
            )

        return cls(side("input", task.inputs), side("output", task.outputs))
