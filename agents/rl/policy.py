"""A trained reinforcement-learning policy as an agent, evaluated in NumPy.

`ddpc-gym train` trains a network with stable-baselines3 and stores its actor as a `Policy`, so
that the benchmark can compare it with the predictive controllers without PyTorch. The actor is a
multilayer perceptron, h_{i+1} = activation(W_i h_i + b_i), from scaled features of the observation
to an action in [-1, 1].
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from agents.protocol import checked_observation, checked_task, format_for
from ddpc_gym import InputError, Scaling, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.rl.native_reward import NativeScaling
from ddpc_gym.storage import FilePath, write_archive
from ddpc_gym.task import LAYOUT

# Only a policy with a `NativeScaling` needs version 3 of the file format. A tracking policy is
# written in version 2, so that earlier releases can open it too.
FORMAT, _TRACKING_FORMAT = 3, 2
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0.0),
}


class Policy:
    """A deterministic feedback law given by a trained multilayer perceptron.

    A policy that was trained to track a reference gives the change of the input:

        u_k = u_{k-1} + change_scale * network(features(obs))

    `Scaling` defines the features and `change_scale`. A policy that was trained on an environment's
    own reward has a `NativeScaling`, and gives the input itself. Either way, the input is then
    clipped to the task's limits. Get a policy from `agents.load` or `agents.shipped_policy`.

    Args:
        layers: (weight, bias) of each layer, in shapes (out, in) and (out,).
        activation: The function between the layers, "tanh" or "relu".
        squash: Whether the last layer's output passes through tanh. If not, it is clipped to
            [-1, 1].
        scaling: The scaling of observations and actions that the network was trained with.
        recipe: The record of its training: seed, steps, settings, versions and learning curve.

    Attributes:
        task: The task whose limits `act` keeps: that of `scaling`, until `fit` gives another. Each
            argument is an attribute too.

    Raises:
        InputError: The activation is unknown, a weight is not finite, or the layers' shapes do not
            lead from the features to the task's inputs.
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
        """The number of plant samples used in training, or 0 if the recipe does not say."""
        return int(self.recipe.get("steps", 0))

    def fit(self, data: Any, task: Task) -> Self:
        """Check that the policy suits a task, and take over the task's limits. Nothing is learnt.

        Args:
            data: Ignored.
            task: The task to run on.

        Returns:
            The policy itself.

        Raises:
            InputError: The task's channels or windows differ from those used in training.
        """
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
        """Compute the next input.

        Args:
            obs: The observation, in shape (task.observation_size,).

        Returns:
            The input in shape (inputs,), in the plant's units and within the task's hard limits.

        Raises:
            InputError: The observation has the wrong shape, or is not finite.
        """
        task = self.task
        obs = checked_observation(obs, task.observation_size)
        wanted = self.scaling.input(self.action(self.scaling.features(obs)), obs)
        previous = obs[(task.past - 1) * task.inputs : task.past * task.inputs]
        return np.array(task.limit(wanted.tolist(), previous.tolist()))

    def action(self, features: Any) -> Array:
        """Evaluate the network alone, as stable-baselines3's deterministic `predict` does.

        Args:
            features: An array of shape (..., features), as from `scaling.features`.

        Returns:
            The scaled action within [-1, 1], in shape (..., inputs).
        """
        activation, values = _ACTIVATIONS[self.activation], features
        for weight, bias in self.layers[:-1]:
            values = activation(values.dot(weight.T) + bias)
        weight, bias = self.layers[-1]
        values = values.dot(weight.T) + bias
        return np.tanh(values) if self.squash else values.clip(-1.0, 1.0)

    def save(self, path: FilePath) -> None:
        """Store the network, its scaling and its recipe as plain arrays, for `agents.load`.

        Args:
            path: The npz file to write. An existing one is replaced.

        Raises:
            InputError: The file cannot be written.
        """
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
        write_archive(
            path, format_for(self.task, FORMAT if is_native else _TRACKING_FORMAT), header, arrays
        )
