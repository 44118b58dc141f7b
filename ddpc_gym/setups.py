"""Everything that defines a tracking environment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ddpc_gym import checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import InputError, lookup
from ddpc_gym.excitations import Excitation, Gaussian
from ddpc_gym.plants import Plant
from ddpc_gym.references import Reference, SquareWave, as_reference
from ddpc_gym.systems import as_plant
from ddpc_gym.task import TASK_SETTINGS, Task

MAX_STEPS = 10_000_000
MAX_VALUES = 500_000_000


@dataclass(frozen=True, eq=False)
class Setup:
    """A plant, its task, and how an episode runs.

    Attributes:
        plant: The true dynamics, at rest when the excitation starts.
        task: Windows, limits and default weights: what the agent is told.
        reference: A function of the control step, or an array whose last row is held.
        excitation: The input before control starts. It obeys the input limits but no rate limit.
        noise_std: Standard deviation of the Gaussian innovations; a number or one per output.
        excitation_steps: Samples of excitation, run inside `reset`.
        episode_steps: Control steps until truncation.
        plant_changes: Plants that take over, with the state, at the given control steps.
        noise_range: For training: each episode draws its `noise_std` uniformly from this range.
        reference_shift: For training: each episode starts the reference up to so many steps in.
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

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        store("plant", as_plant(self.plant))
        store("reference", as_reference(self.reference))
        lengths = {"excitation_steps": self.task.past, "episode_steps": 1, "reference_shift": 0}
        for name, least in lengths.items():
            store(name, checks.count(name, getattr(self, name), least, MAX_STEPS))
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
        store(
            "plant_changes",
            {
                checks.count("The step of a plant change", step, least=0): as_plant(plant)
                for step, plant in self.plant_changes.items()
            },
        )
        needed = (self.plant.states, self.task.inputs, self.task.outputs)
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
        # Faults in either show now, not at the first reset.
        self.set_points(0, 2)
        self.excite(np.random.default_rng(0))

    @classmethod
    def of(cls, system: Any, dt: float | None = None, **settings: Any) -> "Setup":
        """The setup of matrices or a system; `settings` are fields of `Setup` or `Task`."""
        plant = as_plant(system, dt)
        return cls(plant, Task(plant.inputs, plant.outputs)).replace(**settings)

    def replace(self, **changes: Any) -> "Setup":
        """A copy with some fields of the setup or of its task changed."""
        for name in changes:
            lookup("setting", name, dict.fromkeys(SETUP_SETTINGS))
        of_task = {name: changes.pop(name) for name in TASK_SETTINGS if name in changes}
        task = changes.pop("task", self.task)
        if not isinstance(task, Task):
            raise InputError(f"task must be a ddpc_gym.Task; got a {type(task).__name__}.")
        return replace(self, task=task.replace(**of_task), **changes)

    @property
    def values(self) -> int:
        """How many numbers an episode holds in memory, at most."""
        per_step = self.plant.states + self.task.inputs + 3 * self.task.outputs
        return (self.excitation_steps + self.episode_steps) * per_step

    def set_points(self, start: int, steps: int) -> Array:
        """The reference from control step `start` on, in shape (steps, outputs)."""
        values = checks.signal("The reference", self.reference(np.arange(start, start + steps)))
        if values.shape not in ((steps, 1), (steps, self.task.outputs)):
            raise InputError(
                f"The reference gives shape {values.shape} for {steps} steps; it needs one row "
                f"per step and one column per output ({self.task.outputs})."
            )
        return np.broadcast_to(values, (steps, self.task.outputs))

    def excite(self, rng: np.random.Generator) -> Array:
        """One draw of the excitation, in shape (excitation_steps, inputs)."""
        shape = (self.excitation_steps, self.task.inputs)
        u = checks.signal("The excitation", self.excitation(rng, *shape), shape)
        return u.clip(self.task.input_min, self.task.input_max)


SETUP_SETTINGS = tuple(item.name for item in fields(Setup)) + TASK_SETTINGS
