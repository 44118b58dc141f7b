"""The few forms by which engineers describe a path, each with a gain K and a dead time L:

    lag           K e^(-L s) / (T s + 1)
    two lags      K e^(-L s) / ((T s + 1) (T2 s + 1))
    resonance     K e^(-L s) / (T^2 s^2 + 2 damping T s + 1)
    integrator    K e^(-L s) / (s (T s + 1))

Times are in steps. A `ProcessModel` is all of that but the gain.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.linalg import all_pole_filter
from ddpc_gym.checks import Array

# In scaled signals. A simulation error below this counts as none, and is no evidence of anything.
ERROR_FLOOR = 1e-3
# A lag far below a step is no longer one. A row's input may have acted during the step before it.
_MIN_LAG, _MIN_DEAD_TIME = 0.02, -1.0
# In lengths of the log, which cannot tell a lag of half as much from an integrator.
_MAX_LAG = 8
# With this much damping, no frequency is amplified: it is no resonance.
_MAX_DAMPING = 0.5**0.5
# Poles that are quite equal would divide by zero. Nearly equal ones are within a factor of 2.
_EQUAL_LAGS, _NEARLY_EQUAL_LAGS = 1 - 1e-8, 8 / 9
# For each form's last parameter: its bounds, and values to start from. Two lags have their sum and
# 4 T T2 / (T + T2)^2, since T and T2 themselves cannot be told apart where they are equal.
FORMS: dict[str, tuple[tuple[float, float], tuple[float, ...]] | None] = {
    "lag": None,
    "integrator": None,
    "two lags": ((1e-4, _EQUAL_LAGS), (0.2, 0.6, 0.95)),
    "resonance": ((0.002, _MAX_DAMPING), (0.05, 0.2, 0.5)),
}


class ProcessModel(NamedTuple):
    """`numbers` are L, a time, and for a form of second order one more. They may be arrays."""

    form: str
    parameters: Any

    def with_parameters(self, parameters: Array) -> "ProcessModel":
        return ProcessModel(self.form, parameters)

    def scales(self) -> Array:
        """A typical change of each parameter: a time's own size, and 1 for a ratio."""
        return np.append(np.abs(self.parameters[:2]) + 1, np.ones(len(self.parameters) - 2))

    def bounds(self, longest: float) -> Array:
        """In two rows, for a log of so many steps."""
        last = FORMS[self.form]
        ends = [
            (_MIN_DEAD_TIME, longest),
            (_MIN_LAG, _MAX_LAG * longest),
            *([last[0]] if last else []),
        ]
        return np.transpose(ends)

    def is_distinct_form(self, longest: float) -> bool:
        """Not if it only mimics another form: an integrator, many lags, or a dead time."""
        found = self.figures()
        return bool(
            found["time_constant"] < _MAX_LAG * longest / 2
            and found.get("damping", 0.0) < 0.99 * _MAX_DAMPING
            and found.get("second_lag", 1.0) > 0.5
        )

    def merge_equal_lags(self) -> "ProcessModel":
        """Of an estimate and its draws: two lags that may well be equal are given as equal."""
        if self.form != "two lags":
            return self
        if (
            self.parameters[2, 0] < _NEARLY_EQUAL_LAGS
            or np.quantile(self.parameters[2], 0.975) < _EQUAL_LAGS
        ):
            return self
        parameters = self.parameters.copy()
        parameters[2, 0] = _EQUAL_LAGS
        return self._replace(parameters=parameters)

    def figures(self) -> dict[str, Any]:
        dead_time, time, *rest = self.parameters
        found = {"time_constant": time, "dead_time": dead_time}
        if self.form == "two lags":
            apart = np.sqrt(1 - rest[0]) / 2
            found |= {"time_constant": time * (0.5 + apart), "second_lag": time * (0.5 - apart)}
        return found | ({"damping": rest[0]} if self.form == "resonance" else {})

    def poles(self) -> list[Any]:
        found = self.figures()
        first = -1 / found["time_constant"]
        if self.form == "resonance":
            imaginary = 1j * np.sqrt(1 - found["damping"] ** 2)
            return [first * (found["damping"] + imaginary), first * (found["damping"] - imaginary)]
        if self.form == "two lags":
            return [first, -1 / found["second_lag"]]
        return [first, 0.0] if self.form == "integrator" else [first]

    def step(self, times: Array) -> Array:
        """The response to a unit step at time 0."""
        t, (p, *rest) = np.maximum(times - self.parameters[0], 0.0), self.poles()
        if self.form == "lag":
            return -np.expm1(p * t)
        if self.form == "integrator":
            return t - np.expm1(p * t) / p
        return np.real((p * np.expm1(rest[0] * t) - rest[0] * np.expm1(p * t)) / (rest[0] - p))

    def response(self, u: Array) -> Array:
        """From rest, to an input that is held over each step. It is exact for any dead time."""
        delay = int(np.floor(self.parameters[0])) + 1
        denominator = self._denominator()
        pulse = np.diff(self.step(delay + np.arange(-1.0, len(denominator))))
        driven = np.zeros((delay + len(u) + len(pulse), *u.shape[1:]))
        for lag, term in enumerate(np.convolve(denominator, pulse)[: len(pulse)], delay):
            driven[lag : lag + len(u)] += term * u
        return all_pole_filter(denominator, driven[: len(u)])

    def transients(self, steps: int) -> list[Array]:
        """What an unknown past leaves: the modes, and an input that was at another level."""
        t = np.arange(steps, dtype=float)
        mode = all_pole_filter(self._denominator(), 1.0 * (t == 0))
        return [self.step(t), mode, *[np.append(0.0, mode[:-1])] * (self.form != "lag")]

    def _denominator(self) -> Array:
        p, *rest = np.exp(self.poles())
        return np.real([1, -p - rest[0], p * rest[0]] if rest else [1, -p])


def closest_on_grid(form: str, times: Array, step: Array, dead_time: float) -> ProcessModel:
    """Of those on a grid, the one that is most like a step response, whatever the gain."""
    last, longest = FORMS[form], times[-1]
    dead_times = np.array([0.0, 0.25, 0.5, 0.75, 1.0, 1.25]) * (dead_time + 1) - 0.5
    axes = [dead_times, np.geomspace(0.2, 3 * longest, 40), *([np.array(last[1])] if last else [])]
    grid = np.reshape(np.meshgrid(*axes), (len(axes), -1))
    responses = ProcessModel(form, grid[..., None]).step(times)
    correlation = np.abs(responses @ step) / np.linalg.norm(responses, axis=1).clip(min=1e-100)
    return ProcessModel(form, grid[:, correlation.argmax()])
