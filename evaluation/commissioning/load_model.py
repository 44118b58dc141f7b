"""From the review's model to a small one at the controller's rate that expects loads.

A log rarely holds the loads that the controller will meet, so its noise model would correct them
slowly or never. A load that drifts like a random walk is therefore added to the model. Its Kalman
predictor then has integral action, and the size of the drift sets how fast that is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.identification.coordinates import Coordinates
from agents.identification.state_space import realised
from agents.linalg import Blocks, decompose, riccati, root, stacked, triangle
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array
from evaluation.commissioning.models import Models

# No sensor is exact: the least noise, as a share of an output's size in the data.
_LEAST_NOISE = 1e-4
# A state that moves the prediction by less than this share of the noise is dropped.
_NEGLIGIBLE = 0.2
_MOST_STATES = 150


@dataclass(frozen=True)
class NoisyModel:
    """x+ = A x + B w + K e, y = C x + D w + e, where e has the covariance noise noise'."""

    plant: LinearPlant
    noise: Array

    @classmethod
    def of(cls, models: Models) -> "NoisyModel":
        """The most probable model without its constant, for which the load will stand."""
        plant = realised(models.coefficients[0], models.coordinates)
        noise = triangle(np.vstack([models.noise.T, _LEAST_NOISE * np.eye(plant.outputs)])).T
        plant = LinearPlant(plant.A, plant.B[:, :-1], plant.C, plant.D[:, :-1], plant.K)
        return cls(plant, noise).reduced(models.coordinates.past)

    def reduced(self, memory: int) -> "NoisyModel":
        """Balanced truncation of the predictor, which is stable even if the plant is not."""
        plant = self.plant
        drive = np.hstack([plant.B - plant.K @ plant.D, plant.K])
        F = plant.A - plant.K @ plant.C
        seen, reached = (_gramian_root(a, b, memory) for a, b in ((F, plant.C), (F.T, drive.T)))
        left, values, right = np.linalg.svd(seen @ reached.T, full_matrices=False)
        least = _NEGLIGIBLE * np.linalg.norm(self.noise, axis=1).min()
        order = int(np.clip(np.count_nonzero(values > least), 1, _MOST_STATES))
        weights = 1 / np.sqrt(np.maximum(values[:order, None], 1e-300))
        down, up = weights * left[:, :order].T @ seen, (weights * right[:order] @ reached).T
        smaller = LinearPlant(
            down @ plant.A @ up, down @ plant.B, plant.C @ up, plant.D, down @ plant.K
        )
        return NoisyModel(smaller, self.noise)

    def slowed(self, hold: int, memory: int) -> "NoisyModel":
        """The model of the mean of `hold` outputs, with the input held for as long."""
        if hold == 1:
            return self
        plant = self.plant
        blocks = Blocks(x=plant.states, w=plant.inputs, e=(hold, plant.outputs))
        x, w, y = blocks["x"], blocks["w"], np.zeros((plant.outputs, blocks.size))
        for e in self.noise @ blocks["e"]:
            y += (plant.C @ x + plant.D @ w + e) / hold
            x = plant.A @ x + plant.B @ w + plant.K @ e
        (A, B, pushes), (C, D, errors) = (
            [s[:, at] for at in blocks.place.values()] for s in (x, y)
        )
        return _innovation_form(A, B, C, D, pushes, errors).reduced(memory // hold + 1)

    def with_load(self, inputs: int, at_input: bool, drift: float) -> "NoisyModel":
        """With a load for each output, whose steps have the standard deviation `drift`.

        Loads act on the inputs as far as those reach, or else on the outputs.
        """
        plant, outputs = self.plant, self.plant.outputs
        on_u, on_y = np.zeros((inputs, outputs)), np.eye(outputs)
        if at_input:
            # The steady equation of the predictor is A(1) y = B(1) u.
            F = plant.A - plant.K @ plant.C
            steady = plant.C @ decompose(np.eye(len(F)) - F)[0]
            A1, B1 = (
                np.eye(outputs) - steady @ plant.K,
                steady @ (plant.B - plant.K @ plant.D) + plant.D,
            )
            left, _, right = np.linalg.svd(B1[:, :inputs])
            reach = min(inputs, outputs)
            on_u[:, :reach] = right[:reach].T
            on_y[:, :reach], on_y[:, reach:] = 0.0, np.linalg.qr(A1.T @ left[:, reach:])[0]
        A = block_diag(plant.A, np.eye(outputs))
        A[: plant.states, plant.states :] = plant.B[:, :inputs] @ on_u
        C = np.hstack([plant.C, plant.D[:, :inputs] @ on_u + on_y])
        pushes = block_diag(plant.K @ self.noise, drift * np.eye(outputs))
        errors = np.pad(self.noise, ((0, 0), (0, outputs)))
        return _innovation_form(
            A, np.pad(plant.B, ((0, outputs), (0, 0))), C, plant.D, pushes, errors
        )

    def rescaled(self, old: Coordinates, new: Coordinates) -> LinearPlant:
        """The plant in other scales, with the constant input that a `Predictor` expects."""
        plant, w, y = self.plant, new.u_scale / old.u_scale, (new.y_scale / old.y_scale)[:, None]
        B, D = (np.pad(matrix, ((0, 0), (0, 1))) for matrix in (plant.B * w, plant.D * w / y))
        return LinearPlant(plant.A, B, plant.C / y, D, plant.K * y.T)


def _innovation_form(
    A: Array, B: Array, C: Array, D: Array, pushes: Array, errors: Array
) -> NoisyModel:
    """For x+ = A x + B w + pushes v and y = C x + D w + errors v, with white v of unit variance."""
    P, gain = riccati(np.hstack([A.T, C.T]), np.hstack([pushes.T, errors.T]))
    return NoisyModel(LinearPlant(A, B, C, D, -gain.T), root(C @ P @ C.T + errors @ errors.T).T)


def _gramian_root(F: Array, rows: Array, memory: int) -> Array:
    """R with R'R the sum of (rows F^k)' (rows F^k), over well more than `memory` steps."""
    for _ in range(memory.bit_length() + 1):
        rows, F = triangle(stacked(rows, rows @ F)), F @ F
    return rows
