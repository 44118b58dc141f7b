"""The PID tuner: Nelder-Mead minimisation of an objective over the gains.

The search starts from the best of a grid of gains, each of which inverts the plant's step response
at some time, and restarts its simplex until that brings no more. There are two objectives:

    pid_quadratic   the task's quadratic cost, over full gain matrices: the `PID` agent
    pid_robust      the cost and bounds of `design`, over decentralised loops: the printed gains
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from agents.control.pid import Gains
from ddpc_gym.checks import Array

# An objective is at least this large if the loop is unstable, and smaller if it is stable.
UNSTABLE = 1e3
Objective = Callable[[Gains], float]
# Evaluations per parameter, and the tolerance of the objective. Decentralised loops are searched
# in logarithms, where fewer evaluations do.
_FULL_SEARCH, _DECENTRALISED_SEARCH = (50, 1e-3), (22, 5e-3)
# This bounds the time for a plant with many channels.
_MAX_EVALUATIONS = 1200
# A slower filter would leave nothing of the derivative.
_MAX_FILTER_POLE = 0.98
# In steps. An integral or derivative time below this acts as one of 0 would.
_MIN_TIME = 0.1
# N = derivative time / filter time: the range that industrial controllers offer.
_FILTER_RATIOS = (2.0, 20.0)


def tune_pid(objective: Objective, starts: Sequence[Gains], decentralised: bool = False) -> Gains:
    """The gains at a local minimum of the objective, near the best of `starts`.

    With `decentralised`, zero gains stay zero and the others keep their signs, so a PI stays a PI.
    The result is unstable only if no stable gains were found.
    """
    from scipy.optimize import minimize

    start = min(starts, key=objective)
    x, gains = (_parametrise_by_log_factors if decentralised else _parametrise_by_entries)(start)
    evaluations, tolerance = _DECENTRALISED_SEARCH if decentralised else _FULL_SEARCH
    budget = min(evaluations * len(x), _MAX_EVALUATIONS)
    for _ in range(4):  # a fresh simplex gets out of most corners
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
    """A grid of starts. P is a fraction of the inverse of the step response at a time T.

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
    """Decentralised gains as an industrial controller takes them.

    No integral or derivative time is near 0, and each filter time is the derivative time divided
    by `filter_ratio`, clipped to the range that such controllers offer.
    """
    P = np.copysign(np.maximum(np.abs(gains.P), _MIN_TIME * np.abs(gains.I)), gains.P)
    D = np.sign(gains.D) * np.maximum(np.abs(gains.D), _MIN_TIME * np.abs(P))
    times = _derivative_times(P, D) / np.clip(filter_ratio, *_FILTER_RATIOS)
    return Gains(P, gains.I, D, times / (1 + times))


def _parametrise_by_entries(start: Gains) -> tuple[Array, Callable[[Array], Gains]]:
    """Search over all entries and the filter pole: the first x, and the map from x to gains."""
    size = np.abs(start.P).max()
    sizes = [size, np.abs(start.I).max(), max(np.abs(start.D).max(), size)]
    scales = np.reshape(sizes, (3, 1, 1))

    def gains(x: Array) -> Gains:
        P, integral, D = x[:-1].reshape(3, *start.P.shape) * scales
        return Gains(P, integral, D, min(max(float(x[-1]), 0.0), _MAX_FILTER_POLE))

    return np.append(np.array(start[:3]) / scales, start.pole), gains


def _parametrise_by_log_factors(start: Gains) -> tuple[Array, Callable[[Array], Gains]]:
    """Search over factors exp(2 x) on each non-zero gain and on the filter ratio."""
    matrices = np.array(start[:3])
    count, filtered = np.count_nonzero(matrices), np.max(start.filter_time)
    ratio = _derivative_times(start.P, start.D).max() / filtered if filtered else 1.0

    def gains(x: Array) -> Gains:
        moved, factors = matrices.copy(), np.exp(2 * x.clip(-5, 5))
        moved[matrices != 0] *= factors[:count]
        return realisable(Gains(moved[0], moved[1], moved[2], 0.0), ratio * factors[count:].prod())

    return np.zeros(count + start.D.any()), gains


def _derivative_times(P: Array, D: Array) -> Array:
    """Td = D / P of each output's loop."""
    return (D / np.where(P, P, 1.0)).max(axis=0)
