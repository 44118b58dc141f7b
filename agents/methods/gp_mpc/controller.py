"""The shared `MPC` on a learnt `WorldModel`, driven by plain observations."""

from functools import partial

import numpy as np

from agents.control.mpc import MPC
from agents.control.optimisers.evolution.optimiser import Evolution
from agents.control.optimisers.evolution.policy import FeedbackPolicy
from agents.control.optimisers.evolution.roll_out import Simulator
from agents.models.scaling import SignalScaling
from ddpc_gym import Task
from ddpc_gym.checks import Array
from ddpc_gym.task import MAX_WINDOW_VALUES

# Unless told, a new episode is assumed if an entry of the observation misses its prediction by this
# many standard deviations of the data, plus this many of the model's error.
_JUMP = 0.5, 10.0


class Controller:
    """An MPC for one environment, with the window of one sample that the MPC takes as observation.

    The arguments are those of `Evolution`.
    """

    def __init__(self, simulator: Simulator, policy: FeedbackPolicy, seed: int) -> None:
        model, p, m = simulator.model, simulator.outputs, simulator.inputs
        low, high = simulator.input_limits
        # The optimiser plans over the model's horizon. The task's is the part that `plan` shows.
        future = min(model.horizon, MAX_WINDOW_VALUES // (p + m) - 1)
        task = Task(m, p, 1, future, input_min=low, input_max=high, error_weight=0.0)
        scaling = SignalScaling(
            task, high - low, model.scale, (low + high) / 2, model.mean, True, False
        )
        optimiser = partial(Evolution, simulator, policy, seed)
        self.mpc = MPC(task, scaling, model.dynamics, "daqp", optimiser=optimiser)
        self._obs = np.zeros(task.observation_size)
        self._u, self._y, _ = task.split(self._obs)
        self._jump = _JUMP[0] * model.scale + _JUMP[1] * model.noise

    def act(self, y: Array, starts_episode: bool | None) -> Array:
        """Return the input u for the observation y. With None, a jump marks an episode's start."""
        if starts_episode is None and (plan := self.mpc.plan):
            starts_episode = bool((abs(y - plan.outputs[0]) > self._jump).any())
        if starts_episode:
            self.mpc.estimator.restart()
        self._y[:] = y
        self._u[:] = u = self.mpc.act(self._obs)
        return u

    def use(self, simulator: Simulator) -> None:
        """Keep the plan, but judge it by another gain on the same dynamics."""
        assert isinstance(self.mpc.optimiser, Evolution)
        self.mpc.optimiser.simulator = simulator
