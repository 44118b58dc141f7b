"""Subspace predictive control (SPC), the simplest of the data-driven methods.

SPC fits one linear map from the past window and the future inputs to the future outputs, by least
squares on the data's Hankel matrix. `PredictiveAgent` then runs model predictive control with it.
"""

from dataclasses import dataclass

import numpy as np

from agents.base import PredictiveAgent
from agents.identification.dataset import Dataset
from agents.linalg import RANK_TOLERANCE
from agents.models.predictor import Predictor


@dataclass(eq=False, kw_only=True)
class SPC(PredictiveAgent):
    """Subspace predictive control, with a least-squares multi-step predictor.

    The predictor and its estimator are

        y_f = P [u_p; y_p; u_f],    P = argmin |Y_f - P Z|_F,    Z = [U_p; Y_p; U_f]

    where u_p and y_p are the last `past` inputs and outputs, u_f and y_f are the next `future`
    ones, and |.|_F is the Frobenius norm. The capitals are the matching block rows of the data's
    Hankel matrix, which has one column per window of past + future samples.

    If Z lacks full rank, P is the minimum-norm solution in the scaled signals. P is not constrained
    to be causal, and data recorded under feedback biases it; `CausalSPC` avoids both. The settings
    are those of `PredictiveAgent`.
    """

    _stored_as = "spc"

    def identify(self, dataset: Dataset) -> Predictor:
        z, y_future = dataset.hankel()
        return Predictor(np.linalg.lstsq(z.T, y_future.T, rcond=RANK_TOLERANCE)[0].T)
