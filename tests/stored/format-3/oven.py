"""A simulated oven for oven.toml. Its power goes with the square of the drive."""

from collections import deque

import numpy as np

noise = np.random.default_rng(0)
drive, element, air = 40.0, 52.0, 52.0
on_its_way = deque([drive] * 3)


def write(u):
    """Hold this input for one sample."""
    global drive, element, air
    drive = u[0]
    on_its_way.append(drive)
    element += (20 + on_its_way.popleft() ** 2 / 50 - element) / 5
    air += (element - air) / 25


def read():
    return air + noise.normal(0, 0.1)


def held():
    return drive
