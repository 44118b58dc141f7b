"""Causal subspace predictive control: MPC with a one-step ARX predictor, iterated over the horizon.

Plain subspace predictive control (SPC) fits each step of the horizon separately. Iterating one
model instead needs fewer parameters, is causal, and is not biased by feedback in the data. This
module joins the estimator of `agents.identification.arx` to the roll-out of `agents.models.arx`,
and adds a cost for the estimate's uncertainty.
"""

from dataclasses import dataclass

from agents.base import PredictiveAgent
from agents.identification import regularisation
from agents.identification.arx.model_average import OneStepModel, averaged_model
from agents.identification.dataset import Dataset
from agents.models.arx import ArxRollOut
from agents.models.predictor import Predictor
from ddpc_gym import checks


@dataclass(eq=False, kw_only=True)
class CausalSPC(PredictiveAgent):
    """Causal SPC, with a one-step ARX predictor iterated over the horizon.

    The model of the output y under the input u is

        y_k = sum_{j=1..p} (a_j y_{k-j} + b_j u_{k-j}) + d u_k + e_k = Theta phi_k + e_k

    where p is the task's `past`, e is white noise, Theta holds all coefficients and phi_k is the
    regressor. No input affects an earlier output, and the estimate is consistent on closed-loop
    data. It is a Bayesian model average: ARX and ARMAX models of several orders and priors are
    weighted by their evidence (marginal likelihood). `chosen` shows the most probable.

    Over the horizon of f steps, the model reads y_f = G z + F y_f. Here z holds the past window and
    the planned inputs, and F is strictly lower triangular, so y_f = (I - F)^-1 G z. To first order,
    an error in Theta changes y_f by (I - F)^-1 times the one-step errors that it causes. The
    expected tracking cost of that change is added to the cost of `PredictiveAgent`:

        J(z) = kappa sum_i trace(W_i Phi(z)' Sigma_i Phi(z) W_i'),    W = D Q^(1/2) (I - F)^-1

    Sigma_i is the posterior covariance of output i's coefficients, Phi(z) = [phi_0, ..., phi_{f-1}]
    holds the regressors along the prediction, and W_i holds the columns of W for output i. Q is the
    error weight at every step. D divides step j by rho^j, where rho is the model's spectral radius
    but at least 1, because feedback will prevent an unstable model's open-loop growth. J is
    quadratic in z, and makes the controller avoid moves about which the data says little.

    The factor kappa is 14 rather than 1, because a model that is chosen by its evidence understates
    its own error. The value is empirical and matters only on short, noisy data. There, half of it
    lets one loop in ten oscillate against its rate limit.

    Attributes:
        order: The number of lags, from 1 to `past` (one fewer if `offset_free`). None averages
            over the orders.
        feedthrough: Whether u_k acts on y_k through d. None lets the data decide.
        terminal: Whether to add the terminal cost. None, the default, adds it where the horizon
            proves too short.
    """

    order: int | None = None
    feedthrough: bool | None = None
    terminal: bool | None = None

    _stored_as = "causal-spc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.feedthrough is not None:
            self.feedthrough = checks.flag("feedthrough", self.feedthrough)

    def identify(self, dataset: Dataset) -> Predictor:
        model, roll_out = self._one_step_model(dataset), ArxRollOut(dataset.scaling)
        penalty = regularisation.CAUSAL_CAUTION**0.5 * roll_out.uncertainty(
            model.coefficients, model.covariance_roots
        )
        response = roll_out(model.coefficients)
        return Predictor(
            response, penalty, chosen=model.chosen, self_tuned=True, one_step=model.coefficients
        )

    def _one_step_model(self, dataset: Dataset) -> OneStepModel:
        past = dataset.scaling.past
        order = None if self.order is None else checks.count("order", self.order, most=past)
        return averaged_model(dataset, order, self.feedthrough)
