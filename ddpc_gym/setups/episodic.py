"""The setup of an episodic environment, whose plant is reset for every episode.

`EpisodicEnv` runs such a setup. The plant is either one of the built-in nonlinear plants or an
external Gymnasium environment, as given to `from_gymnasium`. Little is known of the latter, so this
module also holds heuristic defaults for the windows, the weights and the excitation, which it
derives from the input limits, the output ranges and the length of an episode.
"""

import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.dynamics.nonlinear import NonlinearPlant, UnknownPlant
from ddpc_gym.errors import DDPCWarning, InputError, lookup
from ddpc_gym.numerics import NO_LIMIT
from ddpc_gym.setups.tracking import SETUP_SETTINGS, Setup
from ddpc_gym.setups.wrapped_env import OBSERVED_SIGNALS, WrappedEnv, inspect_environment
from ddpc_gym.signals.excitations import Excitation, switched_holds, varied_holds
from ddpc_gym.task import Task

# The default past window and prediction horizon, in samples. Four past samples reveal velocities
# that an observation leaves out, and forty cover about one period of a pendulum's swing.
_PAST, _FUTURE = 4, 40
# The excitation, and an episode without a time limit of its own, last this many samples by default.
_STEPS = 1000
# The default excitation holds a level for at most the episode's length divided by this. A short
# episode suggests a fast plant, which long holds would drive far beyond the range of its task.
_HOLDS_PER_EPISODE = 25
# By default an input of half its range, such as one at a symmetric limit, costs this much per
# sample. That equals the cost of a tracking error of 0.1 at unit weight.
_INPUT_COST = 0.01
# That default is lowered until the excitation's inputs cost at most this fraction of its outputs'
# variation. A loop then rests short of its set-point by about that fraction at most.
_MAX_INPUT_SHARE = 0.03
# The warning of a missing set-point begins with this, here and on the command line.
NO_SET_POINT = "Predictive agents will steer every output to 0."
# A setup is valid only if its task has these settings from the start.
_LAYOUT_SETTINGS = ("disturbances", "scheduled_prices")
# Only the simulation behind `TrackingEnv` implements these fields of `Setup`.
_UNSUPPORTED_SETTINGS = (
    "plant_changes",
    "noise_range",
    "reference_shift",
    "feedback",
    "disturbance",
)


@dataclass(frozen=True, eq=False)
class EpisodicSetup(Setup):
    """A `Setup` whose excitation and control run in separate episodes, each from a reset.

    Attributes:
        plant: The simulated plant; or, with `wrapped_env`, that environment's equations for the
            oracle (the benchmark's MPC on the true model), or an `UnknownPlant` without them.
        excitation: By default `varied_holds`, scaled to span the input limits, and
            `switched_holds` for a discrete input.
        noise_std: The standard deviation of measurement noise added to the outputs.
        wrapped_env: The external Gymnasium environment that runs in the plant's place, if any.
    """

    plant: NonlinearPlant
    excitation: Excitation = varied_holds
    noise_std: Any = 0.0
    wrapped_env: WrappedEnv | None = None

    def __post_init__(self) -> None:
        given = [name for name in _UNSUPPORTED_SETTINGS if getattr(self, name)]
        if bool(self.task.disturbances) != self.reads("disturbances_from"):
            given.append("disturbances")
        if given:
            raise InputError(f"{given[0]} does not apply to this environment; leave it out.")
        if not isinstance(self.plant, NonlinearPlant):
            raise InputError("The plant of this environment cannot be replaced; leave it out.")
        super().__post_init__()

    def reads(self, name: str) -> bool:
        """Whether a wrapped environment's observation holds that signal, such as "price_from"."""
        return self.wrapped_env is not None and self.wrapped_env.reads(name)

    @property
    def _has_prices(self) -> bool:
        return self.reads("price_from")

    @classmethod
    def of_plant(
        cls, plant: NonlinearPlant, wrapped_env: WrappedEnv | None = None, **settings: Any
    ) -> "EpisodicSetup":
        """Build a nonlinear plant's setup from the defaults and `settings`, as for `replace`."""
        limits = {name: settings.pop(name, None) for name in ("input_min", "input_max")}
        windows = settings.pop("past", _PAST), settings.pop("future", _FUTURE)
        limits |= {name: settings.pop(name) for name in _LAYOUT_SETTINGS if name in settings}
        inputs = plant.inputs - limits.get("disturbances", 0)
        task = Task(inputs, plant.outputs, *windows, change_weight=0.0, **limits)
        defaults: dict[str, Any] = {"excitation_steps": _STEPS, "episode_steps": _STEPS}
        defaults |= {"excitation": settings.pop("excitation", varied_holds), "reference": 0.0}
        task = task.replace(input_weight=_default_input_weight(task))
        return cls(plant, task, wrapped_env=wrapped_env, **defaults).replace(**settings)

    @classmethod
    def of_environment(
        cls, env: Any, outputs: Any = None, plant: NonlinearPlant | None = None, **settings: Any
    ) -> "EpisodicSetup":
        """Build the setup of a Gymnasium environment, with its action limits and its time limit.

        `env` is an id, a spec or an instance, and `outputs` and `settings` are as for
        `from_gymnasium`. `plant` gives the environment's equations, if they are known. If all
        outputs are bounded, the default error weight of each is inversely proportional to its
        squared half-range. Half-ranges below 1 count as 1, and the largest weight is 1.
        """
        for name, value in settings.items():
            lookup("setting", name, dict.fromkeys((*OBSERVED_SIGNALS, *SETUP_SETTINGS)))
            if name in ("set_point", "input_price") and isinstance(value, str):
                cure = f"{name.removeprefix('input_')}_from={value!r}"
                raise InputError(
                    f"{name} takes numbers. For a key of the observation, give {cure}."
                )
        observed = {n: v for n in OBSERVED_SIGNALS if (v := settings.pop(n, None)) is not None}
        if "set_point_from" in observed and {"set_point", "reference"} & set(settings):
            raise InputError("Give set_point or set_point_from, not both.")
        if "disturbances" in settings:
            raise InputError(
                "disturbances does not apply to this environment. Say where its observation holds "
                "them, with disturbances_from."
            )
        wrapped_env, from_spaces, half_range, time_limit = inspect_environment(
            env, outputs, observed
        )
        driven = len(from_spaces["input_min"]) + from_spaces.get("disturbances", 0)
        if (half_range < NO_LIMIT).all():  # a space may give the largest float32 for infinity
            from_spaces["error_weight"] = (max(half_range.min(), 1) / half_range.clip(min=1)) ** 2
        settings = from_spaces | {"episode_steps": time_limit or _STEPS} | settings
        return cls.of_plant(plant or UnknownPlant(driven, len(half_range)), wrapped_env, **settings)

    def warn_without_set_point(self, settings: Collection[str]) -> None:
        """Warn if the task tracks outputs, but the names of the given `settings` have no goal."""
        has_goal = {"set_point", "set_point_from", "reference"} & set(settings)
        if self.task.error_weight.any() and not has_goal:
            warnings.warn(
                f"{NO_SET_POINT} Give set_point, such as [1, 0, 0] with error_weight=[2, 1, 0.1] "
                "for the pendulum, or set_point=0 if that is meant.",
                DDPCWarning,
                stacklevel=3,
            )

    def input_weight_for(self, u: Array, y: Array) -> Array:
        """Return the input weight, with a default one lowered to suit an excitation's u and y."""
        task = self.task
        is_default = (task.input_weight == np.diag(_default_input_weight(task))).all()
        effort = task.input_weight.diagonal() @ u.var(axis=0)
        error = task.error_weight.diagonal() @ y.var(axis=0)
        if self.wrapped_env and is_default and 0 < _MAX_INPUT_SHARE * error < effort:
            return task.input_weight * _MAX_INPUT_SHARE * error / effort
        return task.input_weight

    def excite(self, rng: np.random.Generator) -> Array:
        """Draw an excitation of shape (excitation_steps, inputs), within the input limits."""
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
        u = (low + high + unit * (high - low)) / 2
        for i, values in enumerate(self.task.input_values or ()):
            if values:  # a horizon should span a whole swing, which is two holds
                u[:, i] = switched_holds(rng, len(u), values, self.task.future / 2)
        return self._within_limits(u)


def _default_input_weight(task: Task) -> Array:
    return _INPUT_COST / np.nan_to_num((task.input_max - task.input_min) / 2, posinf=1.0) ** 2
