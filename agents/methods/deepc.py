"""Data-enabled predictive control."""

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

MAX_SPARSE_COLUMNS = 5000
_WEIGHTS_ON_G = ("lambda_g", "lambda_projection", "lambda_1")


@dataclass(eq=False, kw_only=True)
class DeePC(PredictiveAgent):
    """The Hankel-matrix formulation (Coulson, Lygeros and Doerfler 2019):

        minimise  tracking cost + lambda_g |g|^2 + lambda_projection |(I - Z^+ Z) g|^2
                                + lambda_1 |g|_1 + lambda_y |sigma|^2
        subject to  [U_p; Y_p; U_f; Y_f] g = [u_p; y_p + sigma; u_f; y_f]

    with Z = [U_p; Y_p; U_f]. Given no weight on g, it chooses `lambda_g` and `lambda_projection`
    from the data. Given any, the others are 0, so `DeePC(lambda_g=0)` is unregularised.

    Only the part of g in the data's row space has any effect, so without the 1-norm the problem
    is solved exactly in coordinates whose number does not grow with the data.

    Attributes:
        lambda_g: Weight of the 2-norm regulariser.
        lambda_projection: Weight of the projection regulariser.
        lambda_1: Weight of the 1-norm regulariser. OSQP solves that problem with g as a variable.
        lambda_y: Weight of the slack on the past outputs. The default, infinity, allows none.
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
        # g = basis gamma, and the unknowns are xi = [gamma, sigma].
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

        # All solutions of the equations: xi = particular z + homogeneous v.
        particular, _, homogeneous = pinv_and_subspaces(equations)
        if self.lambda_y < math.inf and homogeneous.size:
            # v = 0 is to be the cheapest solution, which is what `predict` gives.
            particular -= homogeneous @ np.linalg.lstsq(cost @ homogeneous, cost @ particular)[0]
        xi = np.hstack([particular, homogeneous])
        gamma = xi[: z.shape[1]]
        # A 1-norm draws g out of the row space, and both 2-norms count that part too.
        ridge = weights["lambda_g"] + weights["lambda_projection"]
        return Predictor(
            response=y_future @ gamma,
            penalty=cost @ xi,
            free=homogeneous.shape[1],
            sparse=SparsePenalty(self.lambda_1, ridge, basis, gamma) if self.lambda_1 else None,
            chosen=weights | {"lambda_y": self.lambda_y},
            self_tuned=self_tuned and self.lambda_y == math.inf,
        )
