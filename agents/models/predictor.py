"""What a method hands to the controller."""

from dataclasses import dataclass, field, replace
from typing import Any

from ddpc_gym import InputError, LinearPlant, checks
from ddpc_gym.checks import Array


@dataclass(frozen=True)
class SparsePenalty:
    """weight |g|_1 + ridge |g - basis gamma|^2, where basis' g = gamma = coordinates [z; v]."""

    weight: float
    ridge: float
    basis: Array
    coordinates: Array


@dataclass(frozen=True)
class Predictor:
    """y_f = response [z; v; x], at an extra cost of |penalty [z; v; x]|^2.

    z is a column of the dataset's Z, and y_f one of its Y_f. Most methods give `response` alone.

    Attributes:
        response: Shape (future * outputs, len(z) + free + states).
        penalty: Square root of the method's extra quadratic cost, if it has one.
        free: Length of v: variables that the optimiser chooses along with the inputs.
        states: Length of x: the state of `model`, which its Kalman predictor keeps.
        sparse: A 1-norm cost, which makes the problem grow with the data.
        chosen: The settings that the method ended up with, for the user to read.
        self_tuned: The penalty is in proportion to the error weight, and follows it in `retune`.
        one_step: y_k = one_step [1, u_p, y_p, u_k], the model for a terminal cost. If the method
            has none, one is fitted where it is needed.
        model: The plant in innovation form, with a constant 1 as its last input.
        start: x from z, where no earlier sample is known.
        state: x after the data. By default the Kalman predictor is run through its end.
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


def checked_predictor(predictor: Any, origin: str, outputs: int, regressors: int) -> Predictor:
    """The predictor with finite float arrays that suit Y_f and Z of so many rows."""
    if not isinstance(predictor, Predictor):
        raise InputError(
            f"{origin} gave a {type(predictor).__name__}; return agents.Predictor(response)."
        )
    free = checks.count("free", predictor.free, least=0)
    columns = regressors + free + checks.count("states", predictor.states, least=0)
    response = checks.finite(f"The response from {origin}", predictor.response)
    if response.shape != (outputs, columns):
        raise InputError(
            f"The response from {origin} has shape {response.shape}; it must be "
            f"{(outputs, columns)}: a row for each of Y_f, and a column for each row of Z and "
            "each free variable."
        )
    penalty = predictor.penalty
    if penalty is not None:
        penalty = checks.finite(f"The penalty from {origin}", penalty)
        if penalty.ndim != 2 or penalty.shape[1] != columns:
            raise InputError(
                f"The penalty from {origin} has shape {penalty.shape}; it needs {columns} "
                "columns, as the response has."
            )
    model_states = predictor.model.states if predictor.model and predictor.start is not None else 0
    if predictor.states != model_states:
        raise InputError(f"{origin} gave states, which need a model with as many, and a start.")
    return replace(predictor, response=response, penalty=penalty)
