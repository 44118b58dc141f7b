"""Gamma-DDPC: data-driven predictive control in the coordinates of an LQ factorisation.

The factorisation of the data's Hankel matrix splits DeePC's decision variable into three parts:
one that the past window fixes, one that sets the future inputs, and one that only adds noise to
the prediction. The last two are penalised separately. The result is a `Predictor` for the shared
controller of `PredictiveAgent`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from agents.base import PredictiveAgent
from agents.identification.column_weights import ColumnWeights
from agents.identification.dataset import Dataset
from agents.identification.regularisation import chosen_weights
from agents.linalg import pinv_and_subspaces
from agents.methods.direct.deepc import RowSpace
from agents.models.predictor import Predictor
from ddpc_gym import checks


@dataclass(eq=False, kw_only=True)
class GammaDDPC(PredictiveAgent):
    """The LQ-factorised method of Breschi, Chiuso and Formentin (2023).

    The data's Hankel matrix has N columns, and block rows Z_p for the past inputs and outputs, U_f
    for the future inputs and Y_f for the future outputs. Its LQ factorisation is

        [Z_p; U_f; Y_f] / sqrt(N) = [L11 0 0; L21 L22 0; L31 L32 L33] Q

    where Q has orthonormal rows. With z_p the measured past window, and u_f and y_f the planned
    inputs and outputs, each step solves

        minimise    tracking cost + beta_2 |gamma_2|^2 + beta_3 |gamma_3|^2
        subject to  z_p = L11 gamma_1
                    u_f = L21 gamma_1 + L22 gamma_2
                    y_f = L31 gamma_1 + L32 gamma_2 + L33 gamma_3

    within the task's limits. `PredictiveAgent` defines the tracking cost and has the other
    settings. The default weights are the heuristic ones of `DeePC` in these coordinates, so the two
    methods nearly coincide.

    Attributes:
        beta_2: The weight that discourages inputs unlike those in the data. None takes 10 c / N,
            where c is the tracking cost of one column's least-squares residual.
        beta_3: The weight that discourages predictions made of the data's noise. Infinity forbids
            them, and None takes 100 c.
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
        z, y_future, _ = RowSpace.of(dataset, np.vstack(dataset.hankel()))
        columns = dataset.columns(future)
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
            column_weights=ColumnWeights(dataset.experiments, dataset.scaling, future),
        )
