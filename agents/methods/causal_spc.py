"""SPC from a one-step predictor."""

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
    """A one-step predictor rolled over the horizon:

        y_k = sum_{j=1..p} (a_j y_{k-j} + b_j u_{k-j}) + d u_k

    No input affects an earlier output, and the estimate is consistent on closed-loop data. It is
    an average over orders, noise models and shrinkage, weighted by their evidence; `chosen` shows
    the most probable. The cost includes the expected effect of the estimate's own error, so the
    controller avoids moves of which the data says little.

    Attributes:
        order: Fixes the number of lags in the model, instead of averaging over it.
        feedthrough: Whether u_k acts on y_k. By default the data decides.
        terminal: By default the terminal cost is added where the horizon proves too short.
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
            model.coefficients, model.spreads
        )
        response = roll_out(model.coefficients)
        return Predictor(
            response, penalty, chosen=model.chosen, self_tuned=True, one_step=model.coefficients
        )

    def _one_step_model(self, dataset: Dataset) -> OneStepModel:
        past = dataset.scaling.past
        order = None if self.order is None else checks.count("order", self.order, most=past)
        return averaged_model(dataset, order, self.feedthrough)
