"""A trained network as an agent, in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from agents.protocol import checked_observation, checked_task
from ddpc_gym import InputError, Scaling, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.rl.native_reward import NativeScaling
from ddpc_gym.storage import FilePath, write_archive
from ddpc_gym.task import LAYOUT

# A tracking policy is stored as it was in format 2, which earlier releases then open too.
FORMAT, _TRACKING_FORMAT = 3, 2
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0.0),
}


class Policy:
    """u_k = u_{k-1} + change_scale network(features(obs)), within the task's limits.

    One that has learnt an environment's own reward gives the input itself: see `NativeScaling`.
    It learns nothing in `fit`, which only checks the task and takes over its limits.

    Attributes:
        layers: (weight, bias) of each layer, with weights in shape (out, in).
        activation: "tanh" or "relu", between the layers.
        squash: The output passes through tanh; otherwise it is clipped to [-1, 1].
        scaling: The scaling that it was trained with.
        recipe: How it was trained: seed, steps, settings, versions and the learning curve.
    """

    def __init__(
        self,
        layers: Sequence[tuple[ArrayLike, ArrayLike]],
        activation: str,
        squash: bool,
        scaling: Scaling | NativeScaling,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        lookup("activation", activation, _ACTIVATIONS)
        self.activation, self.squash, self.scaling = activation, squash, scaling
        self.recipe = recipe or {}
        self.task = scaling.task
        self.layers = [
            (checks.finite("A weight", w), checks.finite("A bias", b)) for w, b in layers
        ]
        width = len(scaling.features(np.zeros(self.task.observation_size)))
        for weight, bias in self.layers:
            if bias.ndim != 1 or weight.shape != (len(bias), width):
                raise InputError(f"A layer of shape {weight.shape} cannot follow {width} values.")
            width = len(bias)
        if width != self.task.inputs:
            raise InputError(f"The network gives {width} values for {self.task.inputs} inputs.")

    @property
    def training_samples(self) -> int:
        """Plant samples that training learnt from."""
        return int(self.recipe.get("steps", 0))

    def fit(self, data: Any, task: Task) -> Self:
        scaling, layout = self.scaling, list(LAYOUT)
        if isinstance(scaling, NativeScaling):
            layout = ["inputs", "outputs", "past"][: 2 + scaling.windowed]
        trained, given = (
            [getattr(t, name) for name in layout] for t in (self.task, checked_task(task))
        )
        if trained != given:
            raise InputError(
                f"The policy was trained for ({', '.join(layout)}) = {tuple(trained)}, but the "
                f"task has {tuple(given)}. Train one for this task with `ddpc-gym train`."
            )
        if isinstance(scaling, NativeScaling):
            self.scaling = replace(scaling, task=task)
        self.task = task
        return self

    def act(self, obs: ArrayLike) -> Array:
        task = self.task
        obs = checked_observation(obs, task.observation_size)
        wanted = self.scaling.input(self.action(self.scaling.features(obs)), obs)
        previous = obs[(task.past - 1) * task.inputs : task.past * task.inputs]
        return np.array(task.limit(wanted.tolist(), previous.tolist()))

    def action(self, features: Any) -> Array:
        """The scaled action, as stable-baselines3's deterministic `predict` gives it."""
        activation, values = _ACTIVATIONS[self.activation], features
        for weight, bias in self.layers[:-1]:
            values = activation(values.dot(weight.T) + bias)
        weight, bias = self.layers[-1]
        values = values.dot(weight.T) + bias
        return np.tanh(values) if self.squash else values.clip(-1.0, 1.0)

    def save(self, path: FilePath) -> None:
        """Store the network, its scaling and its recipe as plain arrays, for `agents.load`."""
        header = {
            "kind": "policy",
            "task": self.scaling.task.to_dict(),
            "layers": len(self.layers),
            "activation": self.activation,
            "squash": self.squash,
            "recipe": self.recipe,
        }
        scales = [item.name for item in fields(self.scaling) if item.name != "task"]
        arrays = {
            name: value for name in scales if (value := getattr(self.scaling, name)) is not None
        }
        for index, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
        is_native = isinstance(self.scaling, NativeScaling)
        write_archive(path, FORMAT if is_native else _TRACKING_FORMAT, header, arrays)
