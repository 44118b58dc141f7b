"""Performance measures of a closed-loop run: tracking error, control effort and limit violation.

The benchmark scores every episode with these functions, and users may call them on signals of their
own. Inputs u, outputs y and references r are in the plant's units, with shape (..., time, channel).
Each function reduces the last two axes, so a batch of runs gives one score per run. In the
formulas, k runs over the N time steps, and |.| is the Euclidean norm over channels.
"""

import sys

import numpy as np

from ddpc_gym import Task
from ddpc_gym.checks import Array

# A run counts as diverged if its `tracking_error` exceeds this value, that is, if the RMS error is
# more than ten times the RMS reference.
DIVERGED = 10.0


def failure_threshold(ranks_by_error: bool) -> float:
    """The error above which an episode fails. If another score ranks, only infinity does."""
    return DIVERGED if ranks_by_error else sys.float_info.max


def tracking_error(y: Array, r: Array) -> Array:
    """The normalised RMS tracking error, sqrt(sum |y_k - r_k|^2 / sum |r_k|^2).

    Args:
        y: Outputs, shape (..., time, outputs).
        r: References, in the same shape and units.

    Returns:
        The dimensionless error, shape (...). Where the reference is zero throughout, the plain RMS
            error in the outputs' units.
    """
    reference_energy = _energy(r)
    return np.sqrt(_energy(y - r) / np.where(reference_energy > 0, reference_energy, y.shape[-2]))


def paper_error(y: Array, r: Array) -> Array:
    """The error measure of van Wingerden et al. (2022), mean |y_k - r_k|^2 / sqrt(sum |r_k|^2).

    It shrinks with the square root of the run's length, so compare only runs of equal length.

    Args:
        y: Outputs, shape (..., time, outputs).
        r: References, in the same shape and units.

    Returns:
        The error in the outputs' units, shape (...). Where the reference is zero throughout, the
            plain mean squared error.
    """
    reference_energy = _energy(r)
    return (
        _energy(y - r)
        / y.shape[-2]
        / np.sqrt(np.where(reference_energy > 0, reference_energy, 1.0))
    )


def effort(u: Array) -> Array:
    """The RMS control effort, sqrt(mean |u_k|^2).

    Args:
        u: Inputs, shape (..., time, inputs).

    Returns:
        The effort in the inputs' units, shape (...).
    """
    return np.sqrt(_energy(u) / u.shape[-2])


def violation(y: Array, task: Task) -> Array:
    """The RMS distance by which the outputs exceed their limits.

    Args:
        y: Outputs, shape (..., time, outputs).
        task: The task whose constant limits `output_min` and `output_max` apply.

    Returns:
        The distance in the outputs' units, shape (...). Zero if the limits always hold.
    """
    return effort(y - y.clip(task.output_min, task.output_max))


def _energy(signal: Array) -> Array:
    """The signal energy: the sum of squares over time and channels."""
    return np.square(signal).sum(axis=(-2, -1))


def outside(y: Array, lower: Array, upper: Array) -> Array:
    """The absolute distance of the outputs beyond their limits, summed over time and channels.

    Args:
        y: Outputs, shape (..., time, outputs).
        lower: Lower limits that broadcast against `y`, so they may vary in time.
        upper: Upper limits, likewise.

    Returns:
        The sum in output units times samples, shape (...). For a room temperature that is sampled
            hourly, this is the discomfort in kelvin-hours.
    """
    return np.abs(y - y.clip(lower, upper)).sum(axis=(-2, -1))


def spending(u: Array, task: Task, prices: Array | None = None) -> Array:
    """The linear (economic) cost of the inputs, sum p' u_k, where p is the task's `input_price`.

    Args:
        u: Inputs, shape (..., time, inputs).
        task: The task that sets the price. If it has none, the result is zero.
        prices: A price for each sample, in the shape of `u`, in place of the task's.

    Returns:
        The cost, shape (...). With a price of 1 per unit of power and sample, this is the energy.
    """
    if prices is not None:
        return (u * prices).sum(axis=(-2, -1))
    price = np.zeros(task.inputs) if task.input_price is None else task.input_price
    return (u @ price).sum(axis=-1)


def cost(u: Array, y: Array, r: Array, task: Task, prices: Array | None = None) -> Array:
    """The task's stage cost summed over the run, without the penalty on output limits.

        J = sum e_k' Q e_k + (u_k - u_0)' R (u_k - u_0) + du_k' S du_k + p' u_k

    Here e_k = y_k - r_k, and du_k = u_k - u_(k-1) counts from the second sample on. Any
    penalties in the task's `terms` are added.

    Args:
        u: Inputs, shape (..., time, inputs).
        y: Outputs, shape (..., time, outputs).
        r: References, in the shape of `y`.
        task: The source of Q (`error_weight`), R (`input_weight`), S (`change_weight`), u_0
            (`input_level`) and p (`input_price`). A level or price of None counts as 0.
        prices: A price for each sample, in the shape of `u`, in place of the task's.

    Returns:
        The cost J, shape (...).
    """
    du, dy = (np.diff(signal, axis=-2, prepend=signal[..., :1, :]) for signal in (u, y))
    return task.stage_cost(y - r, u, du, y, dy, prices).sum(axis=-1)
