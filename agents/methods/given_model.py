"""MPC on a model that the user supplies: known equations, or a model fitted elsewhere.

`from_model` joins such a model to a task. The agent runs the same controller as every other
`PredictiveAgent`. It needs no data, but takes the signals' scales from data if there is any.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from agents.base import PredictiveAgent, task_with_agent_weights
from agents.control.problem import StageCost, checked_cost
from agents.identification.dataset import Data, Dataset
from agents.linalg import one_thread
from agents.models.model import FunctionModel, Model
from agents.models.scaling import SignalScaling, model_task
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array


@dataclass(eq=False, kw_only=True)
class ModelMPC(PredictiveAgent):
    """A predictive agent with a given model. `fit` keeps the model, and takes a new task."""

    model: Model
    cost: StageCost | None = None

    def identify(self, dataset: Dataset) -> Model:
        return self.model

    @property
    def _own_cost(self) -> StageCost | None:
        return self.cost

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        return Dataset(data, task, self.operating_point, self.offset_free, stride, shortest=1)


def from_model(
    model: Model | Callable[[Array, Array], Array],
    task: Task,
    *,
    cost: StageCost | None = None,
    data: Data | None = None,
    offset_free: bool = False,
    solver: str = "daqp",
    error_weight: ArrayLike | None = None,
    input_weight: ArrayLike | None = None,
    change_weight: ArrayLike | None = None,
) -> PredictiveAgent:
    """Build a model predictive controller on your own one-step model.

    With the task's quadratic cost and continuous inputs, plans are found by successive quadratic
    programs. With `cost` or with discrete inputs, they are found by sampling.

    Args:
        model: A `Model`, or a function f(x, u) whose state x is the last output. It takes a batch
            of rows of each, and returns the next states, in the plant's units.
        task: The channel counts, horizon, limits and weights.
        cost: A function of a batch of outputs y and of the inputs u that led to them, which returns
            one cost per row. It need not be smooth. It replaces the tracking cost, so the task's
            `error_weight` becomes 0. The other weights, the price and all limits still apply. As
            for the model, any measured disturbances are further columns of u.
        data: Recorded experiments, which give the signals' scales and the model's usual error. They
            also give the noise levels for an extended Kalman filter, if the readings are noisy. A
            `Loop` needs data to reject wild readings and to raise its alarms. Without data, the
            scales are measured on the model, at the start of each episode.
        offset_free: Whether to correct the model by its recent one-step errors, so that a constant
            disturbance or a model error leaves no steady-state error.
        solver: The QP solver, "daqp" or "osqp".
        error_weight, input_weight, change_weight: The agent's own weights, which replace those of
            any task. `fit` and `compare` replace the task, and keep these.

    Returns:
        An agent that is ready for `act`, `Loop` and `compare`. It cannot be saved, since a file
        holds no code, nor be reviewed or exported.

    Raises:
        InputError: An argument has the wrong type or value, or the model or the cost gives a result
            of the wrong shape.
    """
    if isinstance(model, type) or not (isinstance(model, Model) or callable(model)):
        raise InputError(
            "The model must be a function f(x, u), or an instance of agents.Model such as "
            f"MyModel(); got {model!r}."
        )
    given = model if isinstance(model, Model) else FunctionModel(model)
    agent = ModelMPC(
        model=given,
        cost=checked_cost(cost),
        offset_free=offset_free,
        solver=solver,
        error_weight=error_weight,
        input_weight=input_weight,
        change_weight=change_weight,
    )
    if data is not None:
        return agent.fit(data, task)
    with one_thread():
        task = task_with_agent_weights(agent, task)
        agent._fitted = agent._model_controller(given, task, _guessed_scaling(task, offset_free))
    return agent


def _guessed_scaling(task: Task, offset_free: bool) -> SignalScaling:
    """Return the scales that stand until the optimiser has measured them on the model.

    They are half the range of an input with two limits, and otherwise 1.
    """
    half_range = np.nan_to_num((task.input_max - task.input_min) / 2, posinf=1.0)
    return SignalScaling(
        model_task(task),
        u_scale=np.append(half_range, np.ones(task.disturbances)),
        y_scale=np.ones(task.outputs),
        u_centre=np.zeros(task.inputs + task.disturbances),
        y_centre=np.zeros(task.outputs),
        constant=False,
        offset_free=offset_free,
        is_guessed=True,
    )
