"""The Numba-compiled steps of the extended Kalman filter (EKF), and the gradient of its likelihood.

The filter is for a model with process noise v and measurement noise e, whose variances q and r are
diagonal. A and C are the model's Jacobians at the estimate x, and P is the estimate's covariance:

    x_k = step(x_{k-1}, u_k) + v_k,    y_k = output(x_k) + e_k

The outputs of a sample are taken in one at a time, so no matrix is inverted, and a missing one is
skipped. This is the univariate treatment of Durbin and Koopman (2012). `extended_kalman` runs these
steps on any model, and `gaussian_process_loops` on the kernel model. All write into their
arguments. Throughout, there are n states and p outputs.
"""

import math

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled

# An innovation beyond this many standard deviations contradicts the noise model. Gaussian noise
# does so at one sample in 16,000.
SURPRISE = 4.0


@compiled
def multiply(A: Array, B: Array, product: Array) -> None:
    """Fill in A B. The zeros of A are skipped, since most rows of a delay line only shift."""
    for i in range(A.shape[0]):
        for j in range(B.shape[1]):
            product[i, j] = 0.0
        for inner in range(A.shape[1]):
            factor = A[i, inner]
            if factor != 0:
                for j in range(B.shape[1]):
                    product[i, j] += factor * B[inner, j]


@compiled
def propagate(P: Array, A: Array, q: Array) -> None:
    """The time update: replace P by A P A' + diag(q)."""
    half = np.empty_like(P)
    multiply(A, P, half)
    multiply(A, half.T.copy(), P)
    for i in range(len(P)):
        P[i, i] += q[i]
        for j in range(i):
            P[i, j] = P[j, i]


@compiled
def correct(x: Array, P: Array, C: Array, errors: Array, r: Array, gains: Array) -> Array:
    """The measurement update of x and P, for the `errors` y - output(x), which are NaN if missing.

    A surprising innovation scales P and its own variance up until it is no longer one, as in a
    Student-t filter. The filter thus recovers from an impact or a load that the model lacks.

    Returns:
        Each output's innovation and its variance, in shape (2, p); 0 and infinity if it is missing.
        `gains` gets each output's Kalman gain, in shape (p, n).
    """
    (p, n), moved, result = C.shape, np.zeros(len(x)), np.zeros((2, len(errors)))
    for j in range(p):
        gain, innovation, variance = gains[j], errors[j], r[j]
        for i in range(n):
            gain[i] = 0.0
        if math.isnan(innovation):
            result[1, j] = math.inf
            continue
        for i in range(n):
            slope = C[j, i]
            if slope != 0:
                innovation -= slope * moved[i]
                for s in range(n):
                    gain[s] += slope * P[i, s]
        for i in range(n):
            variance += C[j, i] * gain[i]
        variance = max(variance, r[j])
        inflation = max(innovation**2 / (SURPRISE**2 * variance), 1.0)
        for i in range(n):
            gain[i] /= variance
            moved[i] += gain[i] * innovation
        for i in range(n):
            for s in range(n):
                P[i, s] = inflation * (P[i, s] - variance * gain[i] * gain[s])
        result[0, j], result[1, j] = innovation, inflation * variance
    for i in range(n):
        x[i] += moved[i]
    return result


@compiled
def noise_scores(A: Array, C: Array, gains: Array, innovations: Array, variances: Array) -> Array:
    """Run the disturbance smoother backwards over one record of the filter.

    Returns:
        Two rows with an entry for each variance in [r, q]: the sum of the squared smoothing errors,
        and its expected value. Half their difference is the slope of the log-likelihood.
    """
    steps, p, n = C.shape
    sums, adjoint, N = np.zeros((2, p + n)), np.zeros((n, 1)), np.zeros((n, n))
    weighted, earlier, zeros = np.empty(n), np.empty((n, 1)), np.zeros(n)
    for k in range(steps - 1, -1, -1):
        for j in range(p - 1, -1, -1):
            gain, slope = gains[k, j], C[k, j]
            error, information = innovations[k, j] / variances[k, j], 1 / variances[k, j]
            for i in range(n):
                weighted[i] = 0.0
                for s in range(n):
                    weighted[i] += N[i, s] * gain[s]
                error -= gain[i] * adjoint[i, 0]
                information += gain[i] * weighted[i]
            sums[0, j] += error**2
            sums[1, j] += information
            for i in range(n):
                adjoint[i, 0] += slope[i] * error
                for s in range(n):
                    N[i, s] += slope[i] * (information * slope[s] - weighted[s])
                    N[i, s] -= weighted[i] * slope[s]
        for i in range(n):
            sums[0, p + i] += adjoint[i, 0] ** 2
            sums[1, p + i] += N[i, i]
        transposed = A[k].T.copy()
        multiply(transposed, adjoint, earlier)
        adjoint, earlier = earlier, adjoint
        propagate(N, transposed, zeros)
    return sums


@compiled
def sensitivities(A: Array, gains: Array, variances: Array, direct: Array) -> Array:
    """Return the derivatives of the whitened predictions by a model's parameters, at fixed gains.

    The outputs must be the state's first entries, and the only ones that depend on the parameters
    directly. `direct` holds those derivatives, in shape (steps, p, parameters), and is overwritten.
    """
    (steps, p, count), n = direct.shape, A.shape[1]
    state, earlier, row = np.zeros((n, count)), np.zeros((n, count)), np.empty(count)
    for k in range(steps):
        state, earlier = earlier, state
        multiply(A[k], earlier, state)
        for j in range(p):
            for c in range(count):
                state[j, c] += direct[k, j, c]
        for j in range(p):
            weight = 1 / math.sqrt(variances[k, j])
            for c in range(count):
                row[c] = state[j, c]
                direct[k, j, c] = weight * row[c]
            for i in range(n):
                gain = gains[k, j, i]
                if gain != 0:
                    for c in range(count):
                        state[i, c] -= gain * row[c]
    return direct
