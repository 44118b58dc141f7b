"""Gamma-DDPC."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.identification.dataset import Dataset
from agents.identification.regularisation import chosen_weights
from agents.linalg import pinv_and_subspaces
from agents.models.predictor import Predictor
from ddpc_gym import checks


@dataclass(eq=False, kw_only=True)
class GammaDDPC(PredictiveAgent):
    """The LQ-factorised method of Breschi, Chiuso and Formentin (2023):

        [Z_p; U_f; Y_f] / sqrt(columns) = [L11 0 0; L21 L22 0; L31 L32 L33] Q

        minimise  tracking cost + beta_2 |gamma_2|^2 + beta_3 |gamma_3|^2
        subject to  z_p = L11 gamma_1,  u_f = L21 gamma_1 + L22 gamma_2,
                    y_f = L31 gamma_1 + L32 gamma_2 + L33 gamma_3

    Attributes:
        beta_2: Discourages inputs unlike those in the data. By default chosen from the data.
        beta_3: Discourages predictions made of noise; infinity forbids them. Likewise chosen.
    """

    beta_2: float | None = None
    beta_3: float | None = None

    _stored_as = "gamma-ddpc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.beta_2 is not None:
            self.beta_2 = checks.number("beta_2", self.beta_2, most=1e100)
        if self.beta_3 is not None:
            self.beta_3 = checks.number("beta_3", self.beta_3)

    def identify(self, dataset: Dataset) -> Predictor:
        future = dataset.task.future
        data, columns = np.vstack(dataset.hankel()), dataset.columns(future)
        z, y_future = np.vsplit(data @ pinv_and_subspaces(data)[1], [dataset.regressors(future)])
        fixed_weight, free_weight = chosen_weights(dataset, z, y_future)
        beta_2 = fixed_weight / columns if self.beta_2 is None else self.beta_2
        beta_3 = free_weight / columns if self.beta_3 is None else self.beta_3

        # The blocks of Q are found as subspaces, which stay well defined when L11 is singular.
        g_of_z, _, q3 = pinv_and_subspaces(z)
        q2_and_q3 = pinv_and_subspaces(z[: dataset.scaling.known])[2]
        gamma_2 = math.sqrt(columns) * q2_and_q3.T @ g_of_z
        l33 = y_future @ q3 / math.sqrt(columns)
        free = l33.shape[1] if beta_3 < math.inf else 0
        return Predictor(
            response=np.hstack([y_future @ g_of_z, l33[:, :free]]),
            penalty=block_diag(math.sqrt(beta_2) * gamma_2, np.diag([math.sqrt(beta_3)] * free)),
            free=free,
            chosen={"beta_2": beta_2, "beta_3": beta_3},
            self_tuned=self.beta_2 is None and self.beta_3 is None,
        )
