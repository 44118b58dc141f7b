"""Low-order process models with dead time, in the forms by which engineers describe a plant.

The design report states each path from an input to an output in one of these forms, and the step
test's model is built on them. With a gain K, a dead time L and time constants T and T2, they are

    lag           K e^(-L s) / (T s + 1)
    two lags      K e^(-L s) / ((T s + 1) (T2 s + 1))
    resonance     K e^(-L s) / (T^2 s^2 + 2 damping T s + 1)
    integrator    K e^(-L s) / (s (T s + 1))

Times are in steps. A `ProcessModel` has K = 1, because `agents.identification.process` estimates
the gain separately, by linear least squares. Step responses are computed in closed form, and other
responses by exact zero-order-hold discretisation, which allows a fractional dead time.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.linalg import all_pole_filter
from ddpc_gym.checks import Array
from ddpc_gym.numerics import SQRT_PRECISION

# Both minima are in steps. A time constant below `_MIN_LAG` has no visible effect. A dead time of
# -1 is direct feedthrough, as in a log whose row k holds the reading after u_k.
_MIN_LAG, _MIN_DEAD_TIME = 0.02, -1.0
# A time constant is at most this many times the log's length. The log cannot tell even half of that
# from an integrator.
_MAX_LAG = 8
# A resonance has at most this damping ratio, beyond which no frequency is amplified.
_MAX_DAMPING = 0.5**0.5
# This value of the ratio 4 T T2 / (T + T2)^2 stands for equal lags, since exactly equal poles
# would divide by zero.
EQUAL_LAGS = 1 - SQRT_PRECISION
# Each form maps to the bounds and the starting values of its third parameter, or to None if it has
# none. Two lags are parametrised by their sum and the ratio above, because T and T2 themselves are
# not identifiable where they are equal.
FORMS: dict[str, tuple[tuple[float, float], tuple[float, ...]] | None] = {
    "lag": None,
    "integrator": None,
    "two lags": ((1e-4, EQUAL_LAGS), (0.2, 0.6, 0.95)),
    "resonance": ((0.002, _MAX_DAMPING), (0.05, 0.2, 0.5)),
}


class ProcessModel(NamedTuple):
    """A process model with unit gain.

    Attributes:
        form: "lag", "two lags", "resonance" or "integrator".
        parameters: (L, T) for a lag or an integrator, (L, T, damping) for a resonance, and (L, T +
            T2, 4 T T2 / (T + T2)^2) for two lags. Each may be an array, for a batch of models.
    """

    form: str
    parameters: Any

    def with_parameters(self, parameters: Array) -> "ProcessModel":
        return ProcessModel(self.form, parameters)

    def scales(self) -> Array:
        """Return a typical change of each parameter: |value| + 1 for a time, and 1 for a ratio."""
        return np.append(np.abs(self.parameters[:2]) + 1, np.ones(len(self.parameters) - 2))

    def bounds(self, longest: float) -> Array:
        """Return the parameters' lower and upper bounds in two rows, for `longest` steps of log."""
        last = FORMS[self.form]
        ends = [
            (_MIN_DEAD_TIME, longest),
            (_MIN_LAG, _MAX_LAG * longest),
            *([last[0]] if last else []),
        ]
        return np.transpose(ends)

    def is_distinct_form(self, longest: float) -> bool:
        """Whether the model is more than an imitation of another form, in `longest` steps of log.

        A very long lag imitates an integrator, a well-damped resonance imitates several lags, and a
        very short second lag imitates a dead time.
        """
        found = self.figures()
        return bool(
            found["time_constant"] < _MAX_LAG * longest / 2
            and found.get("damping", 0.0) < 0.99 * _MAX_DAMPING
            and found.get("second_lag", 1.0) > 0.5
        )

    def figures(self) -> dict[str, Any]:
        """Return "time_constant", "dead_time" and, by form, "second_lag" or "damping"."""
        dead_time, time, *rest = self.parameters
        found = {"time_constant": time, "dead_time": dead_time}
        if self.form == "two lags":
            apart = np.sqrt(1 - rest[0]) / 2
            found |= {"time_constant": time * (0.5 + apart), "second_lag": time * (0.5 - apart)}
        return found | ({"damping": rest[0]} if self.form == "resonance" else {})

    def poles(self) -> list[Any]:
        """Return the continuous-time poles, per step."""
        found = self.figures()
        first = -1 / found["time_constant"]
        if self.form == "resonance":
            imaginary = 1j * np.sqrt(1 - found["damping"] ** 2)
            return [first * (found["damping"] + imaginary), first * (found["damping"] - imaginary)]
        if self.form == "two lags":
            return [first, -1 / found["second_lag"]]
        return [first, 0.0] if self.form == "integrator" else [first]

    def step(self, times: Array) -> Array:
        """Return the response at `times` to a unit step at time 0."""
        t, (p, *rest) = np.maximum(times - self.parameters[0], 0.0), self.poles()
        if self.form == "lag":
            return -np.expm1(p * t)
        if self.form == "integrator":
            return t - np.expm1(p * t) / p
        return np.real((p * np.expm1(rest[0] * t) - rest[0] * np.expm1(p * t)) / (rest[0] - p))

    def response(self, u: Array) -> Array:
        """Simulate from rest, with `u` held over each step. Time runs along the first axis.

        The discretisation is exact for any dead time, whole or fractional.
        """
        delay = int(np.floor(self.parameters[0])) + 1
        denominator = self._denominator()
        pulse = np.diff(self.step(delay + np.arange(-1.0, len(denominator))))
        driven = np.zeros((delay + len(u) + len(pulse), *u.shape[1:]))
        for lag, term in enumerate(np.convolve(denominator, pulse)[: len(pulse)], delay):
            driven[lag : lag + len(u)] += term * u
        return all_pole_filter(denominator, driven[: len(u)])

    def transients(self, steps: int) -> list[Array]:
        """Return a basis for the response to an unknown past, as signals of length `steps`.

        The basis holds a step response, for an input that was at another level, and the modes.
        """
        t = np.arange(steps, dtype=float)
        mode = all_pole_filter(self._denominator(), 1.0 * (t == 0))
        return [self.step(t), mode, *[np.append(0.0, mode[:-1])] * (self.form != "lag")]

    def _denominator(self) -> Array:
        """The denominator of the discrete-time transfer function, in powers of 1/z."""
        p, *rest = np.exp(self.poles())
        return np.real([1, -p - rest[0], p * rest[0]] if rest else [1, -p])


def closest_on_grid(form: str, times: Array, step: Array, dead_time: float) -> ProcessModel:
    """Find the model of a form whose step response is most like `step`, by a grid search.

    The measure is the cosine between the responses at `times`, which ignores the gain. The grid's
    dead times lie around the rough estimate `dead_time`. The result is a starting point for a fit.
    """
    last, longest = FORMS[form], times[-1]
    dead_times = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.25]) * (dead_time + 1) - 0.5
    axes = [dead_times, np.geomspace(0.2, 3 * longest, 40), *([np.array(last[1])] if last else [])]
    grid = np.reshape(np.meshgrid(*axes), (len(axes), -1))
    responses = ProcessModel(form, grid[..., None]).step(times)
    correlation = np.abs(responses @ step) / np.linalg.norm(responses, axis=1).clip(min=1e-100)
    return ProcessModel(form, grid[:, correlation.argmax()])
