"""What defines an environment whose episodes start afresh, as Gymnasium's own do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.nonlinear import NonlinearPlant, UnknownPlant
from ddpc_gym.errors import InputError
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.setups.wrapped_env import WrappedEnv, inspect_environment
from ddpc_gym.signals.excitations import Excitation, varied_holds
from ddpc_gym.task import Task

# Four samples show the speeds that an observation leaves out. Forty hold a swing back and forth.
_PAST, _FUTURE = 4, 40
_STEPS = 1000
# A short episode tells of a quick plant, which long holds would drive far beyond its task.
_HOLDS_PER_EPISODE = 25
# An input at its limit costs as much as an error of a tenth.
_INPUT_COST = 0.01
# Spaces often give the largest float32 in place of infinity.
_UNBOUNDED = 1e30
_UNSUPPORTED_SETTINGS = (
    "plant_changes",
    "noise_range",
    "reference_shift",
    "feedback",
    "disturbance",
)


@dataclass(frozen=True, eq=False)
class EpisodicSetup(Setup):
    """A `Setup` whose excitation and control run in episodes of their own.

    Attributes:
        plant: What is simulated; or, with `wrapped_env`, what the oracle knows of that.
        excitation: By default, `varied_holds` across the input limits.
        foreign: The Gymnasium environment that runs in the plant's place.
    """

    plant: NonlinearPlant
    excitation: Excitation = varied_holds
    noise_std: Any = 0.0
    wrapped_env: WrappedEnv | None = None

    def __post_init__(self) -> None:
        given = [name for name in _UNSUPPORTED_SETTINGS if getattr(self, name)]
        if given := given + ["disturbances"] * bool(self.task.disturbances):
            raise InputError(f"{given[0]} does not apply to this environment; leave it out.")
        if not isinstance(self.plant, NonlinearPlant):
            raise InputError("The plant of this environment cannot be replaced; leave it out.")
        super().__post_init__()

    @classmethod
    def of_plant(
        cls, plant: NonlinearPlant, wrapped_env: WrappedEnv | None = None, **settings: Any
    ) -> "EpisodicSetup":
        """`settings` are those of `replace`."""
        limits = {name: settings.pop(name, None) for name in ("input_min", "input_max")}
        windows = settings.pop("past", _PAST), settings.pop("future", _FUTURE)
        task = Task(plant.inputs, plant.outputs, *windows, change_weight=0.0, **limits)
        half_range = np.nan_to_num((task.input_max - task.input_min) / 2, posinf=1.0)
        defaults: dict[str, Any] = {"excitation_steps": _STEPS, "episode_steps": _STEPS}
        defaults |= {"excitation": settings.pop("excitation", varied_holds), "reference": 0.0}
        task = task.replace(input_weight=_INPUT_COST / half_range**2)
        return cls(plant, task, wrapped_env=wrapped_env, **defaults).replace(**settings)

    @classmethod
    def of_environment(
        cls, env: Any, outputs: Any = None, plant: NonlinearPlant | None = None, **settings: Any
    ) -> "EpisodicSetup":
        """With the limits of its action space, and its time limit.

        If all outputs are bounded, the errors of wide ones count in shares of their ranges.
        """
        wrapped_env, actions, half_range, time_limit = inspect_environment(env, outputs)
        from_spaces: dict[str, Any] = {
            "input_min": actions.low.ravel(),
            "input_max": actions.high.ravel(),
        }
        if (half_range < _UNBOUNDED).all():
            from_spaces["error_weight"] = (max(half_range.min(), 1) / half_range.clip(min=1)) ** 2
        settings = from_spaces | {"episode_steps": time_limit or _STEPS} | settings
        return cls.of_plant(
            plant or UnknownPlant(actions.low.size, len(half_range)), wrapped_env, **settings
        )

    def excite(self, rng: np.random.Generator) -> Array:
        if self.excitation is not varied_holds:
            return super().excite(rng)
        low, high = self.task.input_min, self.task.input_max
        if not np.isfinite(high - low).all():
            raise InputError(
                "The inputs have no limits for the excitation to span. Give input_min and "
                "input_max, or an excitation such as ddpc_gym.RandomSteps(amplitude, hold)."
            )
        longest = self.episode_steps / _HOLDS_PER_EPISODE
        unit = varied_holds(rng, self.excitation_steps, self.task.inputs, longest)
        return ((low + high + unit * (high - low)) / 2).clip(low, high)
