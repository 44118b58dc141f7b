"""A linear plant in each of the MPC's two forms, and plans for it that owe nothing to the MPC."""

import itertools

import numpy as np

from agents import Dataset, Predictor, from_model, from_predictor
from ddpc_gym import Trajectory


class Lags:
    """y_k = A y_(k-1) + B u_k, which is a `step` on the last output."""

    def __init__(self, seed=0, inputs=1, outputs=1):
        rng = np.random.default_rng(seed)
        self.A = np.diag(rng.uniform(0.6, 0.95, outputs)) + np.tril(np.full(outputs, 0.05), -1)
        self.B = rng.uniform(0.1, 0.4, (outputs, inputs))

    def __call__(self, x, u):
        return x @ self.A.T + u @ self.B.T

    def outputs(self, y, plans):
        """For inputs in shape (..., time, inputs)."""
        steps = itertools.accumulate(np.moveaxis(plans, -2, 0), self, initial=y)
        return np.stack([*steps][1:], axis=-2)

    def data(self, samples=200):
        u = np.random.default_rng(1).uniform(-1, 1, (samples, self.B.shape[1]))
        return Trajectory(u, self.outputs(np.zeros(len(self.A)), u))

    def agent(self, form, task, **options):
        """With the exact model, as a "predictor" or as a one-step "model"."""
        if form == "model":
            return from_model(self, task, data=self.data(), **options)
        dataset = Dataset(self.data(), task)
        z, y_future = dataset.hankel()
        return from_predictor(Predictor(y_future @ np.linalg.pinv(z)), dataset, **options)


def observation(task, u, y, r, **schedules):
    """At rest at u and y, with a constant set-point."""
    rows = [(u, task.past, task.inputs), (y, task.past, task.outputs)]
    windows = [np.full(shape, v) for v, *shape in (*rows, (r, task.future, task.outputs))]
    return task.observation(*windows, **schedules)
