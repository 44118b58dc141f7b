"""A room to be kept within a comfort band with the least energy, given a weather forecast."""

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import Steps

_HOURS_PER_DAY = 24


def setup() -> Setup:
    """The states are the air and the building's mass; the disturbances outside air and sun."""
    capacity = np.array([[1.0], [10.0]])
    A = np.array([[-0.68, 0.6], [0.6, -0.67]]) / capacity
    B = np.array([[1.0, 0.08, 0.5], [0.0, 0.07, 0.5]]) / capacity
    occupied = (np.arange(_HOURS_PER_DAY) >= 8) & (np.arange(_HOURS_PER_DAY) < 18)
    return Setup.of(
        (A, B, [[1.0, 0.0]]),
        dt=1.0,
        disturbances=2,
        disturbance=_weather,
        forecast=True,
        reference=0.0,
        band_min=Steps(np.where(occupied, 21.0, 17.0), hold=1),
        band_max=Steps(np.where(occupied, 25.0, 27.0), hold=1),
        excitation=_heating,
        noise_std=0.05,
        excitation_steps=28 * _HOURS_PER_DAY,
        episode_steps=14 * _HOURS_PER_DAY,
        input_min=0.0,
        input_max=8.0,
        error_weight=0.0,
        change_weight=0.0,
        input_price=1.0,
    )


def _heating(rng: np.random.Generator, samples: int, inputs: int) -> Array:
    """Off or 4 kW, which keeps the room near 20 degrees on average."""
    return 2.0 + PRBS(2.0, hold=2)(rng, samples, inputs)


def _weather(rng: np.random.Generator, samples: int, channels: int) -> Array:
    """From midnight on. The random part of the temperature lasts about two days."""
    hours = np.arange(samples)
    drift = np.convolve(rng.normal(0, 0.4, samples), 0.98 ** np.arange(10 * _HOURS_PER_DAY))[
        :samples
    ]
    outside = 4 + 4 * np.cos(2 * np.pi * (hours - 15) / _HOURS_PER_DAY) + drift
    brightness = rng.uniform(0, 2, samples // _HOURS_PER_DAY + 1)[hours // _HOURS_PER_DAY]
    sun = brightness * np.cos(2 * np.pi * (hours - 12) / _HOURS_PER_DAY).clip(min=0.0)
    return np.column_stack([outside, sun])
