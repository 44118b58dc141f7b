"""A controller's loop on a model set, without limits, in the frequency domain.

With the plant y = G (u + load) + noise and the control law R u = S y + T r,

    (R - S G) u = T r + S G load + S noise.

The loop has no pole outside a circle if det A det(R - S G) does not wind around zero along it.
The circle is a little larger than the unit circle, so that integrators stay inside.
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
from agents.batched_linalg import determinant, inverse, matmul
from agents.control.controller import Controller
from agents.control.signals import Signals
from ddpc_gym.checks import Array

# Gain margins are looked for up to this factor.
_MAX_GAIN_MARGIN = 100.0


class LinearLoop:
    """The loop of one controller with each of the plants, in the models' scaled signals."""

    def __init__(self, controller: AnyController, plants: FrequencyResponses) -> None:
        self._plants = plants
        if isinstance(controller, PidController):
            self._R, self._S, self._T = _pid_law(controller, plants.points)
        else:
            self._R, self._S, self._T = _mpc_law(controller, plants)

    def stable(self, perturbed: Spectrum | None = None) -> NDArray[np.bool_]:
        """On each model, or on each variation of the nominal one."""
        plants = self._plants
        poles, gain = (
            (plants.poles, plants.gain) if perturbed is None else (plants.poles[:1], perturbed)
        )
        return is_stable(poles * determinant(self._R - matmul(self._S, gain)))

    def sensitivity_peak(self) -> float:
        """The largest gain from a load to the sum of load and input, one channel at a time."""
        return float(np.abs(matmul(self._inverse[0], self._R).diagonal(axis1=1, axis2=2)).max())

    def responses(self, set_points: Array) -> tuple[Array, Array]:
        """The errors and input changes after each set-point step, and then each unit load step.

        Both in shape (model, time, channel, step). They mean nothing for an unstable loop.
        """
        gain, points = self._plants.gain, self._plants.points
        commanded = matmul(self._inverse, self._T @ set_points.T)
        loaded = matmul(self._inverse, self._R)
        errors = np.concatenate([matmul(gain, commanded) - set_points.T, matmul(gain, loaded)], -1)
        moves = np.concatenate([commanded, loaded - np.eye(loaded.shape[-1])], axis=-1)
        growth = np.exp(DAMPING * np.arange(points // 2) / points)[:, None, None]
        errors, moves = (
            np.fft.irfft(s, axis=1)[:, : points // 2] * growth for s in (errors, moves)
        )
        return errors.cumsum(axis=1), moves

    def noise(self, window: float) -> tuple[Array, Array]:
        """Standard deviations: of each input within `window` steps, from the sensors' noise; and
        of each true output, from all noise.

        What seems a sensor's noise may well be in the plant, so both count by half.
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
        """The factors on all of the nominal plant's gains between which the loop stays stable."""
        factors = np.geomspace(1, _MAX_GAIN_MARGIN, 200)
        down, up = (self._margin(factors, gains, 0 * factors) for gains in (1 / factors, factors))
        return 1 / down, up

    def delay_margin(self) -> float:
        """The extra delay on all inputs that the nominal loop bears, in samples of the log."""
        plants = self._plants
        delays = np.append(0.0, np.geomspace(0.05, plants.points * plants.hold / 8, 150))
        return plants.models.stride * self._margin(delays, np.ones(len(delays)), delays)

    def _margin(self, values: Array, gains: Array, delays: Array) -> float:
        """The value before the first unstable variation: found coarsely, then finely."""

        def first_unstable(indices: range) -> int | None:
            stable = self.stable(self._plants.perturbed(gains[indices], delays[indices]))
            return None if stable.all() else indices[int(stable.argmin())]

        if (coarse := first_unstable(range(9, len(gains), 10))) is None:
            return math.inf
        return float(values[max((first_unstable(range(coarse - 9, coarse + 1)) or 0) - 1, 0)])

    @cached_property
    def _inverse(self) -> Spectrum:
        return inverse(self._R - matmul(self._S, self._plants.gain))


def response_from_signals(controller: Controller, rows: Array, points: int) -> Spectrum:
    """The frequency response from [u, y] to linear functions `rows` of the controller's theta.

    theta holds the past window, which delays the signals, and any observer's state, which filters
    them. The result has the axes (frequency, row, channel), in the units of the controller.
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


def _mpc_law(
    controller: Controller, plants: FrequencyResponses
) -> tuple[Spectrum, Spectrum, Spectrum]:
    """R, S and T of the MPC's unconstrained law u = K theta, in the models' scaled signals."""
    task, scales = controller.task, plants.models.scaling
    u_scale, signals = scales.u_scale[: task.inputs], Signals(task, controller.predictor.states)
    gain = controller.program.plan_gain[: task.inputs] / u_scale[:, None]
    channel_scales = np.append(u_scale, scales.y_scale)
    feedback = response_from_signals(controller, gain, plants.points) * channel_scales
    T = gain @ signals.reference.sum(axis=0).T * scales.y_scale
    return np.eye(task.inputs) - feedback[..., : task.inputs], feedback[..., task.inputs :], T


def _pid_law(controller: PidController, points: int) -> tuple[Spectrum, Spectrum, Spectrum]:
    z = contour(points)[: points // 2 + 1, None, None]
    (forward, feedback), difference = controller.scaled_gains.transfer(z), 1 - 1 / z
    return difference * np.eye(controller.task.inputs), -difference * feedback, difference * forward
