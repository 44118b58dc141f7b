"""A reduced state-space model in innovation form, and its augmentation with a load disturbance.

`KalmanMPC` and `ddpc-gym design` build their predictor here. The nominal ARX model of a `ModelSet`
is converted to state space, reduced by balanced truncation, and resampled to the controller's rate.
It is then augmented with an integrating disturbance, as is usual in offset-free MPC:

    load_{k+1} = load_k + load_std v_k

where v is white noise of unit variance. A log rarely holds the loads that the controller will meet,
so its own noise model would correct them slowly or never. With this random walk, the Kalman
predictor has integral action. All signals are scaled by their standard deviations in the log.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, eig, schur, solve_sylvester

from agents.linalg import Blocks, pinv_and_subspaces, r_factor, stacked
from agents.models.arx import MIN_DECAY
from agents.models.quantiser import MIN_RESOLUTION
from agents.models.scaling import SignalScaling
from agents.models.state_space import innovation_form, observer_form
from agents.models.uncertainty.model_set import ModelSet
from agents.significance import MINOR
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array

# The truncation may lose about this fraction of an input's effect, however weak that input is.
_MAX_LOST_EFFECT = 0.01
# The truncation keeps at most this many fast states, because each trial of the tuner solves two
# Riccati equations of that order.
_MAX_STATES = 150


@dataclass(frozen=True)
class InnovationModel:
    """A linear model in innovation form, in scaled signals.

        x_{k+1} = A x_k + B w_k + K e_k,    y_k = C x_k + D w_k + e_k

    Here w holds the inputs and then the measured disturbances, and e is the white innovation.

    Attributes:
        plant: The matrices A, B, C, D and K.
        noise: A matrix S such that S S' is the covariance of e.
        memory: The number of steps after which the predictor has forgotten its initial state.
    """

    plant: LinearPlant
    noise: Array
    memory: int

    @classmethod
    def of(cls, models: ModelSet) -> "InnovationModel":
        """Return the reduced nominal model, without its constant: the load will replace that."""
        plant = observer_form(models.coefficients[0], models.scaling)
        noise = r_factor(np.vstack([models.noise.T, MIN_RESOLUTION * np.eye(plant.outputs)])).T
        plant = LinearPlant(plant.A, plant.B[:, :-1], plant.C, plant.D[:, :-1], plant.K)
        memory = models.scaling.past
        return cls(
            _damp_hum_modes(plant, models.tones.frequencies, memory), noise, memory
        ).reduced()

    def settles_within(self, steps: float) -> bool:
        """Whether the slowest mode decays to 1% within `steps` steps."""
        return bool(_pole_magnitudes(self.plant.A).max() < 0.01 ** (1 / steps))

    def reduced(self) -> "InnovationModel":
        """Remove the states whose effect the noise hides, by balanced truncation.

        The threshold on the Hankel singular values is a heuristic: `MINOR` times the smallest noise
        standard deviation. Modes that decay by less than twice `MIN_DECAY` within `memory` steps
        are split off first and kept, since they may be unstable. The factor keeps the split clear
        of the radius to which unstable estimates were moved, where round-off would decide it.
        """
        plant, memory = self.plant, self.memory
        threshold = MINOR * np.linalg.norm(self.noise, axis=1).min()
        A, to_x, slow = _slow_modes_first(plant.A, 1 - 2 * MIN_DECAY / memory)
        B, K, C = (
            *(np.linalg.solve(to_x, m) for m in (plant.B, plant.K @ self.noise)),
            plant.C @ to_x,
        )
        # The controller will drive a weak input harder than the log did, so it is weighted up.
        effects = np.linalg.norm(_gramian_root(plant.A, plant.C, memory // 8) @ plant.B, axis=0)
        input_weights = np.maximum(
            threshold / (_MAX_LOST_EFFECT * np.maximum(effects, threshold * _MAX_LOST_EFFECT)), 1.0
        )
        # The noise counts by its peaks, at twice its standard deviation.
        drive = np.hstack([B * input_weights, 2 * K])
        fast = _balancing_projections(A[slow:, slow:], drive[slow:], C[:, slow:], threshold, memory)
        down, up = (block_diag(np.eye(slow), projection) for projection in fast)
        small = innovation_form(down @ A @ up, down @ B, C @ up, plant.D, down @ K, self.noise)
        return InnovationModel(*small, memory)

    def downsampled(self, hold: int) -> "InnovationModel":
        """Resample the model to a step that is `hold` times as long.

        The input passes through a zero-order hold, and the new output is the mean of `hold`
        outputs. The lifted system is converted back to innovation form and reduced.
        """
        if hold == 1:
            return self
        plant = self.plant
        blocks = Blocks(x=plant.states, w=plant.inputs, e=(hold, plant.outputs))
        x, w, y = blocks["x"], blocks["w"], np.zeros((plant.outputs, blocks.size))
        for e in self.noise @ blocks["e"]:
            y += (plant.C @ x + plant.D @ w + e) / hold
            x = plant.A @ x + plant.B @ w + plant.K @ e
        ends = [plant.states, plant.states + plant.inputs]
        (A, B, process_noise), (C, D, output_noise) = np.hsplit(x, ends), np.hsplit(y, ends)
        slow = innovation_form(A, B, C, D, process_noise, output_noise)
        return InnovationModel(*slow, self.memory // hold + 1).reduced()

    def with_load(
        self, inputs: int, at_input: bool, load_std: float, noise_fraction: Array | float = 1.0
    ) -> "InnovationModel":
        """Augment the model with one random-walk load per output, and recompute the Kalman gain.

        Args:
            inputs: The number of manipulated inputs, which come first in w.
            at_input: Whether the loads add to the inputs rather than to the outputs. With fewer
                inputs than outputs, the remaining loads add to the outputs.
            load_std: The standard deviation of a load's change per step.
            noise_fraction: For each output, the fraction of its innovation, in amplitude, that is
                taken to drive the plant's states.
        """
        plant, outputs = self.plant, self.plant.outputs
        on_u, on_y = np.zeros((inputs, outputs)), np.eye(outputs)
        if at_input:
            # In the steady state, the predictor's equation is A(1) y = B(1) u.
            F = plant.A - plant.K @ plant.C
            steady = plant.C @ pinv_and_subspaces(np.eye(len(F)) - F)[0]
            A1 = np.eye(outputs) - steady @ plant.K
            B1 = steady @ (plant.B - plant.K @ plant.D) + plant.D
            left, _, right = np.linalg.svd(B1[:, :inputs])
            input_loads = min(inputs, outputs)
            on_u[:, :input_loads] = right[:input_loads].T
            on_y[:, :input_loads], on_y[:, input_loads:] = (
                0.0,
                np.linalg.qr(A1.T @ left[:, input_loads:])[0],
            )
        n = plant.states
        A, B = np.eye(n + outputs), np.zeros((n + outputs, plant.inputs))
        A[:n, :n], A[:n, n:], B[:n] = plant.A, plant.B[:, :inputs] @ on_u, plant.B
        C = np.hstack([plant.C, plant.D[:, :inputs] @ on_u + on_y])
        process_noise = np.zeros((n + outputs, 2 * outputs))
        process_noise[:n, :outputs] = plant.K * noise_fraction @ self.noise
        process_noise[n:, outputs:] = load_std * np.eye(outputs)
        output_noise = np.hstack([self.noise, np.zeros((outputs, outputs))])
        return InnovationModel(
            *innovation_form(A, B, C, plant.D, process_noise, output_noise), self.memory
        )

    def driven_by(self, signals: Array) -> "InnovationModel":
        """Return the model of new inputs v, where w = `signals` v. The state is the same."""
        plant = self.plant
        driven = LinearPlant(plant.A, plant.B @ signals, plant.C, plant.D @ signals, plant.K)
        return InnovationModel(driven, self.noise, self.memory)

    def with_inputs_of(self, other: "InnovationModel") -> "InnovationModel":
        """Return this model with the B and D of one that lacks only the loads' states."""
        plant, own = self.plant, other.plant
        B = np.pad(own.B, ((0, plant.states - own.states), (0, 0)))
        return replace(self, plant=LinearPlant(plant.A, B, plant.C, own.D, plant.K))

    def rescaled(self, old: SignalScaling, new: SignalScaling) -> tuple[LinearPlant, Array]:
        """Return the plant and its noise factor, converted from the `old` scaling to the `new`.

        A `Predictor` expects the constant 1 as its last input. A model without one gets a zero
        column for it, since the load takes the constant's place.
        """
        plant, w, y = self.plant, new.u_scale / old.u_scale, (new.y_scale / old.y_scale)[:, None]
        to_old = np.eye(plant.inputs, len(w) + 1) * np.append(w, 1.0)
        if plant.inputs > len(w):
            to_old[:-1, -1] = (new.u_centre - old.u_centre) / old.u_scale
        B, D = plant.B @ to_old, plant.D @ to_old / y
        return LinearPlant(plant.A, B, plant.C / y, D, plant.K * y.T), self.noise / y


def _damp_hum_modes(plant: LinearPlant, frequencies: Array, memory: int) -> LinearPlant:
    """Move the poles at the given tone frequencies, in cycles per step, inside the unit circle.

    The poles of a hum may be estimated just outside the circle. They are uncontrollable, so no
    controller could then stabilise the model.
    """
    if not frequencies.size:
        return plant
    poles, left, right = eig(plant.A, left=True)
    distances = np.abs(np.abs(np.angle(poles))[:, None] / (2 * np.pi) - frequencies).min(axis=1)
    radius, A = 1 - MIN_DECAY / memory, plant.A
    for k in np.flatnonzero((distances < MIN_DECAY / memory) & (np.abs(poles) > radius)):
        mode = np.outer(right[:, k], left[:, k].conj())
        A = A + ((radius / abs(poles[k]) - 1) * poles[k] * mode / mode.trace()).real
    return LinearPlant(A, plant.B, plant.C, plant.D, plant.K)


def _slow_modes_first(A: Array, radius: float) -> tuple[Array, Array, int]:
    """Block-diagonalise A by an ordered Schur form and a Sylvester equation.

    Returns:
        V^-1 A V, V, and the order of the first block, whose poles exceed `radius` in magnitude.
    """
    T, Z, slow = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) > radius)
    if 0 < slow < len(A):
        shear = solve_sylvester(T[:slow, :slow], -T[slow:, slow:], -T[:slow, slow:])
        Z[:, slow:] += Z[:, :slow] @ shear
        T[:slow, slow:] = 0.0
    return T, Z, slow


def _balancing_projections(
    A: Array, B: Array, C: Array, threshold: float, memory: int
) -> tuple[Array, Array]:
    """Return the projections to and from the reduced state, by square-root balanced truncation.

    The states that are kept have Hankel singular values above `threshold`.
    """
    if not len(A):
        return A, A
    observability, controllability = _gramian_root(A, C, memory), _gramian_root(A.T, B.T, memory)
    left, values, right = np.linalg.svd(observability @ controllability.T, full_matrices=False)
    order = int(np.clip(np.count_nonzero(values > threshold), 1, _MAX_STATES))
    weights = 1 / np.sqrt(np.maximum(values[:order, None], 1e-300))
    return weights * left[:, :order].T @ observability, (
        weights * right[:order] @ controllability
    ).T


def _pole_magnitudes(A: Array) -> Array:
    return np.abs(np.linalg.eigvals(A))


def _gramian_root(F: Array, rows: Array, memory: int) -> Array:
    """Return a square root R of a finite-horizon Gramian: R'R = sum_k (rows F^k)' (rows F^k).

    The horizon is doubled repeatedly, until it is more than four times `memory` steps.
    """
    for _ in range(memory.bit_length() + 2):
        rows, F = r_factor(stacked(rows, rows @ F)), F @ F
    return rows
