"""Frequency-domain analysis of a controller's loop on a model set, without limits.

The results are stability, gain and delay margins, the sensitivity peak, step responses and noise,
to review or tune a controller. An unconstrained MPC and a PID are both written in RST form,
R u = S y + T r, with input u, output y and set-point r. With the plant y = G (u + load) + noise,

    (R - S G) u = T r + S G load + S noise.

Stability is tested by Nyquist's criterion. With G = A^-1 B, the loop has no pole outside a circle
if det A det(R - S G) does not wind around zero along it. The circle is a little larger than the
unit circle, so that integrators stay inside. Time responses come from an inverse FFT.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from agents.analysis.frequency_response import (
    DAMPING,
    FrequencyResponses,
    Spectrum,
    contour,
    resolvent,
    z_transform,
)
from agents.analysis.pid_loop import AnyController, PidController
from agents.analysis.stability import is_stable
from agents.batched_linalg import by_entry, determinant, inverse, matmul
from agents.control.mpc import MPC
from agents.control.signals import Signals
from ddpc_gym.checks import Array

# Gain margins are searched for up to this factor, and a larger one is reported as unbounded.
_MAX_GAIN_MARGIN = 100.0


class LinearLoop:
    """The closed loop of one controller with each model of a set, in the models' scaled signals."""

    def __init__(self, controller: AnyController, plants: FrequencyResponses) -> None:
        self._plants = plants
        if isinstance(controller, PidController):
            law = _pid_law(controller, plants.points)
        else:
            law = _mpc_law(controller, plants)
        self._R, self._S, self._T = map(by_entry, law)

    def stable(self, perturbed: Spectrum | None = None) -> NDArray[np.bool_]:
        """Return whether the loop is stable on each model.

        If `perturbed` is given, from `FrequencyResponses.perturbed`, it replaces the models.
        """
        poles = self._plants.poles
        if perturbed is None:
            return is_stable(poles * determinant(self._return_difference))
        return is_stable(poles[:1] * determinant(self._R - matmul(self._S, perturbed)))

    def sensitivity_peak(self) -> float:
        """Return the peak of the nominal input sensitivity (R - S G)^-1 R, over its diagonal.

        This is the largest gain from a load to the sum of load and input, one channel at a time.
        """
        return float(np.abs(matmul(self._inverse[0], self._R).diagonal(axis1=1, axis2=2)).max())

    def responses(self, set_points: Array) -> tuple[Array, Array]:
        """Return the errors y - r and the input changes after steps of the set-points and loads.

        Each row of `set_points` is one step. A unit load step on each input follows those. Both
        results have shape (model, time, channel, step), and mean nothing for an unstable loop.
        """
        gain, points = self._plants.gain, self._plants.points
        steps = np.broadcast_to(
            matmul(self._T, set_points.T), (*self._R.shape[:2], len(set_points))
        )
        moves = matmul(self._inverse, by_entry(np.concatenate([steps, self._R], axis=-1)))
        errors = matmul(gain, moves)
        errors[..., : len(set_points)] -= set_points.T
        moves[..., len(set_points) :] -= np.eye(self._R.shape[-1])
        growth = np.exp(DAMPING * np.arange(points // 2) / points)[:, None, None]
        errors, moves = (
            np.fft.irfft(s, axis=1)[:, : points // 2] * growth for s in (errors, moves)
        )
        return errors.cumsum(axis=1), moves

    def noise(self, window: float) -> tuple[Array, Array]:
        """Return the standard deviations that noise gives each input and each true output.

        Both are for the nominal model. An input's is that from the sensor noise alone, about the
        input's moving average over `window` steps. An output's is that from all noise. What seems
        to be sensor noise may well be process noise, so half of it counts as each.
        """
        plants = self._plants
        to_u = matmul(self._inverse[0], self._S)
        complementary, sensors = matmul(plants.gain[0], to_u), plants.sensor_noise

        def spectrum(path: Spectrum, density: Spectrum) -> Array:
            return (matmul(path, density) * path.conj()).sum(axis=-1).real

        u, sensitivity = spectrum(to_u, sensors), complementary + np.eye(to_u.shape[-1])
        y = spectrum(sensitivity, plants.noise - sensors / 2).clip(min=0.0) + spectrum(
            complementary, sensors / 2
        )
        slow = np.sinc(window * np.fft.rfftfreq(plants.points))[:, None] ** 2
        variances = np.abs(((1 - slow) * u).mean(axis=0)), np.abs(y.mean(axis=0)) + plants.ripple
        return np.sqrt(variances[0]), np.sqrt(variances[1])

    def gain_margins(self) -> tuple[float, float]:
        """Return the lower and upper gain margins, as factors on all the nominal plant's gains.

        They are 0 and infinity where no instability is found.
        """
        factors = np.geomspace(1, _MAX_GAIN_MARGIN, 200)
        down, up = (self._margin(factors, gains, 0 * factors) for gains in (1 / factors, factors))
        return 1 / down, up

    def delay_margin(self) -> float:
        """Return the nominal delay margin for a delay on all inputs, in samples of the log."""
        plants = self._plants
        delays = np.append(0.0, np.geomspace(0.05, plants.points * plants.hold / 8, 150))
        return plants.models.stride * self._margin(delays, np.ones(len(delays)), delays)

    def _margin(self, values: Array, gains: Array, delays: Array) -> float:
        """Return the entry of `values` before the first unstable perturbation, or infinity.

        Every tenth perturbation is tested first, and then the ten up to the first unstable one.
        """

        def first_unstable(indices: range) -> int | None:
            stable = self.stable(self._plants.perturbed(gains[indices], delays[indices]))
            return None if stable.all() else indices[int(stable.argmin())]

        if (coarse := first_unstable(range(9, len(gains), 10))) is None:
            return math.inf
        return float(values[max((first_unstable(range(coarse - 9, coarse + 1)) or 0) - 1, 0)])

    @cached_property
    def _return_difference(self) -> Spectrum:
        """R - S G, for each model and frequency."""
        return self._R - matmul(self._S, self._plants.gain)

    @cached_property
    def _inverse(self) -> Spectrum:
        """(R - S G)^-1, for each model and frequency."""
        return inverse(self._return_difference)


def response_from_signals(controller: MPC, rows: Array, points: int) -> Spectrum:
    """Return the frequency response from [u, y] to the linear functions `rows` @ theta.

    theta is the controller's parameter vector. It holds the past window, which delays the signals,
    and any observer's state, which filters them. The result has shape (frequency, row, channel),
    in the controller's units, on the upper half of `contour(points)`.
    """
    signals, half = Signals(controller.task, controller.predictor.states), slice(points // 2 + 1)
    window = np.concatenate([signals.u_past, signals.y_past], axis=1)[::-1]

    def through_window(rows: Array) -> Spectrum:
        taps = (window @ rows.T).mT
        return z_transform(np.concatenate([0 * taps[:1], taps]), points)[half]

    if not controller.observer:
        return through_window(rows)
    update = controller.observer.update
    of_state = resolvent(rows @ signals.state.T, update @ signals.state.T, points)
    return through_window(rows) + of_state[half] @ through_window(update)


def _mpc_law(controller: MPC, plants: FrequencyResponses) -> tuple[Spectrum, Spectrum, Spectrum]:
    """Return R, S and T of the MPC's unconstrained law u = K theta, in scaled signals."""
    task, scales = controller.task, plants.models.scaling
    u_scale, signals = scales.u_scale[: task.inputs], Signals(task, controller.predictor.states)
    gain = controller.program.plan_gain[: task.inputs] / u_scale[:, None]
    channel_scales = np.append(u_scale, scales.y_scale)
    feedback = response_from_signals(controller, gain, plants.points) * channel_scales
    T = gain @ signals.reference.sum(axis=0).T * scales.y_scale
    return np.eye(task.inputs) - feedback[..., : task.inputs], feedback[..., task.inputs :], T


def _pid_law(controller: PidController, points: int) -> tuple[Spectrum, Spectrum, Spectrum]:
    """Return R, S and T of a PID, multiplied by 1 - 1/z to clear the integrator's pole."""
    z = contour(points)[: points // 2 + 1, None, None]
    (forward, feedback), difference = controller.scaled_gains.transfer(z), 1 - 1 / z
    return difference * np.eye(controller.task.inputs), -difference * feedback, difference * forward
