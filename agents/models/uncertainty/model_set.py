"""The set of plant models that are consistent with a log: samples from an ARX posterior.

`agents.identification.plant_models` fits the set. The review and the tuning of a controller test
its loop on these models, as a Monte Carlo analysis of robustness. Each is a high-order ARX model,

    y_k = sum_{j>=1} a_j y_{k-j} + sum_{j>=0} b_j w_{k-j} + c + e_k

where y holds the outputs, w the inputs and then the measured disturbances, c is a constant and e is
white noise. Signals are centred, and scaled by their standard deviations in the log. The number of
lags is called the window, and one step k lasts `stride` samples of the log. A path leads from one
channel of w to one output.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.models.arx import RegressorLayout, pole_magnitudes
from agents.models.scaling import SignalScaling
from agents.models.uncertainty.misfit import Misfit
from agents.models.uncertainty.step_responses import StepResponses
from agents.models.uncertainty.tones import Tones, find_tones
from agents.significance import SETTLING_BAND
from ddpc_gym.checks import Array
from ddpc_gym.numerics import DIVERGENCE_LIMIT

# To test for settling, a step response is simulated for about this many windows. Over the second
# half, it must stay within `SETTLING_BAND` of its final value, as a fraction of that value.
_SETTLING_WINDOWS = 20
# The low-frequency gain is that at s = 1 / (this many time scales), and not at s = 0. That gives
# the steady-state gain of a lag, and a finite gain for an integrator.
_STEADY_TIME_SCALES = 200


@dataclass(frozen=True)
class ModelSet:
    """The nominal model, which is the posterior mean, followed by draws from the posterior.

    Attributes:
        coefficients: Shape (models, outputs, regressors), laid out as in `RegressorLayout`.
        noise: A matrix S such that S S' is the covariance of e.
        scaling: The models' signal scales, window and stride.
        misfit: The gain variations and the noise properties that one linear model misses.
        record: The scaled (w, y) of the longest experiment that the models were fitted to.
    """

    coefficients: Array
    noise: Array
    scaling: SignalScaling
    misfit: Misfit
    record: tuple[Array, Array]

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, which: slice | np.ndarray) -> "ModelSet":
        return replace(self, coefficients=self.coefficients[which])

    @property
    def stride(self) -> int:
        return self.scaling.stride

    def polynomials(self) -> tuple[Array, Array]:
        """Return A and B of A(q) y = B(q) w + c + e, in shape (models, lag, outputs, channel)."""
        layout = RegressorLayout(self.scaling)
        a, b = (self.coefficients[..., lags].swapaxes(1, 2) for lags in (layout.y[1:], layout.u))
        identity = np.broadcast_to(np.eye(a.shape[-1]), a[:, :1].shape)
        return np.concatenate([identity, -a], axis=1), b

    def with_gain_errors(self, inputs: int, gain_error: float = 1.0) -> "ModelSet":
        """Return the set with gain errors applied to the draws. The nominal model is unchanged.

        The draws take the gain factors of `misfit` in turn.

        Args:
            inputs: The number of manipulated inputs. The disturbances' gains are left alone.
            gain_error: A further factor, by which each input's gain is too high in half of the
                draws and too low in the others.
        """
        draws, coefficients = len(self) - 1, self.coefficients.copy()
        by_output = np.resize(self.misfit.gains, (draws, coefficients.shape[1], 1, 1))
        is_high = np.arange(draws)[:, None] >> np.arange(inputs) % 3 & 1
        by_input = (gain_error ** (2.0 * is_high - 1))[:, None, None]
        coefficients[1:, :, RegressorLayout(self.scaling).u[:, :inputs]] *= by_output * by_input
        return replace(self, coefficients=coefficients)

    @cached_property
    def tones(self) -> Tones:
        """The steady sinusoids, such as mains hum, that the inputs do not explain in `record`."""
        A, B = (polynomial[0] for polynomial in self.polynomials())
        return find_tones(*self.record, A, B, np.linalg.norm(self.noise, axis=1))

    def equilibria(self, w: Array, inputs: int) -> tuple[Array, Array]:
        """Return each model's steady state (w, y) nearest to `w` and to the log's mean output.

        Only the first `inputs` entries of w, the manipulated ones, may change.
        """
        A, B = (polynomial.sum(axis=1) for polynomial in self.polynomials())
        imbalance = B @ w + self.coefficients[..., RegressorLayout(self.scaling).one].sum(axis=-1)
        inverse = np.linalg.pinv(np.concatenate([-B[..., :inputs], A], axis=2))
        change = (inverse @ imbalance[..., None])[..., 0]
        # A load in the log can make the steady-state gain uncertain, and this solution far off. The
        # plant was held within the logged range of w, so the result is clipped to that.
        logged = np.vstack([self.record[0], w])
        rest = w + np.pad(change[:, :inputs], ((0, 0), (0, len(w) - inputs)))
        return rest.clip(logged.min(axis=0), logged.max(axis=0)), change[:, inputs:]

    def set_point_steps(self, inputs: int, tracked: Sequence[int]) -> tuple[Array, Array]:
        """Return the nominal steady state (u, y) after a unit step of each tracked output.

        The other tracked outputs stay at zero, in the least-squares sense if the inputs cannot
        achieve that. The shapes are (tracked, inputs) and (tracked, outputs).
        """
        A, B = (polynomial[0].sum(axis=0) for polynomial in self.polynomials())
        steady = np.linalg.svd(np.hstack([-B[:, :inputs], A]))[2][len(A) :].T
        steps = (steady @ np.linalg.pinv(steady[inputs:][tracked])).T
        return steps[:, :inputs], steps[:, inputs:]

    @property
    def low_frequency_gain(self) -> Array:
        """The nominal gain matrix near the steady state, in shape (outputs, channels of w)."""
        delay = np.exp(-self.stride / (_STEADY_TIME_SCALES * self.step_responses.time_scale))
        A, B = (np.polynomial.polynomial.polyval(delay, taps[0]) for taps in self.polynomials())
        return np.linalg.solve(A, B)

    def rest(self) -> Array:
        """Return the zero state for `step`: a row for each model of past [y, w], newest first."""
        return np.zeros((len(self), self._taps.shape[-1] - self.scaling.task.inputs))

    def step(self, x: Array, w: Array, e: Array | float = 0.0) -> tuple[Array, Array]:
        """Advance all models by one step as a batch, like a `Plant`, in deviations from rest.

        Returns:
            The next state and the output, each with one row per model.
        """
        regressors = np.concatenate((w, x), axis=1)
        y = ((self._taps @ regressors[..., None])[..., 0] + e).clip(
            -DIVERGENCE_LIMIT, DIVERGENCE_LIMIT
        )
        return np.concatenate((y, regressors[:, : x.shape[1] - y.shape[1]]), axis=1), y

    @cached_property
    def step_responses(self) -> StepResponses:
        """The models' step responses, over two windows plus 60 steps for a slow final approach."""
        return StepResponses(self._simulate_steps(2 * self.scaling.past + 60), self.stride)

    @cached_property
    def rise_times(self) -> Array:
        """The nominal 10% to 90% rise times in samples, in shape (outputs, channels of w).

        The time is NaN for a path that has no detectable effect, or does not settle.
        """
        return self.time_to(0.9) - self.time_to(0.1)

    @property
    def settles(self) -> bool:
        """Whether the nominal step response settles on every path that is strong (`major`)."""
        return bool(np.isfinite(self.rise_times[self.step_responses.major]).all())

    @property
    def time_constant(self) -> float:
        """The longest time to 63% of a step in samples, or `time_scale` if `settles` is false."""
        plant = self.step_responses
        times = self.time_to(1 - 1 / math.e)[plant.major]
        return float(times.max(initial=1.0)) if self.settles else plant.time_scale

    @cached_property
    def is_unstable(self) -> bool:
        """Whether a nominal mode doubles within the window, which an integrator's never does."""
        radius = pole_magnitudes(self.coefficients[0], RegressorLayout(self.scaling)).max()
        return bool(radius > 2 ** (1 / self.scaling.past))

    def time_to(self, fraction: float) -> Array:
        """Return when each nominal step response reaches `fraction` of its final value, or NaN."""
        y = self._long_step_responses
        late, final = y[len(y) // 2 :], y[-1]
        is_settled = (np.abs(late - final).max(axis=0) < SETTLING_BAND * np.abs(final)) & (
            np.abs(final) < DIVERGENCE_LIMIT
        )
        times = self.stride * (y * np.sign(final) >= fraction * np.abs(final)).argmax(axis=0)
        return np.where(is_settled & self.step_responses.detected, times, np.nan)

    @cached_property
    def _long_step_responses(self) -> Array:
        return self[:1]._simulate_steps(_SETTLING_WINDOWS * self.scaling.past + 60)[0]

    def _simulate_steps(self, steps: int) -> Array:
        """Simulate a unit step of each channel of w, in shape (models, steps, outputs, w)."""
        task = self.scaling.task
        y = np.empty((len(self), steps, task.outputs, task.inputs))
        for channel, unit in enumerate(np.eye(task.inputs)):
            x, w = self.rest(), np.tile(unit, (len(self), 1))
            for k in range(steps):
                x, y[:, k, :, channel] = self.step(x, w)
        return y

    @cached_property
    def _taps(self) -> Array:
        """The coefficients of [w_k, y_{k-1}, w_{k-1}, y_{k-2}, ...]."""
        layout = RegressorLayout(self.scaling)
        lags = np.append(layout.u[0], np.hstack([layout.y[1:], layout.u[1:]]))
        return np.ascontiguousarray(self.coefficients[..., lags])
