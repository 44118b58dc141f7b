"""Data-enabled predictive control (DeePC), with its usual regularisers.

DeePC predicts with linear combinations of recorded trajectories instead of a model. This module
solves DeePC's equality constraints once, at the fit, and writes their solutions as a `Predictor`
with free variables and a penalty. The shared controller of `PredictiveAgent` then solves a problem
that is equivalent to the original one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.identification.regularisation import chosen_weights
from agents.linalg import pinv_and_subspaces
from agents.models.predictor import Predictor, SparsePenalty
from ddpc_gym import InputError, checks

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
    are 0, so `DeePC(lambda_g=0)` is unregularised. `chosen` shows the weights in use.

    Only the part of g in the Hankel matrix's row space affects the constraint. Without the 1-norm,
    the problem is therefore solved exactly in coordinates whose number does not grow with the data.

    Attributes:
        lambda_g: The weight of the squared 2-norm of g.
        lambda_projection: The weight of the projection regulariser, which penalises the part of g
            that changes y_f without changing u_p, y_p or u_f.
        lambda_1: The weight of the 1-norm of g. If it is positive, g stays a variable and OSQP
            solves the problem, far more slowly and for at most 5,000 columns.
        lambda_y: The weight of the slack, which is in the outputs' own units. The default,
            infinity, allows no slack.
    """

    lambda_g: float | None = None
    lambda_projection: float | None = None
    lambda_1: float | None = None
    lambda_y: float = math.inf

    _stored_as = "deepc"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.lambda_y = checks.number("lambda_y", self.lambda_y)
        for name in _WEIGHTS_ON_G:
            if getattr(self, name) is not None:
                setattr(self, name, checks.number(name, getattr(self, name), most=1e100))

    def identify(self, dataset: Dataset) -> Predictor:
        scaling, future = dataset.scaling, dataset.task.future
        data = np.vstack(dataset.hankel())
        if self.lambda_1:
            if dataset.columns(future) > MAX_SPARSE_COLUMNS:
                raise InputError(
                    f"The 1-norm problem takes at most {MAX_SPARSE_COLUMNS} Hankel columns; got "
                    f"{dataset.columns(future)}. Use data.last(n), or a quadratic regulariser."
                )
            data = np.vstack(list(hankel.blocks(dataset.experiments, scaling, future))).T
        # In a basis of the row space, g = basis gamma. The unknowns are xi = [gamma, sigma].
        _, basis, _ = pinv_and_subspaces(data)
        z, y_future = np.vsplit(data @ basis, [dataset.regressors(future)])
        weights = {name: getattr(self, name) or 0.0 for name in _WEIGHTS_ON_G}
        if self_tuned := all(getattr(self, name) is None for name in _WEIGHTS_ON_G):
            weights["lambda_g"], weights["lambda_projection"] = chosen_weights(dataset, z, y_future)

        two_norm = math.sqrt(weights["lambda_g"]) * np.eye(z.shape[1])
        projection = math.sqrt(weights["lambda_projection"]) * pinv_and_subspaces(z)[2].T
        cost, equations = np.vstack([two_norm, projection]), z
        if self.lambda_y < math.inf:
            y_scale = np.tile(scaling.y_scale, scaling.past)
            slack = np.eye(len(z))[:, scaling.known - len(y_scale) : scaling.known]
            cost = block_diag(cost, math.sqrt(self.lambda_y) * np.diag(y_scale))
            equations = np.hstack([z, -slack])

        # The constraint's solutions are xi = particular [u_p; y_p; u_f] + homogeneous v, for any v.
        particular, _, homogeneous = pinv_and_subspaces(equations)
        if self.lambda_y < math.inf and homogeneous.size:
            # `predict` takes v = 0, so make that the solution with the smallest penalty.
            particular -= homogeneous @ np.linalg.lstsq(cost @ homogeneous, cost @ particular)[0]
        xi = np.hstack([particular, homogeneous])
        gamma = xi[: z.shape[1]]
        # A 1-norm can move g out of the row space, and both 2-norms penalise that part too.
        ridge = weights["lambda_g"] + weights["lambda_projection"]
        return Predictor(
            response=y_future @ gamma,
            penalty=cost @ xi,
            free=homogeneous.shape[1],
            sparse=SparsePenalty(self.lambda_1, ridge, basis, gamma) if self.lambda_1 else None,
            chosen=weights | {"lambda_y": self.lambda_y},
            self_tuned=self_tuned and self.lambda_y == math.inf,
        )
