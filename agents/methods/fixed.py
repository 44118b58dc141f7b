"""A controller without the method that made it: a designed one, or an outside method's."""

from agents.base import PredictiveAgent
from agents.identification.dataset import Dataset
from agents.linalg import one_thread
from agents.models.predictor import Predictor
from ddpc_gym import InputError


class FixedAgent(PredictiveAgent):
    _stored_as = "fixed"

    def identify(self, dataset: Dataset) -> Predictor:
        raise InputError(
            "This controller holds no method to fit with. Make it again from the new data, or "
            "change its limits and weights with retune."
        )


def from_predictor(
    predictor: Predictor, dataset: Dataset, *, terminal: bool | None = False, solver: str = "daqp"
) -> PredictiveAgent:
    """An agent for the dataset's task, with a predictor such as `identify` would return."""
    if not isinstance(dataset, Dataset):
        raise InputError("Give agents.Dataset(data, task), in whose signals the predictor works.")
    agent = FixedAgent(terminal=terminal, solver=solver)
    agent.operating_point = dataset.scaling.constant
    agent.offset_free = dataset.scaling.offset_free
    with one_thread():
        agent._adopt(predictor, dataset, "from_predictor's caller")
    return agent
