"""What a method hands to the controller."""

from dataclasses import dataclass, field
from typing import Any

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

    z holds the past window and the future inputs (see `Coordinates` for the layout).

    Attributes:
        response: Shape (future * outputs, len(z) + free + states).
        penalty: Square root of the method's extra quadratic cost, if it has one.
        free: Length of v: variables that the optimiser chooses along with the inputs.
        states: Length of x: a state that the agent keeps and hands over at each step.
        sparse: A 1-norm cost, which makes the problem grow with the data.
        chosen: The settings that the method ended up with, for the user to read.
    """

    response: Array
    penalty: Array | None = None
    free: int = 0
    states: int = 0
    sparse: SparsePenalty | None = None
    chosen: dict[str, Any] = field(default_factory=dict)
