"""From the nominal model to a small one at the controller's rate that expects loads:

    load_{k+1} = load_k + drift v_k,  with white v.

A log rarely holds the loads that the controller will meet, so its own noise model would correct
them slowly or never. With this random walk, the Kalman predictor has integral action.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, eig, schur, solve_sylvester

from agents.linalg import Blocks, pinv_and_subspaces, r_factor, stacked
from agents.models.scaling import SignalScaling
from agents.models.state_space import innovation_form, observer_form
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array

# No sensor is exact: the least noise, as a share of an output's size in the data.
_LEAST_NOISE = 1e-4
# A state that moves the prediction by less than this share of the noise is dropped.
_NEGLIGIBLE = 0.2
# The share of an input's effect that may be lost with those states.
_ROUGH = 0.01
# Shares that a mode loses within the model's memory: a hum is taken to lose the first, and a mode
# that loses less than the second is slow.
_HUM_FADES, _LASTING = 0.1, 0.25
# Each trial of the search solves two Riccati equations of this size.
_MOST_STATES = 150


@dataclass(frozen=True)
class InnovationModel:
    """x+ = A x + B w + K e, y = C x + D w + e, where e has the covariance noise noise'."""

    plant: LinearPlant
    noise: Array
    memory: int  # the steps after which its predictor has forgotten

    @classmethod
    def of(cls, models: ModelSet) -> "InnovationModel":
        """The nominal model without its constant, for which the load will stand."""
        plant = observer_form(models.coefficients[0], models.scaling)
        noise = r_factor(np.vstack([models.noise.T, _LEAST_NOISE * np.eye(plant.outputs)])).T
        plant = LinearPlant(plant.A, plant.B[:, :-1], plant.C, plant.D[:, :-1], plant.K)
        memory = models.scaling.past
        return cls(
            _with_fading_hum(plant, models.tones.frequencies, memory), noise, memory
        ).reduced()

    def settles_within(self, steps: float) -> bool:
        """Whether the slowest mode has decayed to 1% by then."""
        return bool(_poles(self.plant.A).max() < 0.01 ** (1 / steps))

    def reduced(self) -> "InnovationModel":
        """Without the states that matter less than the noise, by balanced truncation.

        Modes that outlast the memory are split off first and kept, since they may be unstable.
        """
        plant, memory = self.plant, self.memory
        least = _NEGLIGIBLE * np.linalg.norm(self.noise, axis=1).min()
        A, to_x, slow = _slow_modes_first(plant.A, 1 - _LASTING / memory)
        B, K, C = (
            *(np.linalg.solve(to_x, m) for m in (plant.B, plant.K @ self.noise)),
            plant.C @ to_x,
        )
        # An input that hardly showed in the noise will be driven harder, so its effect must stay.
        effects = np.linalg.norm(_gramian_root(plant.A, plant.C, memory // 8) @ plant.B, axis=0)
        harder = np.maximum(least / (_ROUGH * np.maximum(effects, least * _ROUGH)), 1.0)
        # The noise counts by its peaks, at twice its size.
        drive = np.hstack([B * harder, 2 * K])
        fast = _balanced(A[slow:, slow:], drive[slow:], C[:, slow:], least, memory)
        down, up = (block_diag(np.eye(slow), projection) for projection in fast)
        small = innovation_form(down @ A @ up, down @ B, C @ up, plant.D, down @ K, self.noise)
        return InnovationModel(*small, memory)

    def slowed(self, hold: int) -> "InnovationModel":
        """The model of the mean of `hold` outputs, with the input held for as long."""
        if hold == 1:
            return self
        plant = self.plant
        blocks = Blocks(x=plant.states, w=plant.inputs, e=(hold, plant.outputs))
        x, w, y = blocks["x"], blocks["w"], np.zeros((plant.outputs, blocks.size))
        for e in self.noise @ blocks["e"]:
            y += (plant.C @ x + plant.D @ w + e) / hold
            x = plant.A @ x + plant.B @ w + plant.K @ e
        ends = [plant.states, plant.states + plant.inputs]
        (A, B, pushes), (C, D, errors) = np.hsplit(x, ends), np.hsplit(y, ends)
        slow = innovation_form(A, B, C, D, pushes, errors)
        return InnovationModel(*slow, self.memory // hold + 1).reduced()

    def with_load(
        self, inputs: int, at_input: bool, drift: float, kept: Array | float = 1.0
    ) -> "InnovationModel":
        """With a load for each output, whose steps have the standard deviation `drift`.

        Loads act on the inputs as far as those reach, or else on the outputs. Of each
        output's own noise, the states are taken to get only the share `kept`.
        """
        plant, outputs = self.plant, self.plant.outputs
        on_u, on_y = np.zeros((inputs, outputs)), np.eye(outputs)
        if at_input:
            # The steady equation of the predictor is A(1) y = B(1) u.
            F = plant.A - plant.K @ plant.C
            steady = plant.C @ pinv_and_subspaces(np.eye(len(F)) - F)[0]
            A1 = np.eye(outputs) - steady @ plant.K
            B1 = steady @ (plant.B - plant.K @ plant.D) + plant.D
            left, _, right = np.linalg.svd(B1[:, :inputs])
            reach = min(inputs, outputs)
            on_u[:, :reach] = right[:reach].T
            on_y[:, :reach], on_y[:, reach:] = 0.0, np.linalg.qr(A1.T @ left[:, reach:])[0]
        A = block_diag(plant.A, np.eye(outputs))
        A[: plant.states, plant.states :] = plant.B[:, :inputs] @ on_u
        C = np.hstack([plant.C, plant.D[:, :inputs] @ on_u + on_y])
        pushes = block_diag(plant.K * kept @ self.noise, drift * np.eye(outputs))
        errors = np.pad(self.noise, ((0, 0), (0, outputs)))
        B = np.pad(plant.B, ((0, outputs), (0, 0)))
        return InnovationModel(*innovation_form(A, B, C, plant.D, pushes, errors), self.memory)

    def rescaled(self, old: SignalScaling, new: SignalScaling) -> tuple[LinearPlant, Array]:
        """Plant and noise in other scales, with the constant input that a `Predictor` expects."""
        plant, w, y = self.plant, new.u_scale / old.u_scale, (new.y_scale / old.y_scale)[:, None]
        B, D = (np.pad(matrix, ((0, 0), (0, 1))) for matrix in (plant.B * w, plant.D * w / y))
        return LinearPlant(plant.A, B, plant.C / y, D, plant.K * y.T), self.noise / y


def _with_fading_hum(plant: LinearPlant, frequencies: Array, memory: int) -> LinearPlant:
    """A hum's poles may lie just outside the unit circle, and no input could bring them in."""
    if not frequencies.size:
        return plant
    poles, left, right = eig(plant.A, left=True)
    distances = np.abs(np.abs(np.angle(poles))[:, None] / (2 * np.pi) - frequencies).min(axis=1)
    radius, A = 1 - _HUM_FADES / memory, plant.A
    for k in np.flatnonzero((distances < _HUM_FADES / memory) & (np.abs(poles) > radius)):
        mode = np.outer(right[:, k], left[:, k].conj())
        A = A + ((radius / abs(poles[k]) - 1) * poles[k] * mode / mode.trace()).real
    return LinearPlant(A, plant.B, plant.C, plant.D, plant.K)


def _slow_modes_first(A: Array, radius: float) -> tuple[Array, Array, int]:
    """V^-1 A V in two diagonal blocks, V, and the size of the first, with poles over `radius`."""
    T, Z, slow = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) > radius)
    if 0 < slow < len(A):
        shear = solve_sylvester(T[:slow, :slow], -T[slow:, slow:], -T[:slow, slow:])
        Z[:, slow:] += Z[:, :slow] @ shear
        T[:slow, slow:] = 0.0
    return T, Z, slow


def _balanced(A: Array, B: Array, C: Array, least: float, memory: int) -> tuple[Array, Array]:
    """The maps to and from the states whose Hankel singular value exceeds `least`."""
    if not len(A):
        return A, A
    seen, reached = _gramian_root(A, C, memory), _gramian_root(A.T, B.T, memory)
    left, values, right = np.linalg.svd(seen @ reached.T, full_matrices=False)
    order = int(np.clip(np.count_nonzero(values > least), 1, _MOST_STATES))
    weights = 1 / np.sqrt(np.maximum(values[:order, None], 1e-300))
    return weights * left[:, :order].T @ seen, (weights * right[:order] @ reached).T


def _poles(A: Array) -> Array:
    return np.abs(np.linalg.eigvals(A))


def _gramian_root(F: Array, rows: Array, memory: int) -> Array:
    """R with R'R the sum of (rows F^k)' (rows F^k), over well more than `memory` steps."""
    for _ in range(memory.bit_length() + 2):
        rows, F = r_factor(stacked(rows, rows @ F)), F @ F
    return rows
