"""The parts of the MPC: an estimator of the state, an optimiser, and perhaps a learner.

What the first gives the second depends on the model. For a linear `Predictor` it is the
vector [observation, 1, state], and for a one-step `Model` an `Estimate`.
"""

from typing import Any, Protocol

from agents.control.bounds import Moved
from agents.control.plan import Solution
from agents.control.problem import Problem
from agents.models.predictor import Predictor
from ddpc_gym.checks import Array


class Estimator(Protocol):
    """Turns observations into a model's state, and predicts with that model.

    Attributes:
        theta: The last observation, followed by any constant and state that a predictor takes.
    """

    theta: Array | None

    def update(self, obs: Array, applied: list[float]) -> Any:
        """Return what the optimiser plans from. `applied` is the last input that was returned."""

    def restart(self) -> None:
        """Treat the next observation as the start of a new run."""

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        """Predict the outputs that follow a past window under the future w = [u, d].

        All signals have the shape (batch, time, channel).
        """

    def expected(self, regressors: Array) -> Array:
        """Return the one-step prediction of y_k for each row [theta, w_k] of `regressors`."""


class Optimiser(Protocol):
    """Solves a `Problem` from an estimator's result. `steps` is the length of its plans."""

    problem: Problem
    steps: int

    def solve(self, estimate: Any, previous: list[float], moved: Moved) -> list[float] | None:
        """Return the first input of the best plan after the `previous` input, or None."""

    def last_solution(self) -> Solution | None:
        """Return the result of the last step that found a plan."""


class Learner(Protocol):
    """Identifies a linear predictor anew while the controller runs."""

    def learn(self, obs: Array, predictor: Predictor) -> Predictor | None:
        """Take in an observation, and return the successor of `predictor` if there is one."""
