"""Scores, as functions of signals in shape (..., time, channel)."""

import numpy as np

from ddpc_gym import Task
from ddpc_gym.checks import Array

# An error above this, ten times the reference's size, counts as divergence.
DIVERGED = 10.0


def tracking_error(y: Array, r: Array) -> Array:
    """sqrt(sum (y - r)^2 / sum r^2). For a reference of zero, the RMS error."""
    reference_energy = _energy(r)
    return np.sqrt(_energy(y - r) / np.where(reference_energy > 0, reference_energy, y.shape[-2]))


def paper_error(y: Array, r: Array) -> Array:
    """mean (y - r)^2 / norm(r), the measure of van Wingerden et al."""
    reference_energy = _energy(r)
    return (
        _energy(y - r)
        / y.shape[-2]
        / np.sqrt(np.where(reference_energy > 0, reference_energy, 1.0))
    )


def effort(u: Array) -> Array:
    """sqrt(mean |u_k|^2)."""
    return np.sqrt(_energy(u) / u.shape[-2])


def violation(y: Array, task: Task) -> Array:
    """The RMS distance of the outputs beyond their limits."""
    return effort(y - y.clip(task.output_min, task.output_max))


def _energy(signal: Array) -> Array:
    return np.square(signal).sum(axis=(-2, -1))


def outside(y: Array, lower: Array, upper: Array) -> Array:
    """sum |y - the nearest value within the limits|: kelvin-hours, for a room sampled hourly."""
    return np.abs(y - y.clip(lower, upper)).sum(axis=(-2, -1))


def spending(u: Array, task: Task) -> Array:
    """sum input_price' u: the energy, where the price is 1 per unit of power and sample."""
    price = np.zeros(task.inputs) if task.input_price is None else task.input_price
    return (u @ price).sum(axis=-1)


def cost(u: Array, y: Array, r: Array, task: Task) -> Array:
    """The sum of the task's stage cost, without what output limits add."""
    level = 0.0 if task.input_level is None else task.input_level
    terms = [
        (y - r, task.error_weight),
        (u - level, task.input_weight),
        (np.diff(u, axis=-2), task.change_weight),
    ]
    return spending(u, task) + sum(((x @ weight) * x).sum(axis=(-2, -1)) for x, weight in terms)
