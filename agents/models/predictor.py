"""`Predictor`, the interface between a data-driven method and the controller.

Every linear method, from SPC and DeePC to a state-space model, reduces to one form: a linear map
from the past window and the planned inputs to the future outputs, with an optional extra cost. A
method's `identify` returns that form, and `agents.control` condenses it into a quadratic program.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from agents.models.schedule import Schedule
from ddpc_gym import InputError, LinearPlant, checks
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class SparsePenalty:
    """The 1-norm regulariser of DeePC, which keeps the Hankel columns' weights g as variables.

    With z and v as in `Predictor`, the cost is

        weight |g|_1 + ridge |g - basis gamma|^2,    where basis' g = gamma = coordinates [z; v]

    Attributes:
        weight: The weight of the 1-norm.
        ridge: The weight of the part of g outside the Hankel matrix's row space.
        basis: An orthonormal basis of that row space, in shape (Hankel columns, rank).
        coordinates: The matrix from [z; v] to g's coordinates gamma in that basis.
    """

    weight: float
    ridge: float
    basis: Array
    coordinates: Array


@dataclass(frozen=True)
class Predictor:
    """A linear multi-step predictor, with an optional extra cost for the control problem.

        y_f = response [z; v; x],    extra cost = |penalty [z; v; x]|^2

    The regressor z = [1; u_p; y_p; u_f] holds the past inputs, the past outputs and the planned
    inputs, like a column of the matrix Z from `Dataset.hankel`. The 1 is there only around an
    operating point. y_f holds the future outputs, like a column of Y_f. All are in the dataset's
    scaled signals. The free variables v and the state x are optional, and most methods give
    `response` alone.

    Attributes:
        response: The prediction matrix, in shape (future * outputs, len(z) + free + states).
        penalty: A square root of the extra quadratic cost, with as many columns as `response`.
        free: The length of v: variables that the optimiser chooses along with the inputs.
        states: The length of x: the state of `model`, which its Kalman predictor estimates.
        sparse: A 1-norm cost, which makes the problem grow with the data.
        chosen: The settings that the method used, by name. The user sees them in `agent.chosen`.
        self_tuned: Whether the extra cost is proportional to the error weight, so that `retune`
            must rescale it with that weight.
        one_step: The coefficients of y_k = one_step [1, u_p, y_p, u_k], one row per output. This is
            the model for the terminal cost. If it is needed and not given, one is fitted.
        model: A state-space model in innovation form, whose last input is the constant 1. It is
            required if `states` is not 0.
        start: The matrix that estimates x from z when no earlier sample is known, in shape
            (states, len(z)). It is required if `states` is not 0.
        state: The value of x at the end of the data, in shape (states,). None runs the Kalman
            predictor over the last part of the data to find it.
        slack: The matrix from [z; v] to DeePC's slack sigma, for `plan.slack`. Sigma is flattened
            sample by sample from the start of the past window, in the outputs' own units.
        column_weights: A function for `plan.g`. It takes the inputs and the outputs of a planned
            trajectory with its past window, and its slack or None, and returns DeePC's g.
        schedule: A gain schedule, whose predictors take this one's place by the level of a measured
            disturbance. This one is then that of the middle region.
    """

    response: Array
    penalty: Array | None = None
    free: int = 0
    states: int = 0
    sparse: SparsePenalty | None = None
    chosen: dict[str, Any] = field(default_factory=dict)
    self_tuned: bool = False
    one_step: Array | None = None
    model: LinearPlant | None = None
    start: Array | None = None
    state: Array | None = None
    slack: Array | None = None
    column_weights: Callable[[Array, Array, Array | None], Array] | None = None
    schedule: Schedule["Predictor"] | None = None

    @property
    def on_window(self) -> Array:
        """The response to z alone, with v = 0 and with x estimated from the past window."""
        matrix = self.response[:, : self.response.shape[1] - self.free - self.states]
        if self.start is None:
            return matrix
        return matrix + self.response[:, -self.states :] @ self.start


def checked_predictor(predictor: Any, origin: str, outputs: int, regressors: int) -> Predictor:
    """Validate a predictor, and return it with its matrices as finite float arrays.

    Args:
        predictor: The object to check, which may come from a user's method or from a file.
        origin: Its source, for error messages.
        outputs: The length of y_f, which is future times the number of output channels.
        regressors: The length of z.

    Raises:
        InputError: The object is no `Predictor`, or its arrays are not finite or do not match.
    """
    if not isinstance(predictor, Predictor):
        raise InputError(
            f"{origin} gave a {type(predictor).__name__}; return agents.Predictor(response), or "
            "an instance of agents.Model."
        )
    free = checks.count("free", predictor.free, least=0)
    columns = regressors + free + checks.count("states", predictor.states, least=0)
    response = checks.finite(f"The response from {origin}", predictor.response)
    if response.shape != (outputs, columns):
        raise InputError(
            f"The response from {origin} has shape {response.shape}; it must be "
            f"{(outputs, columns)}: a row for each of Y_f, and a column for each row of Z, "
            "each free variable and each state."
        )
    matrices: dict[str, Any] = {"response": response}
    for name in ("penalty", "slack"):
        if (given := getattr(predictor, name)) is None:
            continue
        matrix = matrices[name] = checks.finite(f"The {name} from {origin}", given)
        if matrix.ndim != 2 or matrix.shape[1] != columns:
            raise InputError(
                f"The {name} from {origin} has shape {matrix.shape}; it needs {columns} "
                "columns, as the response has."
            )
    model_states = predictor.model.states if predictor.model and predictor.start is not None else 0
    if predictor.states != model_states:
        raise InputError(f"{origin} gave states, which need a model with as many, and a start.")
    return replace(predictor, **matrices)
