"""The multiple-input, single-output (MISO) process model that steers the automatic step test.

The test plans its moves and detects faults with one such model per output, which
`agents.identification.process.online_fit` estimates. It has the Hammerstein-Wiener form

    g(y) = sum_i G_i(s) f_i(u_i) + offset + drift + e
    G(s) = (1 + z s) e^(-L s) / (T^2 s^2 + 2 damping T s + 1)

where f_i and g are piecewise-linear static nonlinearities and e is the residual. G has a dead time
L, a time constant T and a zero at -1/z, and the gain is in the slopes of f_i. This one form covers
lags, resonances, inverse responses and, as very long lags, integrators.

An input is a change from the start as a fraction of its range. An output runs from 0 to 1 over its
band, the range that the test should cover. Times are in samples.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.models.process_model import EQUAL_LAGS, ProcessModel
from ddpc_gym.checks import Array

# These time constants, in samples, model the initial transient of a plant that was not at rest.
_TRANSIENT_LAGS = np.array([15.0, 50.0, 170.0])


@dataclass(frozen=True)
class Dynamics:
    """The transfer function G from one input to one output, with unit gain.

    Attributes:
        parameters: L, log(lag), log(damping) and z / lag, where lag = T (1 + 2 damping).
    """

    parameters: Array

    @property
    def dead_time(self) -> float:
        return float(self.parameters[0])

    def with_parameters(self, parameters: Array) -> "Dynamics":
        return Dynamics(parameters)

    def scales(self) -> Array:
        """Return a typical change of each parameter, which scales the search."""
        return np.array([1 + abs(self.dead_time) / 5, 0.3, 1, 0.3])

    def bounds(self, longest: float) -> Array:
        """Return the lower and upper parameter bounds as two rows, for `longest` samples of log."""
        return np.array([[-1, -2, -6, -100], [longest, np.log(30 * longest), 6, 100]])

    @cached_property
    def process_model(self) -> ProcessModel:
        """G without its zero: a resonance if the damping is below 1, and otherwise two lags."""
        damping = np.exp(self.parameters[2])
        time = np.exp(self.parameters[1]) / (1 + 2 * damping)
        if damping < 1:
            return ProcessModel("resonance", [self.dead_time, time, damping])
        return ProcessModel(
            "two lags", [self.dead_time, 2 * damping * time, EQUAL_LAGS / damping**2]
        )

    def response(self, v: Array) -> Array:
        """Simulate G from rest, with a backward difference for the zero.

        Time runs along the first axis of `v`. An input acts on its own row's output at the
        earliest.
        """
        x = self.process_model.response(v)
        lead = self.parameters[3] * np.exp(self.parameters[1])
        return x + lead * np.diff(x, axis=0, prepend=0.0)


@dataclass(frozen=True)
class ChannelModel:
    """The path from one input to one output: a static nonlinearity f, followed by dynamics G.

    Attributes:
        dynamics: The transfer function G.
        levels: The breakpoints of f in increasing order, which span the inputs tried so far.
        slopes: The slope of f on each segment between two levels.
        evidence: A chi-squared statistic for the path: the rise in the residual sum of squares if
            it is left out, divided by the noise variance.
    """

    dynamics: Dynamics
    levels: Array
    slopes: Array
    evidence: float

    def curve(self, u: Array) -> Array:
        """Evaluate f, and extrapolate it beyond the levels with at least its mean slope.

        A flat end may be a dead zone, beyond which the input acts again.
        """
        within, mean = u.clip(self.levels[0], self.levels[-1]), self.mean_slope
        below, above = mean * np.maximum(self.slopes[[0, -1]] / (mean or 1), 1.0)
        beyond = (u - within) * np.where(u > within, above, below)
        return ramp_basis(within, self.levels) @ self.slopes + beyond

    @cached_property
    def mean_slope(self) -> float:
        """The mean slope of f, weighted by each segment's effect so that a dead zone is ignored."""
        effects = np.abs(self.slopes) * np.diff(self.levels) + 1e-100
        return float(np.average(self.slopes, weights=effects))


@dataclass(frozen=True)
class OutputModel:
    """The model of one output. The default has no paths, and predicts zero.

    Attributes:
        paths: The path from each input that has moved, by the input's index.
        drift: The weights of the columns of `drift_basis`, of which the first is the offset.
        curve: The output nonlinearity g.
        corner: The corner frequency of the high-pass filter that whitens e, in radians per fitted
            point, or 0 for no filter.
    """

    paths: dict[int, ChannelModel] = field(default_factory=dict)
    drift: Array = field(default_factory=lambda: np.zeros(2))
    curve: StaticNonlinearity = field(default_factory=StaticNonlinearity.identity)
    corner: float = 0.0

    def simulate(self, u: Array) -> Array:
        """Simulate g(y) from the test's start, for inputs of shape (samples, inputs)."""
        z = drift_basis(len(u), len(self.drift) > 2) @ self.drift
        for channel, path in self.paths.items():
            z = z + path.dynamics.response(path.curve(u[:, channel]))
        return z


def ramp_basis(signal: Array, levels: Array) -> Array:
    """Return a basis for piecewise-linear functions of `signal` that pass through the origin.

    Each segment between two levels has a column: the signed length of its part between 0 and the
    signal. A column's weight is thus that segment's slope. The outer segments extend without limit.
    """
    low, high = np.append(-np.inf, levels[1:-1]), np.append(levels[1:-1], np.inf)
    return signal[:, None].clip(low, high) - np.zeros(1).clip(low, high)


def drift_basis(rows: int, with_transients: bool) -> Array:
    """Return columns for an offset, a linear trend and, optionally, three decaying exponentials."""
    t = np.arange(rows, dtype=float)[:, None]
    return np.hstack(
        [t**0, t / _TRANSIENT_LAGS[-1], *[np.exp(-t / _TRANSIENT_LAGS)] * with_transients]
    )
