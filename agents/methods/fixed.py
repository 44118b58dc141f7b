"""Agents that hold a given predictor, and no method to identify another.

Such an agent comes from `ddpc-gym design`, from `from_predictor`, or from loading the saved
controller of a user's own method. It runs the same model predictive controller as any
`PredictiveAgent`, and can be retuned, saved, reviewed and exported, but not fitted again.
"""

from agents.base import PredictiveAgent
from agents.identification.dataset import Dataset
from agents.linalg import one_thread
from agents.models.predictor import Predictor
from ddpc_gym import InputError


class FixedAgent(PredictiveAgent):
    """A predictive agent with a given predictor. `fit` raises `InputError`."""

    _stored_as = "fixed"

    def identify(self, dataset: Dataset) -> Predictor:
        raise InputError(
            "This controller holds no method to fit with. Make it again from the new data, or "
            "change its limits and weights with retune."
        )


def from_predictor(
    predictor: Predictor, dataset: Dataset, *, terminal: bool | None = False, solver: str = "daqp"
) -> PredictiveAgent:
    """Build a predictive controller on an existing predictor, without writing a subclass.

    Args:
        predictor: A predictor in the dataset's scaled signals, such as `identify` would return.
        dataset: The data and the task, as `Dataset(data, task)`. It defines the scaling.
        terminal: Whether to add the terminal cost. None adds it where the horizon proves too short.
        solver: The QP solver, "daqp" or "osqp".

    Returns:
        An agent that is ready for `act`. It can be retuned and saved, but not fitted again.

    Raises:
        InputError: An argument has the wrong type or value, or the predictor's matrices are not
            finite or do not match the dataset.
    """
    if not isinstance(dataset, Dataset):
        raise InputError("Give agents.Dataset(data, task), in whose signals the predictor works.")
    agent = FixedAgent(terminal=terminal, solver=solver)
    agent.operating_point = dataset.scaling.constant
    agent.offset_free = dataset.scaling.offset_free
    with one_thread():
        agent._adopt(predictor, dataset, "from_predictor's caller")
    return agent
