"""Subspace predictive control."""

from dataclasses import dataclass

import numpy as np

from agents.base import PredictiveAgent
from agents.identification.dataset import Dataset
from agents.linalg import RANK_TOLERANCE
from agents.models.predictor import Predictor


@dataclass(eq=False, kw_only=True)
class SPC(PredictiveAgent):
    """The least-squares multi-step predictor, with Z = [U_p; Y_p; U_f]:

        y_f = P [u_p; y_p; u_f],  P = argmin |Y_f - P Z|_F

    Where Z lacks full rank, P is the solution of least norm in scaled signals.
    """

    _stored_as = "spc"

    def identify(self, dataset: Dataset) -> Predictor:
        z, y_future = dataset.hankel()
        return Predictor(np.linalg.lstsq(z.T, y_future.T, rcond=RANK_TOLERANCE)[0].T)
