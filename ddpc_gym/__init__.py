"""Gymnasium environments for data-driven predictive control. Importing registers their ids.

    problem/, task     the control problem that a controller is given: its cost and its limits
    trajectory         recorded data
    dynamics/          the plant interface, linear plants, and LQG feedback
    signals/           excitation, reference and noise signals
    setups/            the definition of an environment: plant, task, signals and noise
    plants/            the benchmark plants, which `catalog` lists by environment id
    envs/              the Gymnasium environments that run a setup
    rl/, sb3           observations, actions and rewards for reinforcement learning

Each of these imports only those above it. The other modules are utilities for all three packages.
Nothing here imports `agents` or `evaluation`.
"""

import sys
from types import ModuleType

import gymnasium

from ddpc_gym import aliases
from ddpc_gym.catalog import EPISODIC_SETUPS, SETUPS, flexible_transmission
from ddpc_gym.dynamics.feedback import LQG
from ddpc_gym.dynamics.plant import LinearPlant
from ddpc_gym.envs.episodic import from_gymnasium
from ddpc_gym.envs.tracking import TrackingEnv
from ddpc_gym.envs.vector import TrackingVectorEnv
from ddpc_gym.errors import DDPCError, DDPCWarning, InputError, NotReadyError
from ddpc_gym.plants.quadruple_tank import QuadrupleTank
from ddpc_gym.problem.terms import Constraint, Penalty
from ddpc_gym.rl.scaling import Scaling
from ddpc_gym.rl.wrappers import ScaledForLearning
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS, Gaussian, Multisine, RandomSteps
from ddpc_gym.signals.noises import Outliers, StudentT, Uniform
from ddpc_gym.signals.references import Sine, SquareWave, Steps
from ddpc_gym.task import Task
from ddpc_gym.trajectory import Trajectory

__version__ = "0.2.0"
__all__ = [
    "LQG",
    "PRBS",
    "Constraint",
    "DDPCError",
    "DDPCWarning",
    "Gaussian",
    "InputError",
    "LinearPlant",
    "Multisine",
    "NotReadyError",
    "Outliers",
    "Penalty",
    "QuadrupleTank",
    "RandomSteps",
    "ScaledForLearning",
    "Scaling",
    "Setup",
    "Sine",
    "SquareWave",
    "Steps",
    "StudentT",
    "Task",
    "TrackingEnv",
    "TrackingVectorEnv",
    "Trajectory",
    "Uniform",
    "flexible_transmission",
    "from_gymnasium",
]

sys.meta_path.append(aliases.AliasFinder)
for _id in SETUPS:
    gymnasium.register(
        _id,
        entry_point="ddpc_gym.envs.tracking:TrackingEnv",
        vector_entry_point="ddpc_gym.envs.vector:TrackingVectorEnv",
        kwargs={"setup": _id},
    )
for _id in EPISODIC_SETUPS:
    gymnasium.register(_id, entry_point="ddpc_gym.envs.episodic:EpisodicEnv", kwargs={"setup": _id})


def __getattr__(name: str) -> ModuleType:
    return aliases.former_submodule(__name__, name)
