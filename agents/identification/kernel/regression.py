"""One output's change as a linear term plus a Gaussian process, tuned by its evidence:

    t = [z, 1] b + f(z) + e,    cov f = amplitude^2 k,    k = (1 + |(z - z') / lengths|^2 / 16)^-8

This rational quadratic kernel is close to the Gaussian one, and needs no exponential.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from agents.identification.arx.evidence import HOPELESS
from agents.linalg import r_factor
from ddpc_gym.checks import Array

# A step's time goes with the first two, and so does not depend on the number of samples.
CENTRES, DRAWS = 128, 4
# Of a signal's size: the round-off of the float32 in which most environments observe.
NOISE_FLOOR = 1e-6
# The evidence costs the cube of the first. Centres are picked among the second.
_TUNING_ROWS, _CANDIDATE_ROWS = 250, 1000
_TUNING_STEPS = 30
# Lengths in a regressor's standard deviations, and the noise's variance over the amplitude's.
_LENGTHS, _NOISE_SHARES = (0.2, 1000.0), (1e-10, 1e3)
_FIRST_LENGTH, _FIRST_NOISE_SHARE = 1.5, 1e-2
# The prior on b, in standardised signals. It only matters where regressors repeat each other.
_LINEAR_PRIOR = 100.0
# In 90th percentiles of the errors; 8 standard deviations of Gaussian noise. Impacts lie beyond it.
_OUTLIER = 5.0
_ROUNDS = 3

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class KernelFit:
    """t = linear [z, 1] + weights k(centres, z).

    The first row of each is the posterior mean, and the others are draws of its error.

    Attributes:
        sharpness: 1 / lengths, and 0 for a regressor that the kernel ignores.
        errors: At each sample, had that one been left out.
        usual: The samples that are no outliers.
    """

    linear: Array
    weights: Array
    centres: Array
    sharpness: Array
    amplitude: float
    errors: Array
    usual: Mask


class _Prior(NamedTuple):
    sharpness: Array
    noise_share: float


def kernel_fit(z: Array, t: Array, curved: int) -> KernelFit:
    """For standardised z and t. The kernel sees the first `curved` columns of z, if it pays."""
    straight = linear_fit(z, t, curved)
    if np.std(straight.errors) < NOISE_FLOOR or len(t) < 4 * (z.shape[1] + 1):
        return straight
    first = _Prior(np.full(curved, 1 / (_FIRST_LENGTH * curved**0.5)), _FIRST_NOISE_SHARE)
    usual = _posterior(z, t, first, np.ones(len(t), dtype=bool)).usual
    rows = np.flatnonzero(usual)[_spread_out(int(usual.sum()), _TUNING_ROWS)]
    prior = _tuned(z[rows], t[rows], first)
    return linear_fit(z, t, curved, usual) if prior is None else _posterior(z, t, prior, usual)


def linear_fit(z: Array, t: Array, curved: int = 0, usual: Mask | None = None) -> KernelFit:
    usual = np.ones(len(t), dtype=bool) if usual is None else usual
    return _posterior(z, t, _Prior(np.zeros(curved), 1.0), usual)


def kernel(a: Array, b: Array) -> Array:
    """Between the rows of a and b, which are in units of the lengths."""
    return _eighth_power(1 / (1 + cdist(a, b, "sqeuclidean") / 16))


def _eighth_power(values: Array) -> Array:
    return np.square(np.square(np.square(values)))


def _spread_out(count: int, most: int) -> NDArray[np.intp]:
    """Evenly, but for a jitter that keeps a period in the data from showing one phase alone."""
    if count <= most:
        return np.arange(count)
    jitter = np.random.default_rng(0).random(most)
    return np.unique(((np.arange(most) + jitter) * count / most).astype(np.intp))


def _tuned(z: Array, t: Array, first: _Prior) -> _Prior | None:
    """The most probable lengths and noise; None if no kernel is about as probable."""
    curved = len(first.sharpness)
    left, sizes, _ = np.linalg.svd(np.column_stack([z, np.ones(len(z))]), full_matrices=False)
    basis = left[:, sizes > NOISE_FLOOR * sizes[0]]
    free = len(t) - basis.shape[1]
    best = minimize(
        _deviance,
        np.log([*first.sharpness, first.noise_share]),
        (z[:, :curved], t, basis),
        "L-BFGS-B",
        jac=True,
        bounds=[-np.log(_LENGTHS[::-1])] * curved + [np.log(_NOISE_SHARES)],
        options={"maxfun": _TUNING_STEPS, "ftol": 1e-4},
    )
    without = np.log(np.square(t - basis @ (basis.T @ t)).sum() + NOISE_FLOOR**2)
    if not free * (without - best.fun) > HOPELESS:
        return None
    sharpness = np.exp(best.x[:-1])
    return _Prior(sharpness * (sharpness > 1.01 / _LENGTHS[1]), float(np.exp(best.x[-1])))


def _deviance(logs: Array, z: Array, t: Array, basis: Array) -> tuple[float, Array]:
    """-2 log evidence per sample, and its gradient, with b and the amplitude integrated out.

    With F the basis of the linear terms and P = K^-1 - K^-1 F (F' K^-1 F)^-1 F' K^-1, it is
    log t'Pt + (log det K + log det F' K^-1 F) / (samples - terms).
    """
    scaled, share, free = z * np.exp(logs[:-1]), np.exp(logs[-1]), len(t) - basis.shape[1]
    base = 1 / (1 + cdist(scaled, scaled, "sqeuclidean") / 16)
    gram = _eighth_power(base)
    factor = lapack.dpotrf(gram + share * np.eye(len(t)), lower=True, clean=True)[0]
    whitener = lapack.dtrtri(factor, lower=True)[0]
    terms, triangular = np.linalg.qr(whitener @ basis)
    whitener -= terms @ (terms.T @ whitener)
    residual = whitener @ t
    misfit, pull = residual @ residual, whitener.T @ residual
    volume = 2 * np.log(np.abs([*factor.diagonal(), *triangular.diagonal()])).sum()
    slope = whitener.T @ whitener / free - np.outer(pull / misfit, pull)
    noise_slope = share * np.trace(slope)
    slope *= gram * base
    by_length = 2 * (scaled * (slope @ scaled)).sum(axis=0) - 2 * slope.sum(axis=0) @ scaled**2
    return float(np.log(misfit) + volume / free), np.append(by_length, noise_slope)


def _centres(scaled: Array) -> tuple[Array, Array]:
    """Each is the sample that those before it explain least; and their kernel's Cholesky factor."""
    factor, left = np.zeros((CENTRES, len(scaled))), np.ones(len(scaled))
    chosen: list[int] = []
    while scaled.any() and len(chosen) < CENTRES and left.max() > _NOISE_SHARES[0]:
        n, new = len(chosen), int(left.argmax())
        column = kernel(scaled[new : new + 1], scaled)[0] - factor[:n, new] @ factor[:n]
        factor[n] = column / np.sqrt(left[new])
        left -= np.square(factor[n])
        chosen.append(new)
    return scaled[chosen], np.triu(factor[: len(chosen), chosen])


def _posterior(z: Array, t: Array, prior: _Prior, usual: Mask) -> KernelFit:
    """Ridge regression on the centres' features. Each round finds noise and outliers anew."""
    scaled = z[:, : len(prior.sharpness)] * prior.sharpness
    centres, factor = _centres(scaled[usual][_spread_out(int(usual.sum()), _CANDIDATE_ROWS)])
    size, to_weights = len(centres), np.linalg.inv(factor)
    curves = kernel(scaled, centres) @ to_weights if size else scaled[:, :0]
    terms = np.column_stack([curves, z, np.ones(len(z)), t])
    noise, share = NOISE_FLOOR, prior.noise_share
    for _ in range(_ROUNDS if size else 1):
        ridge = np.repeat([share**0.5, noise / _LINEAR_PRIOR, 0.0], [size, z.shape[1] + 1, 1])
        upper = r_factor(np.vstack([terms[usual], np.diag(ridge)]))
        spread = solve_triangular(upper[:-1, :-1], np.eye(len(upper) - 1), check_finite=False)
        mean, fitted = spread @ upper[:-1, -1], usual
        leverage = np.square(terms[:, :-1] @ spread).sum(axis=1)
        left = np.where(usual, (1 - leverage).clip(min=NOISE_FLOOR), 1.0)
        residuals = t - terms[:, :-1] @ mean
        noise = max(np.sqrt(np.square(residuals[usual]).sum() / left[usual].sum()), NOISE_FLOOR)
        if size:
            surprise = np.abs(residuals) / np.sqrt(np.where(usual, left, 1 + leverage))
            usual = surprise <= _OUTLIER * max(np.quantile(surprise, 0.9), NOISE_FLOOR)
            # MacKay's update, from the number of features that the data determines.
            determined = size - share * np.square(spread[:size]).sum()
            share = np.clip(noise**2 * determined / (mean[:size] @ mean[:size]), *_NOISE_SHARES)
    doubts = noise * np.random.default_rng(0).standard_normal((DRAWS, len(mean))) @ spread.T
    rows = np.vstack([mean, doubts])
    amplitude = float(noise / share**0.5) if size else 0.0
    weights = rows[:, :size] @ to_weights.T
    return KernelFit(
        rows[:, size:], weights, centres, prior.sharpness, amplitude, residuals / left, fitted
    )
