"""Closed-loop DeePC (CL-DeePC): instrumental variables with sequential one-step predictors.

Under feedback, the future inputs in a Hankel column depend on the noise in its future outputs. That
biases every predictor that spans several steps, such as those of IV-DeePC and SPC. One step ahead
there is no such correlation. The method is from Dinkla, Mulders, Oomen and van Wingerden,
"Closed-loop Data-Enabled Predictive Control and its equivalence with Closed-loop Subspace
Predictive Control", whose study `ddpc-gym reproduce cl-deepc` repeats.
"""

from dataclasses import dataclass, replace
from typing import Any

from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.dataset import Dataset
from agents.methods.direct.data_equation import DataEquation
from agents.methods.direct.iv_deepc import IVDeePC
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from agents.protocol import NEWEST_FORMAT
from ddpc_gym import checks


@dataclass(eq=False, kw_only=True)
class ClosedLoopDeePC(IVDeePC):
    """DeePC for closed-loop data, with one data equation per step (Dinkla et al.).

    The Hankel matrix has a past window and a single further sample, in the block rows U_p, Y_p, U_1
    and Y_1. For each step k of the horizon,

        [U_p; Y_p; U_1] Z' g_k = [u_{k-p}, ..., u_{k-1}; y_{k-p}, ..., y_{k-1}; u_k],
        y_k = Y_1 Z' g_k

    where p is the task's `past`, and outputs from the present on are the earlier steps' own
    predictions. With the default instruments Z = [U_p; Y_p; U_1], this equals closed-loop SPC: the
    least-squares ARX model of order p, iterated over the horizon. `CausalSPC` differs in that it
    averages over orders and priors, and has a cost for its uncertainty.

    `instruments` and `sliding_window` are as for `IVDeePC`, but for this Hankel matrix, which has
    samples - p columns. `PredictiveAgent` has the control problem and the other settings.

    Attributes:
        feedthrough: Whether u_k acts on y_k. If not, U_1 and u_k are left out. None lets a test on
            the fitted data decide, and `chosen` tells.
    """

    feedthrough: bool | None = None

    _stored_as = "cl-deepc"
    _format = NEWEST_FORMAT

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.feedthrough is not None:
            self.feedthrough = checks.flag("feedthrough", self.feedthrough)

    def identify(self, dataset: Dataset) -> Predictor:
        chosen = {"feedthrough": self.feedthrough}
        if self.feedthrough is None:
            chosen["feedthrough"] = ArxOrderSelection(dataset, None).feedthrough
        return replace(
            self._solved(self._equation(dataset.scaling, chosen), dataset), chosen=chosen
        )

    def _equation(self, scaling: SignalScaling, chosen: dict[str, Any]) -> DataEquation:
        return DataEquation(scaling, 1, chosen["feedthrough"])
