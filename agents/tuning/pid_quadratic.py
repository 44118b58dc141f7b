"""The `PID` agent's tuning objective: the task's quadratic cost, with a bound on the sensitivity.

The cost is that of a unit step of each set-point and of 100 steps of noise, integrated over
frequency by Parseval's theorem. Take the plant y = G u + H e and the PID law u = F r - B y, with
output y, input u, set-point r and white noise e. Then

    u = (I + B G)^-1 [F, -B H] [r; e],    y - r = G u + [-I, H] [r; e].

The objective is log(cost) plus a penalty on the peak of the input sensitivity (I + B G)^-1.
Stability is tested by Nyquist's criterion.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents.analysis.stability import is_stable
from agents.batched_linalg import determinant, inverse, matmul
from agents.control.pid import Gains
from agents.linalg import max_abs
from agents.tuning.pid import UNSTABLE, initial_gains, tune_pid
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array

# The cost is integrated over these frequencies, in radians per step. The lowest has a period of
# some thousand steps, so an error that lasts longer counts no further.
_FREQUENCIES = np.geomspace(2e-3, np.pi, 120)
# The starting gains invert the step response at these times, in steps.
_START_TIMES = (2, 5, 12, 30, 80)


class QuadraticObjective:
    """A callable that scores PID gains on one state-space model, in scaled signals.

    Lower is better, and an unstable loop scores at least `UNSTABLE`.

    Args:
        model: The plant, in innovation form.
        noise: A matrix S such that S S' is the covariance of the innovations.
        errors, changes: The matrix square roots of the weights on errors and on input changes.
        peak: The sensitivity peak beyond which the penalty starts.
    """

    def __init__(
        self, model: LinearPlant, noise: Array, errors: Array, changes: Array, peak: float
    ) -> None:
        self._model, self._peak, self._identity = model, peak, np.eye(model.inputs)
        poles = np.append(np.linalg.eigvals(model.A), np.ones(model.inputs))
        s = _nyquist_contour(poles)
        self._on_grid, widths = np.isin(s, 1j * _FREQUENCIES), np.zeros(len(s))
        widths[self._on_grid] = np.gradient(_FREQUENCIES) / np.pi
        z = self._z = np.exp(s)[:, None, None]
        outputs, difference = model.outputs, 1 - 1 / z
        resolvent = model.C @ np.linalg.inv(z * np.eye(model.states) - model.A)
        G = self._G = resolvent @ model.B + model.D
        self._H = (resolvent @ model.K + np.eye(outputs)) @ noise
        self._open_loop_polynomial, self._widths = (1 - poles / z[:, 0]).prod(axis=1), widths
        # The weighted errors and input changes are (_of_u u + _open_loop) * _source_weights, with
        # one column for each set-point step and each noise source.
        self._of_u = np.concatenate([errors @ G, changes * difference], axis=1)
        open_loop = errors @ np.dstack([-np.ones_like(z) * np.eye(outputs), self._H])
        self._open_loop = np.pad(open_loop, ((0, 0), (0, len(changes)), (0, 0)))
        source_spectra = np.dstack([1 / difference, np.full_like(z, 100**0.5)]).repeat(
            outputs, axis=2
        )
        self._source_weights = source_spectra * np.sqrt(widths)[:, None, None]

    def __call__(self, gains: Gains) -> float:
        forward, feedback = gains.transfer(self._z)
        return_difference = self._identity + matmul(feedback, self._G)
        characteristic = self._open_loop_polynomial * determinant(return_difference)
        if not is_stable(characteristic):
            # By Jensen's formula, the exponent is the sum of log |p| over the unstable poles p,
            # which leads the search towards stable gains.
            return UNSTABLE + math.exp(self._widths @ np.log(np.abs(characteristic)))
        sensitivity = inverse(return_difference)
        if gains.lead:
            forward = forward * self._z**gains.lead
        u = matmul(sensitivity, np.concatenate([forward, -matmul(feedback, self._H)], axis=2))
        weighted = (matmul(self._of_u, u) + self._open_loop) * self._source_weights
        peak = max_abs(sensitivity.diagonal(0, 1, 2)[self._on_grid])
        cost = np.vdot(weighted, weighted).real
        return float(np.log(cost)) + 10 * math.log(max(peak / self._peak, 1.0))

    def best_gains(self, preview: int) -> Gains:
        """Return the tuned gains, which read the set-point ahead by less than `preview` steps."""
        model, length = self._model, max(_START_TIMES) + 1
        units = np.eye(model.inputs)[:, None].repeat(length, axis=1)
        steps = model.simulate(units, np.zeros((model.inputs, length, model.outputs)))[1]
        starts = initial_gains(steps.transpose(1, 2, 0), _START_TIMES, derivatives=(0.0, 0.5))
        gains = tune_pid(self, [*starts])
        return min((gains._replace(lead=lead) for lead in range(preview)), key=self)


def _nyquist_contour(poles: NDArray[Any]) -> NDArray[Any]:
    """Return log z along the upper half of the unit circle, indented around the pole at z = 1.

    A weak controller leaves closed-loop poles next to the open-loop `poles`. So points are added
    around each of those that lies nearer to the circle than the grid can resolve.
    """
    offsets, angles = np.geomspace(1e-6, 0.1, 11), np.abs(np.angle(poles))
    spacing = np.interp(angles, _FREQUENCIES, np.gradient(_FREQUENCIES))
    near = np.unique(angles[np.abs(np.abs(poles) - 1) < spacing])
    extra = np.add.outer(near, np.append(-offsets, offsets)).ravel()
    frequencies = np.union1d(_FREQUENCIES, extra[(offsets[0] < extra) & (extra < np.pi)])
    return np.append(offsets[0] * np.exp(0.5j * np.pi * np.linspace(0, 1, 4)), 1j * frequencies)
