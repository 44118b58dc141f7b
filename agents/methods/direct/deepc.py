"""Data-enabled predictive control (DeePC), with its usual regularisers.

DeePC predicts with linear combinations of recorded trajectories instead of a model. This module
solves DeePC's equality constraints once, at the fit, and writes their solutions as a `Predictor`
with free variables and a penalty. The shared controller of `PredictiveAgent` then solves a problem
that is equivalent to the original one.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.identification import hankel
from agents.identification.column_weights import ColumnWeights
from agents.identification.dataset import Dataset
from agents.identification.regularisation import chosen_weights
from agents.linalg import pinv_and_subspaces
from agents.models.predictor import Predictor, SparsePenalty
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array

# The 1-norm problem takes at most this many Hankel columns, since each adds variables to the QP.
MAX_SPARSE_COLUMNS = 5000
_WEIGHTS_ON_G = ("lambda_g", "lambda_projection", "lambda_1")


@dataclass(eq=False, kw_only=True)
class DeePC(PredictiveAgent):
    """Data-enabled predictive control, regularised (Coulson, Lygeros and Doerfler 2019).

    Each step solves

        minimise    tracking cost + lambda_g |g|^2 + lambda_projection |(I - Z^+ Z) g|^2
                                  + lambda_1 |g|_1 + lambda_y |sigma|^2
        subject to  [U_p; Y_p; U_f; Y_f] g = [u_p; y_p + sigma; u_f; y_f]

    within the task's limits. Here u_p and y_p are the last `past` inputs and outputs, and u_f and
    y_f are the next `future` ones. The capitals are the matching block rows of the data's Hankel
    matrix, and g weights its N columns. Z^+ is the pseudo-inverse of Z = [U_p; Y_p; U_f], and sigma
    is a slack on the past outputs. `PredictiveAgent` defines the tracking cost and has the other
    settings.

    If no weight on g is given, a heuristic sets lambda_g = 10 c and lambda_projection = 100 c N,
    where c is the tracking cost of one column's least-squares residual. If any is given, the others
    are 0, so `DeePC(lambda_g=0)` is unregularised. `chosen` shows the weights in use, and `plan`
    has each step's g and sigma.

    Only the part of g in the Hankel matrix's row space affects the constraint. Without the 1-norm,
    the problem is therefore solved exactly in coordinates whose number does not grow with the data.

    Attributes:
        lambda_g: The weight of the squared 2-norm of g.
        lambda_projection: The weight of the projection regulariser, which penalises the part of g
            that changes y_f without changing u_p, y_p or u_f.
        lambda_1: The weight of the 1-norm of g. If it is positive, g stays a variable, and an
            interior-point method solves the problem, in milliseconds and for up to 5,000 columns.
        lambda_y: The weight of the slack, which is in the outputs' own units; a number, or a finite
            one per output. The default, infinity, allows no slack.
    """

    lambda_g: float | None = None
    lambda_projection: float | None = None
    lambda_1: float | None = None
    lambda_y: Any = math.inf

    _stored_as = "deepc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.lambda_y, list | tuple | np.ndarray):
            each = checks.finite("lambda_y", self.lambda_y).ravel()
            self.lambda_y = [checks.number("lambda_y", weight) for weight in each]
        else:
            self.lambda_y = checks.number("lambda_y", self.lambda_y)
        for name in _WEIGHTS_ON_G:
            if getattr(self, name) is not None:
                setattr(self, name, checks.number(name, getattr(self, name), most=1e100))

    def identify(self, dataset: Dataset) -> Predictor:
        future = dataset.task.future
        data = np.vstack(dataset.hankel())
        if self.lambda_1:
            if dataset.columns(future) > MAX_SPARSE_COLUMNS:
                raise InputError(
                    f"The 1-norm problem takes at most {MAX_SPARSE_COLUMNS} Hankel columns; got "
                    f"{dataset.columns(future)}. Use data.last(n), or a quadratic regulariser."
                )
            data = hankel.transposed(dataset.experiments, dataset.scaling, future).T
        rows = RowSpace.of(dataset, data)
        weights = {name: getattr(self, name) or 0.0 for name in _WEIGHTS_ON_G}
        if self_tuned := all(getattr(self, name) is None for name in _WEIGHTS_ON_G):
            chosen = chosen_weights(dataset, rows.z, rows.y_future)
            weights["lambda_g"], weights["lambda_projection"] = chosen
        lambda_y = checks.per_channel("lambda_y", self.lambda_y, dataset.task.outputs)
        slack_weights = np.tile(lambda_y, (dataset.scaling.past, 1))
        return replace(
            eliminate_g(dataset, rows, slack_weights, **weights),
            chosen=weights | {"lambda_y": self.lambda_y},
            self_tuned=self_tuned and self.lambda_y == math.inf,
        )


class RowSpace(NamedTuple):
    """The Hankel matrix [Z; Y_f] in an orthonormal basis of its row space, so g = basis gamma."""

    z: Array
    y_future: Array
    basis: Array

    @classmethod
    def of(cls, dataset: Dataset, data: Array) -> "RowSpace":
        """Convert the dataset's Hankel matrix `data`, which may be compressed."""
        _, basis, _ = pinv_and_subspaces(data)
        z, y_future = np.vsplit(data @ basis, [dataset.regressors()])
        return cls(z, y_future, basis)


def eliminate_g(
    dataset: Dataset,
    rows: RowSpace,
    slack_weights: Array,
    lambda_g: float,
    lambda_projection: float = 0.0,
    lambda_1: float = 0.0,
) -> Predictor:
    """Solve DeePC's equality constraints, and return their solutions as a `Predictor`.

    `slack_weights` has a weight for each output at each sample that has a slack, from the start of
    the past window on. They are all finite, or else there is no slack.
    """
    scaling, (z, y_future, basis) = dataset.scaling, rows
    two_norm = math.sqrt(lambda_g) * np.eye(z.shape[1])
    projection = math.sqrt(lambda_projection) * pinv_and_subspaces(z)[2].T
    cost, equations, outputs = np.vstack([two_norm, projection]), z, y_future
    # The unknowns are xi = [gamma, sigma], with sigma in the scaled signals.
    if has_slack := np.isfinite(slack_weights).all():
        y_scale = np.tile(scaling.y_scale, len(slack_weights))
        y_rows = np.r_[scaling.known - scaling.past * len(scaling.y_scale) : scaling.known]
        y_rows = np.append(y_rows, len(z) + np.arange(len(y_future)))
        slack = np.eye(len(z) + len(y_future))[:, y_rows[: len(y_scale)]]
        cost = block_diag(cost, np.diag(np.sqrt(slack_weights).ravel() * y_scale))
        equations, outputs = np.vsplit(np.hstack([np.vstack([z, y_future]), -slack]), [len(z)])

    # The constraint's solutions are xi = particular [u_p; y_p; u_f] + homogeneous v, for any v.
    particular, _, homogeneous = pinv_and_subspaces(equations)
    if has_slack and homogeneous.size:
        # `predict` takes v = 0, so make that the solution with the smallest penalty.
        particular -= homogeneous @ np.linalg.lstsq(cost @ homogeneous, cost @ particular)[0]
    xi = np.hstack([particular, homogeneous])
    gamma, sigma = np.vsplit(xi, [z.shape[1]])
    # A 1-norm can move g out of the row space, and both 2-norms penalise that part too.
    sparse = SparsePenalty(lambda_1, lambda_g + lambda_projection, basis, gamma)
    return Predictor(
        response=outputs @ xi,
        penalty=cost @ xi,
        free=homogeneous.shape[1],
        sparse=sparse if lambda_1 else None,
        slack=y_scale[:, None] * sigma if has_slack else None,
        column_weights=ColumnWeights(dataset.experiments, scaling, dataset.task.future),
    )
