"""`WorldModel`: what model-based reinforcement learning knows of an environment.

It adds to a `KernelModel` of the dynamics what a `Task` would otherwise state: the reward, where an
episode ends, and how far to look ahead. `agents.identification.world` fits it to transitions, and
the optimiser in `agents.control.optimisers.evolution` plans through it.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from agents.models.expansion import Expansion
from agents.models.gaussian_process import KernelModel
from agents.protocol import MAX_HORIZON
from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

_OF_NEXT_STATE = ("termination", "terminal_reward", "mismatch", "density")


@dataclass(frozen=True, eq=False)
class WorldModel:
    """Models of one step (y, u) -> (y', reward, terminated), for observations y and inputs u.

    A discrete action enters as one indicator per choice.

    Attributes:
        dynamics: The first-order model of y'.
        reward: The reward of a step that does not end the episode, as a function of [y, u].
        termination: The log-odds that a step ends the episode, as a function of y'.
        terminal_reward: What such a step earns in addition, as a function of y'.
        mismatch: The log-odds that the dynamics are wrong, as at an impact, as a function of y'.
        density: A kernel density estimate of the visited y', whose peak is about 1.
        mean, scale: The mean and the standard deviation of y over the visited region.
        span: The lowest and highest y in the data, in shape (2, outputs).
        noise: The standard deviation of the one-step error of each output, or of its angle.
        reward_range: The lowest and highest `reward` in the data.
        reward_scale: A typical difference between the rewards of a good and a poor step.
        reward_follows: Whether `reward` takes [y', u] instead of [y, u].
        has_goal: Whether the data shows any reward to seek.
        can_explore: Whether it pays to cover more ground. It does not once the data has outgrown
            the model's accuracy, or if the plant has run away.
        horizon: The number of steps that a plan needs.
        episode_steps: The time limit of an episode, or `MAX_HORIZON` if none shorter is known.
    """

    dynamics: KernelModel
    reward: Expansion
    termination: Expansion
    terminal_reward: Expansion
    mismatch: Expansion
    density: Expansion
    mean: Array
    scale: Array
    span: Array
    noise: Array
    reward_range: Array
    reward_scale: float
    reward_follows: bool
    has_goal: bool
    can_explore: bool
    horizon: int
    episode_steps: int

    @property
    def of_next_state(self) -> list[Expansion]:
        """The functions of y': `termination`, `terminal_reward`, `mismatch` and `density`."""
        return [getattr(self, name) for name in _OF_NEXT_STATE]

    def to_arrays(self) -> dict[str, Any]:
        """Return the fields under the names that they have in a saved agent."""
        arrays = self.dynamics.to_arrays()
        for name in (item.name for item in fields(self)[1:]):
            if isinstance(value := getattr(self, name), Expansion):
                arrays |= {f"{name}_{part}": array for part, array in value._asdict().items()}
            else:
                arrays[name] = value
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], outputs: int, inputs: int) -> "WorldModel":
        """Rebuild the model from the arrays of a saved agent, and check their shapes."""
        vectors = dict.fromkeys(("mean", "scale", "noise"), (outputs,))
        shapes: dict[str, Any] = vectors | {"span": (2, outputs), "reward_range": (2,)}
        parts: dict[str, Any] = {
            "dynamics": KernelModel.from_arrays(arrays, Task(inputs, outputs, 1, 1), longest=1),
            "reward": Expansion.checked("reward", arrays, outputs + inputs),
            "reward_scale": float(arrays["reward_scale"]),
        }
        parts |= {name: Expansion.checked(name, arrays, outputs) for name in _OF_NEXT_STATE}
        parts |= {name: checks.exact(name, arrays[name], shape) for name, shape in shapes.items()}
        for name in ("reward_follows", "has_goal", "can_explore"):
            parts[name] = bool(arrays[name])
        for name in ("horizon", "episode_steps"):
            parts[name] = checks.count(name, float(arrays[name]), most=MAX_HORIZON)
        if not np.all(np.append(parts["scale"], parts["reward_scale"]) > 0):
            raise InputError("a scale is not above 0")
        return cls(**parts)
