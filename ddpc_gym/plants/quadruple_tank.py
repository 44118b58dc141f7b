"""The benchmark plant `QuadrupleTank-v0`: Johansson's nonlinear quadruple-tank process.

Two pumps feed four tanks, of which the upper two drain into the lower two. The lower levels are
controlled. The valves' settings make the process minimum-phase or non-minimum-phase. The model is a
mass balance with Torricelli's law for the outflows, integrated by the classical Runge-Kutta method.
The oracle, the benchmark's model-based MPC, is given its linearisation.
"""

from typing import ClassVar

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.conversion import linear_plant
from ddpc_gym.dynamics.feedback import with_noise
from ddpc_gym.dynamics.plant import LinearPlant, simulate_stepwise
from ddpc_gym.errors import lookup
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import Steps


class QuadrupleTank:
    """Johansson's quadruple-tank process: four coupled tanks, fed by two pumps.

    Tank i has the level h_i, the cross-section A_i and the outlet area a_i, so that its outflow is
    q_i = a_i sqrt(2 g h_i). Pump j has the voltage v_j and the gain k_j, and sends the fraction
    gamma_j of its flow to lower tank j:

        A1 h1' = -q1 + q3 + gamma1 k1 v1        A3 h3' = -q3 + (1 - gamma2) k2 v2
        A2 h2' = -q2 + q4 + gamma2 k2 v2        A4 h4' = -q4 + (1 - gamma1) k1 v1

    The states h (cm), the inputs v (V) and the outputs kc (h1, h2) (V), with the sensor gain kc =
    0.5 V/cm, are deviations from the operating point. Absolute levels and voltages never fall below
    zero. A sample is one Runge-Kutta step.

    Args:
        phase: The operating point, "minimum" or "non-minimum" phase.
        dt: The sample time, in seconds.

    Attributes:
        levels: The steady-state levels at the operating point, in cm, of shape (4,).
        voltages: The pump voltages at the operating point, in V, of shape (2,).
        dt: The sample time, in seconds.

    Raises:
        InputError: If `phase` is unknown.
    """

    states, inputs, outputs = 4, 2, 2

    _tank_areas = np.array([28.0, 32.0, 28.0, 32.0])  # A_i, in cm^2
    _outlet_areas = np.array([0.071, 0.057, 0.071, 0.057])  # a_i, in cm^2
    _sensor_gain = 0.5  # kc, in V/cm
    _gravity = 981.0  # g, in cm/s^2
    # Each tank loses its own outflow. Tank 3 drains into tank 1, and tank 4 into tank 2.
    _drains = np.eye(4, k=2) - np.eye(4)
    # The two published operating points give the pump voltages v in V, the pump gains k in
    # cm^3/(V s), and the valve splits gamma.
    _operating_points: ClassVar[dict[str, tuple[tuple[float, float], ...]]] = {
        "minimum": ((3.00, 3.00), (3.33, 3.35), (0.70, 0.60)),
        "non-minimum": ((3.15, 3.15), (3.14, 3.29), (0.43, 0.34)),
    }

    def __init__(self, phase: str = "minimum", dt: float = 3.0) -> None:
        voltages, (k1, k2), (gamma1, gamma2) = lookup("phase", phase, self._operating_points)
        self.dt = dt
        self.voltages = np.array(voltages)
        feeds = np.array([[gamma1, 0], [0, gamma2], [0, 1 - gamma2], [1 - gamma1, 0]]) * (k1, k2)
        # The dynamics are h' = v @ _from_pumps + sqrt(h) @ _from_root_levels.
        self._from_pumps = feeds.T / self._tank_areas
        flows = self._drains * self._outlet_areas * np.sqrt(2 * self._gravity)
        self._from_root_levels = flows.T / self._tank_areas
        inflow = self.voltages @ self._from_pumps
        self.levels = np.linalg.solve(self._from_root_levels.T, -inflow) ** 2

    def step(self, x: Array, u: Array, e: Array) -> tuple[Array, Array]:
        """Advance the plant by one sample.

        Args:
            x: The levels' deviations x_k in cm, of shape (..., 4).
            u: The pump voltages' deviations u_k in V, of shape (..., 2).
            e: The measurement noise e_k in V, of shape (..., 2).

        Returns:
            The next state x_{k+1}, and the output y_k, which is measured before u_k acts.
        """
        inflow = np.maximum(self.voltages + u, 0.0).dot(self._from_pumps)

        def rise(h: Array) -> Array:
            return self.dt * (np.sqrt(np.maximum(h, 0.0)).dot(self._from_root_levels) + inflow)

        h = self.levels + x
        k1 = rise(h)
        k2 = rise(h + k1 / 2)
        k3 = rise(h + k2 / 2)
        k4 = rise(h + k3)
        h = np.maximum(h + (k1 + 2 * (k2 + k3) + k4) / 6, 0.0)
        return h - self.levels, self._sensor_gain * x[..., :2] + e

    def simulate(self, u: Array, e: Array) -> tuple[Array, Array]:
        """Simulate a whole record from the operating point.

        Args:
            u: The pump voltages' deviations in V, of shape (..., time, 2).
            e: The measurement noise in V, of the same shape.

        Returns:
            The final state, of shape (..., 4), and the outputs, of shape (..., time, 2).
        """
        return simulate_stepwise(self, np.zeros((*u.shape[:-2], self.states)), u, e)

    def linearised(self) -> LinearPlant:
        """Linearise the plant at the operating point, and discretise it with a zero-order hold.

        Returns:
            A `LinearPlant`. Its K is the Kalman gain that treats the linearisation error as unit
            process noise on each level, with unit measurement noise. With K = 0 the oracle would
            ignore its measurements, and that error would persist.
        """
        # The derivative of sqrt(h) is 1 / (2 sqrt(h)).
        jacobian = self._from_root_levels.T / (2 * np.sqrt(self.levels))
        C = self._sensor_gain * np.eye(2, 4)
        discrete = linear_plant((jacobian, self._from_pumps.T, C), self.dt)
        return with_noise(discrete, np.ones(4), np.ones(2))[0]


def setup() -> Setup:
    """Build the minimum-phase process with its task: set-point steps of 1 V on both levels."""
    return Setup.of(
        QuadrupleTank("minimum", dt=3.0),
        reference=Steps([[0, 0], [1, 0], [1, 1], [0, 1], [-1, -1], [-1, 0]], hold=100),
        excitation=PRBS(1.0),
        noise_std=0.02,
        excitation_steps=1200,
        episode_steps=1400,
        input_min=-3.0,
        input_max=3.0,
        rate_max=1.0,
        error_weight=10.0,
        change_weight=0.1,
    )
