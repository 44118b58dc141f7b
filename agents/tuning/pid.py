"""The PID tuner: Nelder-Mead minimisation of an objective over the gains.

The search starts from the best of a grid of gains, each of which inverts the plant's step response
at some time. It runs up to four simplexes, until the objective stops improving. Two modules supply
an objective:

    pid_quadratic   the task's quadratic cost, over full gain matrices: the `PID` agent
    pid_robust      the cost and bounds of `design`, over decentralised loops: the printed gains
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from agents.control.pid import Gains
from ddpc_gym.checks import Array

# The objective of `pid_quadratic` is at least this large on an unstable loop, and the search then
# keeps restarting. `pid_robust` passes only stable starts.
UNSTABLE = 1e3
Objective = Callable[[Gains], float]
# Each pair is (evaluations per parameter, tolerance on the objective). Decentralised loops are
# searched in logarithms, which needs fewer evaluations.
_FULL_SEARCH, _DECENTRALISED_SEARCH = (50, 1e-3), (22, 5e-3)
# One simplex run makes at most this many evaluations, which bounds the time for a plant with many
# channels.
_MAX_EVALUATIONS = 1200
# The derivative filter's pole is at most this, as a slower filter would suppress the derivative.
_MAX_FILTER_POLE = 0.98
# An integral or derivative time is at least this many steps. A shorter one would act as 0 does.
_MIN_TIME = 0.1
# The ratio N = derivative time / filter time lies in this range, which industrial controllers
# offer.
FILTER_RATIOS = (2.0, 20.0)


def tune_pid(objective: Objective, starts: Sequence[Gains], decentralised: bool = False) -> Gains:
    """Return the gains at a local minimum of the objective, near the best of `starts`.

    With `decentralised`, zero gains stay zero and the others keep their signs, so a PI stays a PI.
    The result is unstable only if no stable gains were found.
    """
    from scipy.optimize import minimize

    start = min(starts, key=objective)
    x, gains = (_parametrise_by_log_factors if decentralised else _parametrise_by_entries)(start)
    evaluations, tolerance = _DECENTRALISED_SEARCH if decentralised else _FULL_SEARCH
    budget = min(evaluations * len(x), _MAX_EVALUATIONS)
    # A restart frees a simplex that has stalled.
    for _ in range(4):
        options: dict[str, Any] = {"maxfev": budget, "adaptive": True}
        options |= {"xatol": 10 * tolerance, "fatol": tolerance}
        options["initial_simplex"] = x + 0.3 * np.eye(len(x) + 1, len(x), k=-1)
        before = objective(gains(x))
        found = minimize(lambda x: objective(gains(x)), x, method="Nelder-Mead", options=options)
        x = found.x
        if before < found.fun + 0.1 < UNSTABLE:
            break
    return gains(x)


def initial_gains(
    steps: Array, times: Iterable[Any], derivatives: Iterable[float]
) -> Iterator[Gains]:
    """Yield a grid of starting gains. P is a multiple of the inverse step response at a time T.

    Args:
        steps: The plant's unit step responses in scaled signals, by (time, output, input).
        times: The values of T in steps, each one number or one per output.
        derivatives: The derivative times to try, as multiples of T.
    """
    for time, derivative in itertools.product(times, derivatives):
        inverse = np.linalg.pinv(steps[time, np.arange(steps.shape[1])])
        for fraction, integral_time in itertools.product((0.1, 0.4, 1.5), (0.3, 2, 20)):
            if (P := fraction * inverse).any():
                yield Gains(P, P / (integral_time * time), P * derivative * time, 0.5)


def realisable(gains: Gains, filter_ratio: float) -> Gains:
    """Return decentralised gains, adjusted so that an industrial controller accepts them.

    No integral or derivative time is near 0. Each filter time is the derivative time divided by
    `filter_ratio`, which is first clipped to the range that such controllers offer.
    """
    P = np.copysign(np.maximum(np.abs(gains.P), _MIN_TIME * np.abs(gains.I)), gains.P)
    D = np.sign(gains.D) * np.maximum(np.abs(gains.D), _MIN_TIME * np.abs(P))
    times = _derivative_times(P, D) / np.clip(filter_ratio, *FILTER_RATIOS)
    return Gains(P, gains.I, D, times / (1 + times))


def _parametrise_by_entries(start: Gains) -> tuple[Array, Callable[[Array], Gains]]:
    """Return the initial x and the map to gains, where x holds all entries and the filter pole."""
    size = np.abs(start.P).max()
    sizes = [size, np.abs(start.I).max(), max(np.abs(start.D).max(), size)]
    scales = np.reshape(sizes, (3, 1, 1))

    def gains(x: Array) -> Gains:
        P, integral, D = x[:-1].reshape(3, *start.P.shape) * scales
        return Gains(P, integral, D, min(max(float(x[-1]), 0.0), _MAX_FILTER_POLE))

    return np.append(np.array(start[:3]) / scales, start.pole), gains


def _parametrise_by_log_factors(start: Gains) -> tuple[Array, Callable[[Array], Gains]]:
    """Return the initial x and the map to gains, where exp(2 x) are factors on `start`.

    There is one factor for each non-zero gain, and one for the filter ratio.
    """
    matrices = np.array(start[:3])
    count, filtered = np.count_nonzero(matrices), np.max(start.filter_time)
    ratio = _derivative_times(start.P, start.D).max() / filtered if filtered else 1.0

    def gains(x: Array) -> Gains:
        moved, factors = matrices.copy(), np.exp(2 * x.clip(-5, 5))
        moved[matrices != 0] *= factors[:count]
        return realisable(Gains(moved[0], moved[1], moved[2], 0.0), ratio * factors[count:].prod())

    return np.zeros(count + start.D.any()), gains


def _derivative_times(P: Array, D: Array) -> Array:
    """Return the derivative time Td = D / P of each output's loop, in steps."""
    return (D / np.where(P, P, 1.0)).max(axis=0)
