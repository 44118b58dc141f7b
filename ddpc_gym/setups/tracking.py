"""The `Setup`: the complete, immutable definition of a tracking environment.

A setup joins a plant, its control task, the reference, the excitation and the noise. It validates
them and draws the signals, but simulates nothing: `TrackingEnv` and `TrackingVectorEnv` run it.
Every environment id and benchmark scenario has one, and the keywords of `gymnasium.make` change it
through `Setup.replace`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.conversion import as_plant
from ddpc_gym.dynamics.feedback import LQG
from ddpc_gym.dynamics.plant import Plant
from ddpc_gym.errors import InputError, lookup
from ddpc_gym.signals.excitations import Excitation, Gaussian
from ddpc_gym.signals.noises import as_noise
from ddpc_gym.signals.references import Reference, SquareWave, as_reference
from ddpc_gym.task import TASK_SETTINGS, Task
from ddpc_gym.trajectory import MAX_SAMPLES

# An episode, or a vector environment's batch of them, holds at most this many float64 values. That
# bounds its memory at about 4 GB.
MAX_VALUES = 500_000_000
# These fields are left out of a setup's pickled state while they have their defaults.
_OPTIONAL = ("feedback", "disturbance", "forecast", "band_min", "band_max", "noise_kind")


@dataclass(frozen=True, eq=False)
class Setup:
    """The definition of a tracking environment: a plant, its task, and how an episode runs.

    An episode has two phases. The excitation records data for the agent to fit, and control then
    continues from the state that it leaves. The attributes are the constructor's arguments;
    `Setup.of` builds a setup from a model and keywords.

    Attributes:
        plant: The true dynamics, at rest when the excitation starts. Discrete-time matrices or a
            discrete-time system are converted to a `LinearPlant`.
        task: The windows, limits and default weights, which the agent is told.
        reference: A function from an array of control steps to set-points, such as `Steps`; or an
            array with one row per step, whose last row is held.
        excitation: A function (rng, samples, inputs) that draws the input before control starts,
            such as `PRBS`. The result is clipped to the input limits, but obeys no rate limit.
        noise_std: The standard deviation of the innovations, in the outputs' units; a number or one
            per output.
        excitation_steps: The number of samples of excitation, which `reset` runs; at least
            `task.past`.
        episode_steps: The number of control steps until the episode is truncated.
        plant_changes: A mapping from control steps to plants that take over at those steps. They
            inherit the state, so they need the same dimensions.
        noise_range: A pair (low, high) for training. Each episode then draws its `noise_std`
            uniformly from this range.
        reference_shift: A number of steps for training. Each episode then starts the reference at a
            random step below this one.
        feedback: The controller that closes the loop during the excitation, which is then added to
            its input as a dither: an `LQG`, an agent, or a function like an agent's `act`. The last
            two see the task's observation, with the plant's output at rest as the set-point. Each
            episode runs a fresh copy. An agent that is not fitted yet gets a pilot experiment.
        disturbance: A function like an excitation, for the task's measured disturbances, which are
            the plant's last inputs. It runs through both phases. By default unit white noise.
        forecast: Whether agents see the coming disturbances. Otherwise they see the last one, held.
        band_min: Lower output limits that follow a schedule, given like a reference.
        band_max: The upper limits of that schedule. Give both or neither.
        noise_kind: The innovations' distribution: `Uniform`, `StudentT`, `Outliers`, their names
            "uniform", "student-t" and "outliers", or a function like an excitation. By default
            "gaussian".

    Raises:
        InputError: If a field is invalid, or the plant, the task and the signals do not agree.
    """

    plant: Plant
    task: Task
    reference: Reference = field(default_factory=SquareWave)
    excitation: Excitation = field(default_factory=Gaussian)
    noise_std: Any = 0.01
    excitation_steps: int = 1200
    episode_steps: int = 1800
    plant_changes: Mapping[int, Plant] = field(default_factory=dict)
    noise_range: tuple[float, float] | None = None
    reference_shift: int = 0
    feedback: Any = None
    disturbance: Excitation | None = None
    forecast: bool = False
    band_min: Any = None
    band_max: Any = None
    noise_kind: Any = None

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        store("plant", as_plant(self.plant))
        store("reference", as_reference(self.reference))
        store("noise_kind", as_noise(self.noise_kind))
        lengths = {"excitation_steps": self.task.past, "episode_steps": 1, "reference_shift": 0}
        for name, minimum in lengths.items():
            store(name, checks.count(name, getattr(self, name), minimum, MAX_SAMPLES))
        if self.values > MAX_VALUES:
            raise InputError(f"An episode is limited to {MAX_VALUES:,} values; use fewer steps.")
        noise = checks.finite("noise_std", self.noise_std)
        store("noise_std", checks.per_channel("noise_std", noise, self.task.outputs))
        if (noise < 0).any():
            raise InputError(f"noise_std must be 0 or more; got {noise.tolist()}.")
        if self.noise_range is not None:
            low, high = checks.exact("noise_range", self.noise_range, (2,)).tolist()
            checks.number("The low end of noise_range", low, most=high)
            store("noise_range", (low, high))
        if not isinstance(self.plant_changes, Mapping):
            raise InputError("plant_changes must map control steps to plants, as {600: plant}.")
        steps = (checks.count("The step of a plant change", k, least=0) for k in self.plant_changes)
        plants = map(as_plant, self.plant_changes.values())
        store("plant_changes", dict(zip(steps, plants, strict=True)))
        needed = (self.plant.states, self.task.inputs + self.task.disturbances, self.task.outputs)
        for plant in (self.plant, *self.plant_changes.values()):
            if (size := (plant.states, plant.inputs, plant.outputs)) != needed:
                raise InputError(
                    f"A plant has (states, inputs, outputs) {size}; {needed} would do."
                )
        if not callable(self.excitation):
            raise InputError(
                "excitation must be Gaussian(), PRBS(), Multisine() or a function; in a TOML "
                "file, an [excitation] table."
            )
        acts = callable(getattr(self.feedback, "act", self.feedback))
        if isinstance(self.feedback, type) or not (acts or isinstance(self.feedback, LQG | None)):
            raise InputError(
                "feedback must be LQG(), an agent such as agents.PID(), or a function of the "
                "observation; in a TOML file, a [feedback] table or an agent's name."
            )
        if not (
            self.disturbance is None or (callable(self.disturbance) and self.task.disturbances)
        ):
            raise InputError(
                "disturbance must be a signal such as RandomSteps(), and disturbances=n must say "
                "how many of the plant's inputs it drives."
            )
        if isinstance(self.feedback, LQG) and self.task.input_values:
            raise InputError("An LQG controller cannot drive discrete inputs; leave feedback out.")
        if self.task.scheduled_prices != self._has_prices:
            raise InputError(
                "scheduled_prices follows from the price_from of from_gymnasium; leave it out."
            )
        store("forecast", checks.flag("forecast", self.forecast))
        if (self.band_min is None) != (self.band_max is None):
            raise InputError("Give both band_min and band_max, or neither.")
        if self.task.scheduled_bands != (self.band_min is not None):
            store("task", self.task.replace(scheduled_bands=self.band_min is not None))
        # Try each signal once, so that a fault shows here and not at the first reset.
        self.set_points(0, 2)
        self.bands(0, self.episode_steps if self.task.scheduled_bands else 1)
        self.excite(np.random.default_rng(0))
        self.disturb(np.random.default_rng(0), 2)
        self.draw_noise(np.random.default_rng(0), 2)

    def __getstate__(self) -> dict[str, Any]:
        # A checkpoint is matched to its setup by this state, so unused settings are left out.
        unused = [name for name in _OPTIONAL if getattr(self, name) is getattr(Setup, name)]
        return {name: value for name, value in vars(self).items() if name not in unused}

    @classmethod
    def of(cls, system: Any, dt: float | None = None, **settings: Any) -> "Setup":
        """Build a setup from a model, with a default `Task` of matching channel counts.

        Args:
            system: A plant, matrices (A, B, C[, D[, K]]), or a python-control or SciPy system.
            dt: The sample time, in the model's unit of time, at which a continuous system is
                discretised with a zero-order hold. Matrices count as continuous if it is given.
            **settings: Fields of `Setup` or arguments of `Task`, as for `replace`.

        Raises:
            InputError: If the system cannot be converted, or a setting is unknown or invalid.
        """
        plant = as_plant(system, dt)
        return cls(plant, Task(plant.inputs, plant.outputs)).replace(**settings)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields of the setup or of its task changed.

        Args:
            **changes: Fields of `Setup`, arguments of `Task`, or `set_point`: a `reference` in
                which a flat list holds one value per output. `disturbances=n` without `inputs`
                turns the plant's last n inputs into measured disturbances.

        Raises:
            InputError: If a name is unknown, or the changed setup is invalid.
        """
        for name in changes:
            lookup("setting", name, dict.fromkeys(SETUP_SETTINGS))
        if "set_point" in changes:
            if "reference" in changes:
                raise InputError("Give set_point or reference, not both.")
            changes["reference"] = _as_rows(changes.pop("set_point"), self.task.outputs)
        task_changes = {name: changes.pop(name) for name in TASK_SETTINGS if name in changes}
        task = changes.pop("task", self.task)
        if not isinstance(task, Task):
            raise InputError(f"task must be a ddpc_gym.Task; got a {type(task).__name__}.")
        if "disturbances" in task_changes and "inputs" not in task_changes:
            task = _with_disturbances(task, task_changes.pop("disturbances"))
        return replace(self, task=task.replace(**task_changes), **changes)

    @property
    def values(self) -> int:
        """The approximate number of values that an episode holds, for the limit on memory."""
        per_step = self.plant.states + self.plant.inputs + 3 * self.task.outputs
        return (self.excitation_steps + self.episode_steps) * per_step

    def set_points(self, start: int, steps: int) -> Array:
        """Evaluate the reference over a range of control steps.

        Args:
            start: The first control step, counted from 0.
            steps: The number of steps.

        Returns:
            A read-only array of shape (steps, outputs).

        Raises:
            InputError: If the reference gives a wrong shape, NaN or infinity.
        """
        return self._evaluate_schedule("The reference", self.reference, start, steps)

    def bands(self, start: int, steps: int) -> tuple[Array, Array]:
        """Evaluate the output limits (bands), scheduled or fixed, over a range of control steps.

        Args:
            start: The first control step, counted from 0.
            steps: The number of steps.

        Returns:
            The lower and the upper limits, each of shape (steps, outputs).

        Raises:
            InputError: If a schedule gives unusable values, or `band_min` exceeds `band_max`.
        """
        if self.band_min is None:
            shape = (steps, 1)
            return np.tile(self.task.output_min, shape), np.tile(self.task.output_max, shape)
        lower = self._evaluate_schedule("band_min", as_reference(self.band_min), start, steps)
        upper = self._evaluate_schedule("band_max", as_reference(self.band_max), start, steps)
        if (lower > upper).any():
            raise InputError("The bands contradict each other: band_min exceeds band_max.")
        return lower, upper

    def disturb(self, rng: np.random.Generator, samples: int) -> Array:
        """Draw one realisation of the measured disturbances.

        Args:
            rng: The random generator, which is not used if the task has no disturbances.
            samples: The number of samples.

        Returns:
            An array of shape (samples, disturbances).

        Raises:
            InputError: If `disturbance` gives a wrong shape, NaN or infinity.
        """
        shape = (samples, self.task.disturbances)
        if not self.task.disturbances:
            return np.zeros(shape)
        return checks.signal(
            "The disturbance", (self.disturbance or Gaussian())(rng, *shape), shape
        )

    def draw_noise(self, rng: np.random.Generator, samples: int) -> Array:
        """Draw the innovations before they are multiplied by `noise_std`.

        Args:
            rng: The random generator.
            samples: The number of samples.

        Returns:
            An array of shape (samples, outputs).

        Raises:
            InputError: If `noise_kind` gives a wrong shape, NaN or infinity.
        """
        shape = (samples, self.task.outputs)
        if self.noise_kind is None:
            return rng.standard_normal(shape)
        return checks.signal("The noise", self.noise_kind(rng, *shape), shape)

    def _evaluate_schedule(self, name: str, schedule: Reference, start: int, steps: int) -> Array:
        values = checks.signal(name, schedule(np.arange(start, start + steps)))
        if values.shape not in ((steps, 1), (steps, self.task.outputs)):
            raise InputError(
                f"{name} gives shape {values.shape} for {steps} steps; it needs one row "
                f"per step and one column per output ({self.task.outputs})."
            )
        return np.broadcast_to(values, (steps, self.task.outputs))

    def excite(self, rng: np.random.Generator) -> Array:
        """Draw one realisation of the excitation, within the input limits and values.

        Args:
            rng: The random generator.

        Returns:
            An array of shape (excitation_steps, inputs).

        Raises:
            InputError: If `excitation` gives a wrong shape, NaN or infinity.
        """
        shape = (self.excitation_steps, self.task.inputs)
        u = checks.signal("The excitation", self.excitation(rng, *shape), shape)
        return self._within_limits(u)

    def _within_limits(self, u: Array) -> Array:
        """Clip an excitation to the input limits, and round discrete inputs to their values.

        A signal that holds other values is first stretched to span the input's range, since it
        might otherwise never switch.
        """
        task = self.task
        for i, values in enumerate(task.input_values or ()):
            if values and not np.isin(u[:, i], values).all() and np.ptp(u[:, i]):
                ends = [task.input_min[i], task.input_max[i]]
                u[:, i] = np.interp(u[:, i], [u[:, i].min(), u[:, i].max()], ends)
        if task.input_values:
            return task.replace(rate_max=None).limit_batch(u, u)
        return u.clip(task.input_min, task.input_max)

    @property
    def _has_prices(self) -> bool:
        """Whether the environment has a schedule of prices to show."""
        return False


def _as_rows(set_point: Any, outputs: int) -> Any:
    """Convert a set-point to a reference. A flat list becomes one row, not one value per step."""
    if callable(set_point) or checks.finite("set_point", set_point).ndim > 1:
        return set_point
    return checks.per_channel("set_point", set_point, outputs)[None]


def _with_disturbances(task: Task, disturbances: int) -> Task:
    """Return the task in which the plant's last `disturbances` inputs are not manipulated."""
    channels = task.inputs + task.disturbances
    inputs = channels - checks.count("disturbances", disturbances, least=0, most=channels - 1)
    settings: dict[str, Any] = task.to_dict() | {"inputs": inputs, "disturbances": disturbances}
    if inputs < task.inputs:
        for name in ("input_min", "input_max", "rate_max"):
            settings[name] = getattr(task, name)[:inputs]
        for name in ("input_weight", "change_weight"):
            settings[name] = getattr(task, name)[:inputs, :inputs]
    return Task(**settings)


SETUP_SETTINGS = (*(item.name for item in fields(Setup)), "set_point", *TASK_SETTINGS)
