"""Gymnasium environments for data-driven predictive control. Importing registers their ids."""

import gymnasium

from ddpc_gym.catalog import EPISODIC_SETUPS, SETUPS, flexible_transmission
from ddpc_gym.dynamics import LinearPlant
from ddpc_gym.env import TrackingEnv
from ddpc_gym.episodic import from_gymnasium
from ddpc_gym.errors import DDPCError, DDPCWarning, InputError, NotReadyError
from ddpc_gym.excitations import PRBS, Gaussian, Multisine, RandomSteps
from ddpc_gym.feedback import LQG
from ddpc_gym.plants.quadruple_tank import QuadrupleTank
from ddpc_gym.references import Sine, SquareWave, Steps
from ddpc_gym.scaling import Scaling
from ddpc_gym.setups import Setup
from ddpc_gym.task import Task
from ddpc_gym.trajectory import Trajectory
from ddpc_gym.vector import TrackingVectorEnv
from ddpc_gym.wrappers import ScaledForLearning

__version__ = "0.2.0"
__all__ = [
    "LQG",
    "PRBS",
    "DDPCError",
    "DDPCWarning",
    "Gaussian",
    "InputError",
    "LinearPlant",
    "Multisine",
    "NotReadyError",
    "QuadrupleTank",
    "RandomSteps",
    "ScaledForLearning",
    "Scaling",
    "Setup",
    "Sine",
    "SquareWave",
    "Steps",
    "Task",
    "TrackingEnv",
    "TrackingVectorEnv",
    "Trajectory",
    "flexible_transmission",
    "from_gymnasium",
]

for _id in SETUPS:
    gymnasium.register(
        _id,
        entry_point="ddpc_gym.env:TrackingEnv",
        vector_entry_point="ddpc_gym.vector:TrackingVectorEnv",
        kwargs={"setup": _id},
    )
for _id in EPISODIC_SETUPS:
    gymnasium.register(_id, entry_point="ddpc_gym.episodic:EpisodicEnv", kwargs={"setup": _id})
