"""Static curves at a plant's inputs and outputs, between which it is linear:

    v = f(u),    z = G v,    z = g(y).

v and z are the straightened signals. A valve has an f, and a pH probe a g.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array

MAX_KNOTS = 1000
# Of a curve's range. A loop passes through less, such as a dead zone, but does not stay there.
_SLOPE_QUANTILES = 20


class StaticNonlinearity:
    """A rising line through the points (knots, values), which goes straight on beyond them."""

    def __init__(self, knots: ArrayLike, values: ArrayLike) -> None:
        self.knots = checks.finite("A curve's knots", knots)
        self.values = checks.exact("A curve's values", values, self.knots.shape)
        rises = self.knots.ndim == 1 and (np.diff([self.knots, self.values]) > 0).all()
        if not (rises and 2 <= len(self.knots) <= MAX_KNOTS):
            raise InputError(f"a curve must rise, through 2 to {MAX_KNOTS:,} points")
        self.slopes = np.diff(self.values) / np.diff(self.knots)

    def __call__(self, signal: Array) -> Array:
        at = self.segment(signal)
        return self.values[at] + (signal - self.knots[at]) * self.slopes[at]

    def inverse(self, linearised: Array) -> Array:
        at = self.values[1:-1].searchsorted(linearised, "right")
        return self.knots[at] + (linearised - self.values[at]) / self.slopes[at]

    def slopes_across(self, parts: int, straightened: bool) -> Array:
        """From the least to the largest: one for each of so many equal parts of its range."""
        fractions = (np.arange(parts) + 0.5) / parts
        weights = np.diff(self.values if straightened else self.knots)
        return np.quantile(self.slopes, fractions, weights=weights, method="inverted_cdf")

    def segment(self, signal: Array) -> np.ndarray:
        """The index into `slopes`."""
        return self.knots[1:-1].searchsorted(signal, "right")


class ChannelNonlinearities(dict[int, StaticNonlinearity]):
    """The curves of the inputs, or of the outputs, by channel. Signals have channels last."""

    def forward(self, signal: Array) -> Array:
        return self._mapped(signal, inverse=False)

    def inverse(self, linearised: Array) -> Array:
        """Back in the user's units."""
        return self._mapped(linearised, inverse=True)

    straightened, bent = forward, inverse  # their released names

    def change(self, start: Array, by: Array) -> Array:
        """In the user's units, when the straightened signal changes from `start` by so much."""
        return self.inverse(start + by) - self.inverse(start) if self else by

    def typical_slopes(self, channels: int) -> Array:
        """The medians over the straightened range."""
        slopes = np.ones(channels)
        slopes[list(self)] = [
            curve.slopes_across(1, straightened=True)[0] for curve in self.values()
        ]
        return slopes

    def slope_spreads(self, channels: int, straightened: bool) -> Array:
        """The least, median and largest slopes in three rows, relative to the typical ones.

        The median is over the straightened range, or over the user's.
        """
        slopes = np.ones((3, channels))
        for channel, curve in self.items():
            slopes[::2, channel] = curve.slopes_across(_SLOPE_QUANTILES, straightened=True)[[0, -1]]
            slopes[1, channel] = curve.slopes_across(1, straightened)[0]
        return np.sort(slopes, axis=0) / self.typical_slopes(channels)

    def _mapped(self, signal: Array, inverse: bool) -> Array:
        mapped = np.array(signal, dtype=float) if self else signal
        for channel, curve in self.items():
            mapped[..., channel] = (curve.inverse if inverse else curve)(mapped[..., channel])
        return mapped


@dataclass(frozen=True)
class HammersteinWiener:
    """f and g. It is false if no channel has a curve."""

    inputs: ChannelNonlinearities = field(default_factory=ChannelNonlinearities)
    outputs: ChannelNonlinearities = field(default_factory=ChannelNonlinearities)

    def __bool__(self) -> bool:
        return bool(self.inputs or self.outputs)

    def trajectory(self, run: Trajectory) -> Trajectory:
        return Trajectory(self.inputs.forward(run.u), self.outputs.forward(run.y), run.d)

    def observation(self, task: Task, obs: Array) -> Array:
        if not self:
            return obs
        obs = obs.copy()
        u, *outputs = task.split(obs)
        u[:] = self.inputs.forward(u)
        for y in (*outputs, *task.bands(obs)) if task.scheduled_bands else outputs:
            y[:] = self.outputs.forward(y)
        return obs

    def levels(self, named: Mapping[str, Array]) -> dict[str, Array]:
        """Straightens settings that are named as a task's, such as `input_min`. A price stays."""
        sides = {"input": self.inputs, "output": self.outputs}
        return {
            name: v if name == "input_price" else sides[name.partition("_")[0]].forward(v)
            for name, v in named.items()
        }

    def noise_factors(self, task: Task) -> Array:
        """Each input's least, median and most noise over the set-points, if typical slopes give 1.

        A sensor's noise n is g' n in z, and the controller's answer dv to it is dv / f' in u.
        """
        lowest, median, highest = self.outputs.slope_spreads(task.outputs, straightened=False)
        input_slopes = self.inputs.slope_spreads(task.inputs, straightened=True)[::-1]
        return [[lowest.min()], [median.mean()], [highest.max()]] / input_slopes

    def to_arrays(self) -> dict[str, Array]:
        return {
            f"{kind}_curve_{channel}": np.stack([curve.knots, curve.values])
            for kind, side in (("input", self.inputs), ("output", self.outputs))
            for channel, curve in side.items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], task: Task) -> "HammersteinWiener":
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
