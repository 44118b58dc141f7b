"""The rough model that steers a test. For each output,

    g(y) = sum_i G_i(s) f_i(u_i) + offset + drift + e,
    G(s) = (1 + z s) e^(-L s) / (T^2 s^2 + 2 damping T s + 1),

where f and g are straight between a few levels. That spans lags, integrators, resonances and
inverse responses. Inputs count from their start in shares of their range, outputs in shares of
their band, and times in samples.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.models.process_model import ProcessModel
from ddpc_gym.checks import Array

# Time constants of what a rig that is not at rest may still be doing.
_TRANSIENT_LAGS = np.array([15.0, 50.0, 170.0])
# Of the mean slope. A flat end may be that of a dead zone, so more is expected beyond it.
_MIN_SLOPE_BEYOND = 0.5


@dataclass(frozen=True)
class Dynamics:
    """G, by L, log(lag), log(damping) and z / lag, where lag = T (1 + 2 damping)."""

    parameters: Array

    @property
    def dead_time(self) -> float:
        return float(self.parameters[0])

    def with_parameters(self, parameters: Array) -> "Dynamics":
        return Dynamics(parameters)

    def scales(self) -> Array:
        """A typical change of each parameter, for a search."""
        return np.array([1 + abs(self.dead_time) / 5, 0.3, 1, 0.3])

    def bounds(self, longest: float) -> Array:
        """The least and the largest parameters in two rows, for a test of so many samples."""
        return np.array([[-1, -2, -6, -100], [longest, np.log(30 * longest), 6, 100]])

    @cached_property
    def process_model(self) -> ProcessModel:
        damping = np.exp(self.parameters[2])
        time = np.exp(self.parameters[1]) / (1 + 2 * damping)
        if damping < 1:
            return ProcessModel("resonance", [self.dead_time, time, damping])
        return ProcessModel(
            "two lags", [self.dead_time, 2 * damping * time, (1 - 1e-8) / damping**2]
        )

    def response(self, v: Array) -> Array:
        """From rest. A row's input acts on the same row's output at the earliest."""
        x = self.process_model.response(v)
        lead = self.parameters[3] * np.exp(self.parameters[1])
        return x + lead * np.diff(x, axis=0, prepend=0.0)


@dataclass(frozen=True)
class ChannelModel:
    """From one input to one output.

    Attributes:
        levels, slopes: Of f.
        evidence: What the fit would lose without this path, in units of chi-squared.
    """

    dynamics: Dynamics
    levels: Array
    slopes: Array
    evidence: float

    def curve(self, u: Array) -> Array:
        within, mean = u.clip(self.levels[0], self.levels[-1]), self.mean_slope
        below, above = mean * np.maximum(self.slopes[[0, -1]] / (mean or 1), _MIN_SLOPE_BEYOND)
        beyond = (u - within) * np.where(u > within, above, below)
        return ramp_basis(within, self.levels) @ self.slopes + beyond

    @cached_property
    def mean_slope(self) -> float:
        """Over the effect and not over the input, so that a dead zone does not count."""
        effects = np.abs(self.slopes) * np.diff(self.levels) + 1e-100
        return float(np.average(self.slopes, weights=effects))


@dataclass(frozen=True)
class OutputModel:
    """That of one output.

    Attributes:
        paths: By input.
        drift: The weights of the columns of `drifts`.
        corner: Of the high-pass that whitens e, in radians per fitted point; or 0 for none.
    """

    paths: dict[int, ChannelModel] = field(default_factory=dict)
    drift: Array = field(default_factory=lambda: np.zeros(2))
    curve: StaticNonlinearity = field(default_factory=lambda: StaticNonlinearity([0, 1], [0, 1]))
    corner: float = 0.0

    def simulate(self, u: Array) -> Array:
        """g(y)."""
        z = drift_basis(len(u), len(self.drift) > 2) @ self.drift
        for channel, path in self.paths.items():
            z = z + path.dynamics.response(path.curve(u[:, channel]))
        return z


def ramp_basis(signal: Array, levels: Array) -> Array:
    """A column for each segment between levels: how much of it lies between 0 and the signal."""
    low, high = np.append(-np.inf, levels[1:-1]), np.append(levels[1:-1], np.inf)
    return signal[:, None].clip(low, high) - np.zeros(1).clip(low, high)


def drift_basis(rows: int, with_transients: bool) -> Array:
    t = np.arange(rows, dtype=float)[:, None]
    return np.hstack(
        [t**0, t / _TRANSIENT_LAGS[-1], *[np.exp(-t / _TRANSIENT_LAGS)] * with_transients]
    )
