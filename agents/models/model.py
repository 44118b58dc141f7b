"""`Model`, the interface between a one-step model of any kind and the controller.

A neural network, a Koopman model, a Gaussian process or known equations all take the same form, a
state-space model in the plant's units. The MPC of `agents.control` plans through it, and supplies
the limits, the cost and the feedback. A linear multi-step map is a `Predictor` instead.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym import InputError, Task, checks
from ddpc_gym.checks import Array

# A model is tried on this many rows. Few models have as many states, so swapped axes show.
TRIAL_ROWS = 17


class Model:
    """A discrete-time state-space model, which may be nonlinear:

        x_k = step(x_{k-1}, u_k),    y_k = output(x_k)

    So y_k is the output after u_k has acted, as in Gymnasium. Subclass it and write `step`. By
    default the state is the last output. A lifted, delayed or recurrent model also writes `state`
    and perhaps `output`. The other methods are optional. Give the model to `agents.from_model`, or
    return it from a method's `identify`.

    Every method takes a batch, with one row per case, in the plant's units. Any measured
    disturbances are further columns of u, after the inputs. The inputs stay within their limits and
    allowed values. A plan for which the model gives NaN or infinity is discarded.
    """

    def step(self, x: Array, u: Array) -> Array:
        """Advance a batch of states by one step.

        Args:
            x: The states, in shape (batch, states).
            u: The inputs, in shape (batch, inputs + disturbances).

        Returns:
            The next states, in the shape of x.

        Raises:
            InputError: The subclass has not overridden this method.
        """
        raise InputError(
            f"{type(self).__name__} has no dynamics yet; write step(self, x, u), which returns "
            "the next states."
        )

    def state(self, u_past: Array, y_past: Array) -> Array:
        """Return the present state from the past window. By default it is the last output.

        Args:
            u_past: The inputs, oldest first, in shape (batch, past, inputs + disturbances).
            y_past: The outputs that followed them, in shape (batch, past, outputs).

        Returns:
            The states, in shape (batch, states).
        """
        return y_past[:, -1]

    def output(self, x: Array) -> Array:
        """Return the outputs of a batch of states. By default they are the state's first entries.

        Args:
            x: The states, in shape (batch, states).

        Returns:
            The outputs, in shape (batch, outputs). Any further columns are ignored.
        """
        return x

    def jacobians(self, x: Array, u: Array) -> tuple[Array, Array] | None:
        """Return the derivatives of `step`, or None to have them found by finite differences.

        Args:
            x, u: As for `step`.

        Returns:
            The derivatives by x, in shape (batch, states, states), and those by u, in shape
            (batch, states, inputs). Columns for disturbances may follow, and are ignored.
        """
        return None

    def variance(self, x: Array, u: Array) -> Array | None:
        """Return the variance of the outputs that follow a step, or None if it is not known.

        Its expected cost is added to that of a plan, so plans avoid where the model is uncertain.

        Args:
            x, u: As for `step`.

        Returns:
            The variances, in shape (batch, outputs).
        """
        return None

    def compiled_step(self) -> tuple[Callable[..., None], Any] | None:
        """Return a step for Numba to compile into the roll-outs, or None to have `step` called.

        A roll-out of a small NumPy model spends most of its time in Python, which this saves.

        Returns:
            A pair (function, parameters). `function(x, u, x_next, variance, parameters)` takes one
            row each of x and u, and writes the results of `step` and `variance` into the next two
            arrays. It may leave the variance at 0. It must be code that `numba.njit` accepts, and
            `parameters` anything that such code takes, such as a tuple of arrays.
        """
        return None

    @property
    def chosen(self) -> dict[str, Any]:
        """Settings by name, which the user sees in `agent.chosen`. By default there are none."""
        return {}


class NoiseLevels(NamedTuple):
    """The variances that the Kalman filter of a `Model` assumes, in the plant's units.

    Attributes:
        measurement: That of each output's measurement noise.
        process: That of the noise that each step adds to each state.
        initial: That of each entry of the state that the model takes from a past window.
    """

    measurement: Array
    process: Array
    initial: Array


class FunctionModel(Model):
    """A plain function f(x, u) as a model, whose state is the last output."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.function = function

    def step(self, x: Array, u: Array) -> Array:
        return self.function(x, u)


def has_own_output(model: Model) -> bool:
    """Whether a model's outputs are something other than the first entries of its state."""
    return getattr(model.output, "__func__", None) is not Model.output


def outputs_of(model: Model, x: Array, outputs: int) -> Array:
    """Return the model's outputs in shape (..., outputs), for states with any leading axes."""
    y = np.asarray(model.output(x.reshape(-1, x.shape[-1]).copy()), dtype=float)
    return y[:, :outputs].reshape(*x.shape[:-1], outputs)


def simulate(model: Model, w_past: Array, y_past: Array, w: Array, offset: Any = 0.0) -> Array:
    """Predict the outputs that follow a batch of past windows, in open loop under w = [u, d].

    All signals have the shape (batch, time, channel). `offset` is added to each next state.
    """
    x, states = np.array(model.state(w_past.copy(), y_past.copy()), dtype=float), []
    for k in range(w.shape[1]):
        x = np.asarray(model.step(x.copy(), w[:, k].copy()), dtype=float) + offset
        states.append(x)
    return outputs_of(model, np.stack(states, axis=1), y_past.shape[2])


@contextmanager
def on_trial(subject: str, advice: str) -> Iterator[None]:
    """Turn an exception from a first call of a user's code into an `InputError` with advice."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{subject} raised {type(error).__name__} on a trial batch of {TRIAL_ROWS} rows: "
            f"{str(error).rstrip('.')}. {advice}"
        ) from error


def checked_state(model: Model, task: Task, w: Array, y: Array) -> Array:
    """Try a model's methods at rest, check the shapes of their results, and return that state.

    Compiled code checks no index, so every shape is checked here. w = [u, d] and y are rows.

    Raises:
        InputError: A method raises, or its result is no array of numbers of the right shape.
    """

    def checked(method: str, result: Any, *shape: int | str, may_be_wider: bool = False) -> Array:
        array = checks.numbers(f"The result of the model's {method}", result)
        sizes = zip(array.shape, shape, strict=False)
        is_right = [isinstance(needed, str) or size == needed for size, needed in sizes]
        if may_be_wider and array.ndim == len(shape):
            is_right[-1] = array.shape[-1] >= int(shape[-1])
        if array.ndim != len(shape) or not (all(is_right) and array.size):
            raise InputError(
                f"The model's {method} gave shape {array.shape} for a batch of {batch} rows; it "
                f"must be ({', '.join(map(str, shape))}). Every method takes and returns one row "
                "per case, so write x[:, 0] for the first state, and np.column_stack for a result."
            )
        return array

    batch = TRIAL_ROWS
    u, windows = np.tile(w, (batch, 1)), (np.tile(row, (batch, task.past, 1)) for row in (w, y))
    with on_trial("The model's state", f"Its windows have past = {task.past} samples each."):
        x = checked("state", model.state(*windows), batch, "states")
    n = x.shape[1]
    advice = (
        f"It gets x in shape {x.shape} and u in shape {u.shape}, with a row per case: write "
        "x @ A.T for A x, and np.where for an if. For a state other than the last output, subclass "
        "agents.Model and write state."
    )
    with on_trial("The model", advice):
        checked("step", model.step(x.copy(), u.copy()), batch, n)
        checked("output", model.output(x.copy()), batch, task.outputs, may_be_wider=True)
        if (variance := model.variance(x.copy(), u.copy())) is not None:
            checked("variance", variance, batch, task.outputs)
        if (pair := model.jacobians(x.copy(), u.copy())) is not None:
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise InputError("The model's jacobians must return a pair: by x, and by u.")
            checked("jacobians", pair[0], batch, n, n)
            checked("jacobians", pair[1], batch, n, task.inputs, may_be_wider=True)
    return x[0]
