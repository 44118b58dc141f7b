"""The extended Kalman filter (EKF) of any one-step `Model`, on a batch of signals.

Identification runs it over recorded data to find the noise levels, and the MPC takes its steps one
at a time. `kalman_loops` has the equations and the compiled arithmetic. The kernel model has a
compiled `filtered` of its own, which gives the same record.
"""

from typing import NamedTuple

import numpy as np

from agents import differences
from agents.models import kalman_loops
from agents.models.model import Model, NoiseLevels, has_own_output, outputs_of
from ddpc_gym import checks
from ddpc_gym.checks import Array


class FilterRecord(NamedTuple):
    """All that the filter computed along one experiment, with n states and p outputs.

    Attributes:
        states: The estimate before the first sample and after each, in shape (steps + 1, n).
        A, C: The Jacobians of the step and of the outputs, in shapes (steps, n, n) and
            (steps, p, n).
        gains: The Kalman gain of each output, in shape (steps, p, n).
        innovations, variances: Each output's prediction error, given the earlier outputs, and its
            variance, in shape (steps, p). They are 0 and infinity for a missing reading.
    """

    states: Array
    A: Array
    C: Array
    gains: Array
    innovations: Array
    variances: Array

    @classmethod
    def empty(cls, steps: int, n: int, p: int) -> "FilterRecord":
        """Return a record of that size that is all NaN."""
        shapes = (steps + 1, n), (steps, n, n), (steps, p, n), (steps, p, n), (steps, p), (steps, p)
        return cls(*(np.full(shape, np.nan) for shape in shapes))

    @property
    def whitened(self) -> Array:
        """The innovations in their own standard deviations."""
        return self.innovations / np.sqrt(self.variances)

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, up to a constant; infinite if the filter diverged."""
        seen = self.variances != np.inf
        terms = self.innovations[seen] ** 2 / self.variances[seen] + np.log(self.variances[seen])
        return float(terms.sum()) if np.isfinite(terms.sum() + self.states.sum()) else np.inf


def filtered(
    model: Model, runs: list[tuple[Array, Array]], lags: int, noise: NoiseLevels, scale: Array
) -> list[FilterRecord]:
    """Run the filter along experiments (w, y) side by side, after the first `lags` samples of each.

    Those give its initial state. `scale` is as for `linearised_step`.
    """
    steps = np.array([len(y) - lags for _, y in runs])
    w, y = (
        np.array(
            [
                np.pad(run[i], ((0, steps.max() - n), (0, 0)))
                for run, n in zip(runs, steps, strict=True)
            ]
        )
        for i in (0, 1)
    )
    x = np.array(model.state(w[:, :lags].copy(), y[:, :lags].copy()), dtype=float)
    P, (n, p) = np.tile(np.diag(noise.initial), (len(x), 1, 1)), (x.shape[1], y.shape[2])
    records = [FilterRecord.empty(count, n, p) for count in steps]
    for record, first in zip(records, x, strict=True):
        record.states[0] = first
    for k in range(steps.max()):
        # A run that has diverged ends, since a model may refuse NaN. Its deviance is infinite.
        if not (active := np.flatnonzero((steps > k) & np.isfinite(x).all(axis=1))).size:
            break
        x[active], outputs, A, C = linearised_step(model, x[active], w[active, lags + k], p, scale)
        for i, run in enumerate(active):
            record, errors = records[run], y[run, lags + k] - outputs[i]
            kalman_loops.propagate(P[run], A[i], noise.process)
            record.innovations[k], record.variances[k] = kalman_loops.correct(
                x[run], P[run], C[i], errors, noise.measurement, record.gains[k]
            )
            record.states[k + 1], record.A[k], record.C[k] = x[run], A[i], C[i]
    return records


def linearised_step(
    model: Model, x: Array, w: Array, outputs: int, scale: Array, offset: Array | float = 0.0
) -> tuple[Array, Array, Array, Array]:
    """Return the next states under w = [u, d], their outputs, and the Jacobians A and C.

    Derivatives that the model does not give are central differences, with steps in proportion to
    the states' `scale`. `offset` is added to each next state. Noise may put a state where the model
    gives NaN, such as a level below zero; it is then held until the readings have moved it.
    """
    n, following = x.shape[1], np.asarray(model.step(x.copy(), w.copy()), dtype=float) + offset
    if (pair := model.jacobians(x.copy(), w.copy())) is not None:
        A = pair[0]
    else:

        def step(rows: Array) -> Array:
            return np.asarray(model.step(rows[:, :n].copy(), rows[:, n:].copy()), dtype=float)

        A = differences.jacobian(step, np.hstack([x, w]), differences.neighbours(x, scale))
    if not (checks.is_finite(following) and checks.is_finite(np.asarray(A))):
        is_lost = ~np.isfinite(following.sum(axis=1) + np.sum(A, axis=(1, 2)))
        following[is_lost], A = x[is_lost], np.where(is_lost[:, None, None], np.eye(n), A)
    if has_own_output(model):
        ends = differences.neighbours(following, scale)
        C = differences.jacobian(lambda rows: outputs_of(model, rows, outputs), following, ends)
    else:
        C = np.eye(outputs, n)[None].repeat(len(x), axis=0)
    A, C = (np.ascontiguousarray(slopes, dtype=float) for slopes in (A, C))
    return following, outputs_of(model, following, outputs), A, C
