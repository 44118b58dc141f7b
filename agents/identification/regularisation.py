"""Automatic regularisation weights for DeePC, its variants, and `CausalSPC`.

DeePC predicts the outputs as Y_f g, where Y_f holds the future outputs of the data's Hankel matrix
and g combines its columns. If the noise in each column of Y_f has covariance Sigma, that noise adds
an expected tracking cost of

    trace(Q Sigma) |g|^2

with Q the error weight. This sets the scale of the weights on |g|^2 from the fitted data alone,
whatever its units. The dimensionless factors below are heuristics, the same for every plant.
"""

import numpy as np

from agents.identification.dataset import Dataset
from agents.linalg import pinv_and_subspaces
from ddpc_gym.checks import Array

# DeePC and gamma-DDPC weight |g|^2 by this multiple of its expected cost, because the optimiser
# seeks out the predictor's errors. benchmarks/random_plants.py shows the effect of other factors. A
# smaller one is a little better on benign plants, but lets a loop with a tight rate limit swing up
# on poor data.
CAUTION = 10.0
# `CausalSPC` penalises this multiple of the expected cost of its coefficients' error, because a
# model that is picked by its evidence understates its own errors. With half of this factor, one
# loop in ten on short, noisy data oscillates against its rate limit; on good data it changes
# nothing.
CAUSAL_CAUTION = 14.0
# The optimiser may explain away at most this fraction of the tracking cost as noise.
DISCOUNT_FRACTION = 0.01


def noise_cost(dataset: Dataset, z: Array, y_future: Array) -> float:
    """Return trace(Q Sigma), with Sigma estimated from the least-squares residual of Y_f on Z.

    `z` and `y_future` are the Hankel blocks Z = [U_p; Y_p; U_f] and Y_f, which may be compressed.
    """
    _, row_space, null_space = pinv_and_subspaces(z)
    residual = dataset.scaling.error_root() @ y_future @ null_space
    return float(np.square(residual).sum() / max(dataset.columns() - row_space.shape[1], 1))


def chosen_weights(dataset: Dataset, z: Array, y_future: Array) -> tuple[float, float]:
    """Return the weights on |g|^2 for the part of g that Z fixes, and for the free part.

    The arguments are those of `noise_cost`. With N columns, a weight w on the free part turns Q
    into (Q^-1 + N Sigma / w)^-1. So w = N trace(Q Sigma) / DISCOUNT_FRACTION bounds the relative
    change of Q.
    """
    cost = noise_cost(dataset, z, y_future)
    return CAUTION * cost, dataset.columns() * cost / DISCOUNT_FRACTION
