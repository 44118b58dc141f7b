"""Model predictive control with a state-space model from subspace identification (N4SID).

This is the indirect approach, which identifies a model first and then controls with it. It is the
baseline for the direct methods such as DeePC, and gets the same data and the same controller.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agents.base import PredictiveAgent
from agents.identification import hankel
from agents.identification.dataset import MAX_FIT_STEPS, Dataset
from agents.linalg import RANK_TOLERANCE, r_factor
from agents.models.arx import ArxRollOut
from agents.models.predictor import Predictor
from agents.models.state_space import innovation_form, kalman_predictor, state_and_innovations
from ddpc_gym import InputError, LinearPlant, checks
from ddpc_gym.checks import Array

# The search over model orders goes up to this many states, which bounds the time of a fit.
_MAX_STATES = 40
# The search stops early when this many orders in a row have not improved the score `_bic`.
_PATIENCE = 6
# Noise of this standard deviation, in scaled signals, is added to keep the covariances
# non-singular on noise-free data.
_NOISE_FLOOR = 1e-8


@dataclass(eq=False, kw_only=True)
class N4SID(PredictiveAgent):
    """MPC with a state-space model from subspace identification, and its Kalman predictor.

    The estimator (Van Overschee and De Moor 1994) has three steps:

        Y_f = O Z_p + H U_f                              least squares for O and H
        O Z_p = U S V',  x_k = S_n^-1 U_n' O z_k         an SVD, truncated to n states
        [x_{k+1}; y_k] = [A B; C D] [x_k; u_k] + noise   least squares for A, B, C and D

    Z_p, U_f and Y_f are the block rows of the data's Hankel matrix for the past inputs and outputs,
    the future inputs and the future outputs, and z_k is the past window at time k. The residuals'
    covariance gives the Kalman gain, through a Riccati equation.

    Feedback in the data biases O, so the past terms of a one-step ARX predictor are also tried in
    its place, as in predictor-based subspace identification (PBSID). The Bayesian information
    criterion (BIC) of the Kalman predictor's errors chooses between the two, and chooses n and
    whether D is zero. `chosen` shows these as "projection", "order" and "feedthrough".
    `PredictiveAgent` has the control problem and the other settings.

    Attributes:
        order: The number of states n. It is at most 40, and less with short windows or little
            data. None chooses it by the BIC.
        terminal: Whether to add the terminal cost. None, the default, adds it where the horizon
            proves too short.
    """

    order: int | None = None
    terminal: bool | None = None

    _stored_as = "n4sid-mpc"

    def identify(self, dataset: Dataset) -> Predictor:
        scaling, task = dataset.scaling, dataset.task
        identifiable = min(_MAX_STATES, max(dataset.columns() // 4, 1))
        max_order = min(task.future * task.outputs, scaling.known, identifiable)
        orders = list(range(1, max_order + 1))
        if self.order is not None:
            orders = [checks.count("order", self.order, most=max_order)]
        # To bound the time, models are fitted and compared on the end of each experiment.
        runs = [(u[-MAX_FIT_STEPS:], y[-MAX_FIT_STEPS:]) for u, y in dataset.experiments]
        rows = [hankel.transposed([run], scaling, 1) for run in runs]
        fits = []
        candidates = itertools.product(_state_maps(dataset, rows), (False, True))
        for (name, state_map), feedthrough in candidates:
            scores = []
            for order in (n for n in orders if n <= len(state_map)):
                model = _fit_state_space(rows, state_map[:order], dataset, feedthrough)
                scores.append(_bic(model, runs, scaling.past, feedthrough))
                chosen = {"order": order, "projection": name, "feedthrough": feedthrough}
                fits.append((scores[-1], model, chosen))
                if len(scores) - np.argmin(scores) > _PATIENCE:
                    break
        if not fits:
            raise InputError(f"The data shows fewer than {orders[0]} states. Give a lower order.")
        _, model, chosen = min(fits, key=lambda fit: fit[0])
        return replace(kalman_predictor(model, scaling), chosen=chosen)


def _state_maps(dataset: Dataset, rows: list[Array]) -> Iterator[tuple[str, Array]]:
    """Yield the name and the matrix from past window to state, for N4SID and for PBSID.

    The rows are in order of falling singular value, so the first n give the state of order n.
    `rows` holds each experiment's one-step Hankel matrix, transposed.
    """
    scaling, (z, y_future) = dataset.scaling, dataset.hankel()
    past = slice(int(scaling.constant), scaling.known)
    factor, size = r_factor(np.vstack(rows)), dataset.regressors(1)
    one_step = np.linalg.lstsq(factor[:, :size], factor[:, size:], rcond=RANK_TOLERANCE)[0].T
    projections = {
        "n4sid": np.linalg.lstsq(z.T, y_future.T, rcond=RANK_TOLERANCE)[0].T,
        "pbsid": ArxRollOut(scaling).equations(one_step)[0],
    }
    for name, projection in projections.items():
        left, values, _ = np.linalg.svd(projection[:, past] @ z[past], full_matrices=False)
        kept = values > 100 * RANK_TOLERANCE * values[0]
        scale = np.sqrt(dataset.columns()) / values[kept, None]
        yield name, np.pad(scale * left[:, kept].T @ projection[:, past], ((0, 0), (past.start, 0)))


def _fit_state_space(
    rows: list[Array], state_map: Array, dataset: Dataset, feedthrough: bool
) -> LinearPlant:
    """Fit A, B, C and D to the state sequence by least squares, and add the Kalman gain.

    The model's last input is the constant 1, whose coefficients describe the operating point.
    """
    known, size, order = dataset.scaling.known, dataset.regressors(1), len(state_map)
    regressor_blocks, target_blocks = [], []
    for run in rows:
        x = run[:, :known] @ state_map.T
        one = np.full((len(run), 1), float(dataset.scaling.constant))
        regressor_blocks.append(np.hstack([x, run[:, known:size], one])[:-1])
        target_blocks.append(np.hstack([x[1:], run[:-1, size:]]))
    regressors, targets = np.vstack(regressor_blocks), np.vstack(target_blocks)
    system = np.linalg.lstsq(regressors, targets, rcond=RANK_TOLERANCE)[0].T
    if not feedthrough:
        without_u = regressors.copy()
        without_u[:, order:-1] = 0.0
        system[order:] = np.linalg.lstsq(without_u, targets[:, order:], rcond=RANK_TOLERANCE)[0].T
    residuals = (targets - regressors @ system.T) / np.sqrt(len(targets))
    noise = r_factor(np.vstack([residuals, _NOISE_FLOOR * np.eye(len(system))])).T
    state, rest = slice(order), slice(order, None)
    A, B, C, D = (system[i, j] for i in (state, rest) for j in (state, rest))
    return innovation_form(A, B, C, D, noise[state], noise[rest])[0]


def _bic(
    model: LinearPlant, runs: list[tuple[Array, Array]], skipped: int, feedthrough: bool
) -> float:
    """The BIC: N log det(covariance of the N one-step errors) + parameters log N.

    Each run starts from its least-squares initial state, and its first `skipped` errors are left
    out. A model whose errors overflow scores infinity.
    """
    with np.errstate(all="ignore"):
        errors = np.vstack([state_and_innovations(model, u, y)[1][skipped:] for u, y in runs])
        covariance = errors.T @ errors / len(errors) + _NOISE_FLOOR**2 * np.eye(model.outputs)
    if not np.isfinite(covariance).all():
        return np.inf
    inputs = model.inputs - 1
    parameters = model.states * (inputs + 2 * model.outputs) + feedthrough * inputs * model.outputs
    return len(errors) * np.linalg.slogdet(covariance)[1] + parameters * np.log(len(errors))
