"""Regularisation weights from the fitted data alone, whatever its units.

A prediction Y_f g carries the noise in the data's future outputs. If that noise has covariance
Sigma in each column, its expected tracking cost is trace(Q Sigma) |g|^2, which sets the scale of
every weight.
"""

import numpy as np

from agents.identification.dataset import Dataset
from agents.linalg import pinv_and_subspaces
from ddpc_gym.checks import Array

# The optimiser seeks out the predictor's errors, so they cost more than their expected value.
# One factor serves all plants; benchmarks/random_plants.py shows the effect of others. Less is a
# little better on benign plants, but lets a loop with a tight rate limit swing up on poor data.
CAUTION = 10.0
# A model that is picked by its evidence understates its own errors. With half of this factor, one
# loop in ten on short, noisy data swings against its rate limit; on good data it changes nothing.
CAUSAL_CAUTION = 14.0
# The share of the tracking cost that the optimiser may explain away as noise.
_DISCOUNT_FRACTION = 0.01


def chosen_weights(dataset: Dataset, z: Array, y_future: Array) -> tuple[float, float]:
    """Weights on |g|^2 for the part of g that Z fixes, and for the part that it leaves free.

    Sigma comes from the least-squares residual of Y_f on Z. With N columns, a weight w on the free
    part turns Q into (Q^-1 + N Sigma / w)^-1, so w = N trace(Q Sigma) / OPTIMISM bounds the change.
    """
    _, row_space, null_space = pinv_and_subspaces(z)
    residual = dataset.scaling.error_root() @ y_future @ null_space
    columns = dataset.columns(dataset.task.future)
    noise_cost = float(np.square(residual).sum() / max(columns - row_space.shape[1], 1))
    return CAUTION * noise_cost, columns * noise_cost / _DISCOUNT_FRACTION
