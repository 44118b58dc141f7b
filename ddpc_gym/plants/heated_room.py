"""The benchmark plant `HeatedRoom-v0`: economic control of a room, given a weather forecast.

The task has no set-point. The air must stay within a comfort band, which is narrower during working
hours, for the least heating energy. The model is a thermal RC network with illustrative values,
sampled every hour with a zero-order hold:

    T' = 0.6 (M - T) + 0.08 (T_out - T) + u + 0.5 s,
    10 M' = 0.6 (T - M) + 0.07 (T_out - M) + 0.5 s.

T is the temperature of the air, which is the output, and M that of the building's mass, in degrees
Celsius. The input u is the heater's power in kW. The measured disturbances are the outside
temperature T_out and the solar gain s in kW. Time is in hours.
"""

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.setups.tracking import Setup
from ddpc_gym.signals.excitations import PRBS
from ddpc_gym.signals.references import Steps

# A sample lasts one hour, so this is also the period of the weather and the schedule, in samples.
_HOURS_PER_DAY = 24


def setup() -> Setup:
    """Build the room with its task: four weeks of excitation, and then two weeks of control."""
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
    """Draw the excitation: a PRBS of 0 or 4 kW, which keeps the room near 20 degrees on average."""
    return 2.0 + PRBS(2.0, hold=2)(rng, samples, inputs)


def _weather(rng: np.random.Generator, samples: int, channels: int) -> Array:
    """Draw the outside temperature and the solar gain, in shape (samples, 2), from midnight on.

    The temperature is a daily cosine plus AR(1) noise with a time constant of about two days. The
    sun is a half-wave that peaks at noon, with a random brightness for each day.
    """
    hours = np.arange(samples)
    drift = np.convolve(rng.normal(0, 0.4, samples), 0.98 ** np.arange(10 * _HOURS_PER_DAY))[
        :samples
    ]
    outside = 4 + 4 * np.cos(2 * np.pi * (hours - 15) / _HOURS_PER_DAY) + drift
    brightness = rng.uniform(0, 2, samples // _HOURS_PER_DAY + 1)[hours // _HOURS_PER_DAY]
    sun = brightness * np.cos(2 * np.pi * (hours - 12) / _HOURS_PER_DAY).clip(min=0.0)
    return np.column_stack([outside, sun])
