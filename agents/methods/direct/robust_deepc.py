"""Robust DeePC: a terminal equality constraint, and a slack on all outputs.

The scheme is from Berberich, Koehler, Mueller and Allgoewer (2021), "Data-Driven Model Predictive
Control With Stability and Robustness Guarantees", whose example `ddpc-gym reproduce robust-deepc`
repeats. Its terminal equality and its n-step scheme are options of the shared controller. This
module adds the slack, and the choice of the two weights.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from agents.base import PredictiveAgent
from agents.control.problem import typical_stage_cost
from agents.identification.dataset import Dataset
from agents.identification.regularisation import DISCOUNT_FRACTION, noise_cost
from agents.methods.direct.deepc import RowSpace, eliminate_g
from agents.models.predictor import Predictor
from agents.protocol import NEWEST_FORMAT
from ddpc_gym import InputError, checks


@dataclass(eq=False, kw_only=True)
class RobustDeePC(PredictiveAgent):
    """Robust DeePC with a terminal equality constraint (Berberich et al. 2021).

    Each step solves

        minimise    tracking cost + lambda_g |g|^2 + lambda_y |sigma|^2
        subject to  [U_p; U_f] g = [u_p; u_f],    [Y_p; Y_f] g = [y_p; y_f] + sigma,
                    (u_k, y_k) = (u_s, r) over the plan's last n steps

    within the task's limits, with the symbols of `DeePC`. The slack sigma absorbs the data's noise
    in all outputs, past and future, and so keeps the terminal equality feasible. r is the last
    set-point. u_s is the task's `input_level`, or else the steady-state input that the data gives
    for r. n is the task's `terminal_steps`: its `past`, if `future` is at least twice that.

    In the paper's symbols, g = alpha, lambda_y = lambda_sigma, and lambda_g = lambda_alpha times
    the noise bound. Its bound on the slack is left out, since it is not convex. `replan_every=n`
    gives its n-step scheme, and `terminal_equality=False` leaves the equality out.
    `PredictiveAgent` defines those and the tracking cost. `chosen` shows the weights in use, and
    `plan` has g and sigma.

    Attributes:
        lambda_g: The weight of the squared 2-norm of g. None takes c N, where c is the tracking
            cost of one column's least-squares residual and N the number of columns. Explaining an
            error by the data's noise then costs about as much as that error over a whole horizon.
        lambda_y: The weight of the slack, in the outputs' own units; a number or one per output.
            None takes 100 times the weight of a typical tracking error.
    """

    lambda_g: float | None = None
    lambda_y: ArrayLike | None = None
    terminal_equality: bool | int | None = True

    _stored_as = "robust-deepc"
    _format = NEWEST_FORMAT

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lambda_g is not None:
            self.lambda_g = checks.number("lambda_g", self.lambda_g, most=1e100)
        if self.lambda_y is not None and not (checks.finite("lambda_y", self.lambda_y) > 0).all():
            raise InputError(f"lambda_y must be above 0, or None; got {self.lambda_y!r}.")

    def identify(self, dataset: Dataset) -> Predictor:
        task, scaling = dataset.control_task, dataset.scaling
        rows, lambda_g = RowSpace.of(dataset, np.vstack(dataset.hankel())), self.lambda_g
        if lambda_g is None:
            lambda_g = dataset.columns() * noise_cost(dataset, rows.z, rows.y_future)
        if self.lambda_y is None:
            lambda_y = typical_stage_cost(task, scaling) / scaling.y_scale**2 / DISCOUNT_FRACTION
        else:
            lambda_y = checks.per_channel("lambda_y", self.lambda_y, task.outputs)
        slack_weights = np.tile(lambda_y, (scaling.past + task.future, 1))
        return replace(
            eliminate_g(dataset, rows, slack_weights, lambda_g),
            chosen={"lambda_g": lambda_g, "lambda_y": lambda_y.tolist()},
            self_tuned=self.lambda_g is None and self.lambda_y is None,
        )
