"""Simulated plants for the step test, whose true outputs are known."""

import numpy as np

from evaluation import record_log

LIMITS = {"u": 50, "input_min": 0, "input_max": 100, "output_min": 10, "output_max": 30}


class Plant:
    """y' = pole (y - 20) + gain (u - 50) + load, two samples late."""

    def __init__(self, pole=-0.05, gain=0.05, load=0.0, y=20.0):
        self.pole, self.gain, self.load = pole, np.atleast_1d(gain), load
        self.u, self.y, self.rng = [], [y], np.random.default_rng(0)

    def __call__(self, u):
        self.u.append(u.copy())
        push = self.gain @ (self.u[max(len(self.u) - 3, 0)] - 50) + self.load
        self.y.append(self.y[-1] + self.pole * (self.y[-1] - 20) + push)
        return self.y[-1] + self.rng.normal(0, 0.03)

    def assert_covers_its_band(self):
        assert 9 < min(self.y) < 12.5 and 27.5 < max(self.y) < 31


def recorded(plant, **changes):
    return record_log(plant, **LIMITS | {"progress": False} | changes)
