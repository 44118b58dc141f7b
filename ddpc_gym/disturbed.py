"""Benchmarks with measured disturbances: a distillation column and a heated room."""

import numpy as np
from scipy.linalg import block_diag

from ddpc_gym.checks import Array
from ddpc_gym.excitations import PRBS, RandomSteps
from ddpc_gym.plants import LinearPlant
from ddpc_gym.references import Steps
from ddpc_gym.setups import Setup

# Gain, time constant and dead time in minutes, from reflux, steam and feed to top and bottom.
_COLUMN = [
    [(12.8, 16.7, 1), (-18.9, 21.0, 3), (3.8, 14.9, 8)],
    [(6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3)],
]
_DAY = 24


def wood_berry() -> Setup:
    """The state is the six lags, then each input's last values."""
    gains, constants, delays = np.reshape(_COLUMN, (6, 3)).T
    poles, depths = np.exp(-1 / constants), delays.reshape(2, 3).max(axis=0).astype(int)
    A = block_diag(np.diag(poles), *(np.eye(depth, k=-1) for depth in depths))
    newest = 6 + np.cumsum(depths) - depths
    A[np.arange(6), np.tile(newest, 2) + delays.astype(int) - 1] = gains * (1 - poles)
    C = np.pad(np.eye(2).repeat(3, axis=1), ((0, 0), (0, depths.sum())))
    return Setup.of(
        LinearPlant(A, np.eye(len(A))[:, newest], C),
        disturbances=1,
        disturbance=RandomSteps(0.34, hold=40),
        reference=Steps([[0.0, 0.0], [0.75, 0.0], [0.75, 0.5], [0.0, 0.5]], hold=100),
        excitation=PRBS(0.1, hold=3),
        noise_std=0.02,
        excitation_steps=1000,
        episode_steps=1000,
        input_min=-0.5,
        input_max=0.5,
        error_weight=1.0,
        change_weight=10.0,
    )


def heated_room() -> Setup:
    """The states are the air and the building's mass; the disturbances outside air and sun."""
    capacity = np.array([[1.0], [10.0]])
    A = np.array([[-0.68, 0.6], [0.6, -0.67]]) / capacity
    B = np.array([[1.0, 0.08, 0.5], [0.0, 0.07, 0.5]]) / capacity
    occupied = (np.arange(_DAY) >= 8) & (np.arange(_DAY) < 18)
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
        excitation_steps=28 * _DAY,
        episode_steps=14 * _DAY,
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
    drift = np.convolve(rng.normal(0, 0.4, samples), 0.98 ** np.arange(10 * _DAY))[:samples]
    outside = 4 + 4 * np.cos(2 * np.pi * (hours - 15) / _DAY) + drift
    brightness = rng.uniform(0, 2, samples // _DAY + 1)[hours // _DAY]
    sun = brightness * np.cos(2 * np.pi * (hours - 12) / _DAY).clip(min=0.0)
    return np.column_stack([outside, sun])
