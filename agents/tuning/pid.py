"""Tune a PID: from the best of some `guesses`, a simplex finds the least of an objective.

That of `Tuner` is a model's cost after set-point steps, with a bound on the sensitivity.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from agents.batched_linalg import inverse, matmul
from agents.control.pid import Gains
from agents.linalg import Blocks, max_abs
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array

# Down to a period of some thousand steps: an error that lasts longer counts no further.
_FREQUENCIES = np.geomspace(2e-3, np.pi, 120)
_TIME_SCALES = (2, 5, 12, 30, 80)
# Evaluations per number, and the tolerance in the objective. Separate loops have a simpler one.
_FULL_SEARCH, _SEPARATE_SEARCH, _MOST_EVALUATIONS = (50, 1e-3), (22, 5e-3), 1200
_UNSTABLE, _SLOWEST_POLE = 1e3, 0.98
# In steps: an integral or derivative time below this acts as one of 0 would.
_SHORTEST_TIME = 0.1
# Derivative time over filter time: the range that devices offer.
_FILTER_RATIOS = (2.0, 20.0)


def guesses(
    responses: Iterable[tuple[Any, Array]], derivatives: Iterable[float]
) -> Iterator[Gains]:
    """Each undoes a part of a step response, given as (time, matrix). Times may be by output."""
    inverses = ((time, np.linalg.pinv(response)) for time, response in responses)
    for (time, undoing), share, slowness, derivative in itertools.product(
        inverses, (0.1, 0.4, 1.5), (0.3, 2, 20), derivatives
    ):
        if (P := share * undoing).any():
            yield Gains(P, P / (slowness * time), P * derivative * time, 0.5)


def tuned(
    objective: Callable[[Gains], float], starts: Iterable[Gains], separate: bool = False
) -> Gains:
    """`separate` loops stay `practical`, and their gains keep their signs: a PI stays a PI."""
    from scipy.optimize import minimize

    x, gains = (_by_factors if separate else _by_entries)(min(starts, key=objective))
    evaluations, tolerance = _SEPARATE_SEARCH if separate else _FULL_SEARCH
    budget = min(evaluations * len(x), _MOST_EVALUATIONS)
    for _ in range(4):  # a fresh simplex gets out of most corners
        options: dict[str, Any] = {"maxfev": budget, "adaptive": True}
        options |= {"xatol": 10 * tolerance, "fatol": tolerance}
        options["initial_simplex"] = x + 0.3 * np.eye(len(x) + 1, len(x), k=-1)
        before = objective(gains(x))
        found = minimize(lambda x: objective(gains(x)), x, method="Nelder-Mead", options=options)
        x = found.x
        if before < found.fun + 0.1 < _UNSTABLE:
            break
    return gains(x)


def _by_entries(start: Gains) -> tuple[Array, Callable[[Array], Gains]]:
    """The numbers that are searched, at the start; and the gains that any such numbers mean."""
    size = np.abs(start.P).max()
    sizes = [size, np.abs(start.I).max(), max(np.abs(start.D).max(), size)]
    scales = np.reshape(sizes, (3, 1, 1))

    def gains(x: Array) -> Gains:
        P, integral, D = x[:-1].reshape(3, *start.P.shape) * scales
        return Gains(P, integral, D, min(max(float(x[-1]), 0.0), _SLOWEST_POLE))

    return np.append(np.array(start[:3]) / scales, start.pole), gains


def _by_factors(start: Gains) -> tuple[Array, Callable[[Array], Gains]]:
    """The numbers are half the logarithms of factors: on each gain, and on the filter's ratio."""
    matrices = np.array(start[:3])
    count, filtered = np.count_nonzero(matrices), np.max(start.filter_time)
    ratio = _derivative_times(start.P, start.D).max() / filtered if filtered else 1.0

    def gains(x: Array) -> Gains:
        moved, factors = matrices.copy(), np.exp(2 * x.clip(-5, 5))
        moved[matrices != 0] *= factors[:count]
        return practical(Gains(moved[0], moved[1], moved[2], 0.0), ratio * factors[count:].prod())

    return np.zeros(count + start.D.any()), gains


def practical(gains: Gains, filter_ratio: float) -> Gains:
    """Separate loops as a device takes them: no time near 0, and each filter a share of its own
    derivative time.
    """
    P = np.copysign(np.maximum(np.abs(gains.P), _SHORTEST_TIME * np.abs(gains.I)), gains.P)
    D = np.sign(gains.D) * np.maximum(np.abs(gains.D), _SHORTEST_TIME * np.abs(P))
    times = _derivative_times(P, D) / np.clip(filter_ratio, *_FILTER_RATIOS)
    return Gains(P, gains.I, D, times / (1 + times))


def _derivative_times(P: Array, D: Array) -> Array:
    """By output."""
    return (D / np.where(P, P, 1.0)).max(axis=0)


def _dies_out(loop: Array) -> bool:
    """Whether its 8,192nd power is small: a proof of stability that is quicker than the poles."""
    with np.errstate(all="ignore"):
        for _ in range(13):
            loop = loop.dot(loop)
        return max_abs(loop) * len(loop) < 0.5


class Tuner:
    """For a model, its noise's square root, and the roots of the weights on errors and changes.

    The cost is that of a step of each set-point and of 100 steps of noise. With y = G u + H e and
    u = F r - B y, these two causes give, by frequency,

        u = (I + B G)^-1 [F, -B H] [r; e],   y - r = G u + [-I, H] [r; e].
    """

    def __init__(
        self, model: LinearPlant, noise: Array, errors: Array, changes: Array, peak: float
    ) -> None:
        self._model, self._peak, self._identity = model, peak, np.eye(model.inputs)
        z = self._z = np.exp(1j * _FREQUENCIES)[:, None, None]
        outputs, difference = model.outputs, 1 - 1 / z
        seen = model.C @ np.linalg.inv(z * np.eye(model.states) - model.A)
        G = self._G = seen @ model.B + model.D
        self._H = (seen @ model.K + np.eye(outputs)) @ noise
        # The weighted errors and changes are (of_u u + unmoved) sizes, with a column per cause.
        self._of_u = np.concatenate([errors @ G, changes * difference], axis=1)
        open_loop = errors @ np.dstack([-np.ones_like(z) * np.eye(outputs), self._H])
        self._unmoved = np.pad(open_loop, ((0, 0), (0, len(changes)), (0, 0)))
        causes = np.dstack([1 / difference, np.full_like(z, 100**0.5)]).repeat(outputs, axis=2)
        self._sizes = causes * np.sqrt(np.gradient(_FREQUENCIES) / np.pi)[:, None, None]
        self._plant = np.block([[model.A, model.B], [model.C, model.D]])
        state = Blocks(x=model.states, y=outputs, sum=model.inputs, before=outputs, slope=outputs)
        self._parts = [state[name] for name in state.place]

    def tuned(self, preview: int) -> Gains:
        model, longest = self._model, max(_TIME_SCALES)
        steps = np.eye(model.inputs)[:, None].repeat(longest + 1, axis=1)
        responses = model.simulate(steps, np.zeros((model.inputs, longest + 1, model.outputs)))[1]
        starts = [*guesses(((time, responses[:, time].T) for time in _TIME_SCALES), (0.0, 0.5))]
        # Stability is the dear part, and the first stable one in this order is the best.
        stable = (start for start in sorted(starts, key=self._score) if not self._growth(start))
        gains = tuned(self._objective, [*itertools.islice(stable, 1)] or starts)
        return min(
            (gains._replace(lead=k) for k in range(preview)), key=lambda g: self._costs(g)[0]
        )

    def _objective(self, gains: Gains) -> float:
        return _UNSTABLE + growth if (growth := self._growth(gains)) else self._score(gains)

    def _growth(self, gains: Gains) -> float:
        """The size of the largest pole of an unstable loop, and 0 for a stable one."""
        x, y, integral, before, slope = self._parts
        slope = gains.pole * slope + (1 - gains.pole) * (y - before)
        integral = integral - gains.I.dot(y)
        u = integral - gains.P.dot(y) - gains.D.dot(slope)
        loop = np.concatenate([self._plant.dot(np.concatenate([x, u])), integral, y, slope])
        radius = 0.0 if _dies_out(loop) else max_abs(np.linalg.eigvals(loop))
        return radius if radius > 1 + 1e-6 else 0.0

    def _score(self, gains: Gains) -> float:
        cost, peak = self._costs(gains)
        return float(np.log(cost)) + 10 * math.log(max(peak / self._peak, 1.0))

    def _costs(self, gains: Gains) -> tuple[float, float]:
        """The cost, and the sensitivity peak."""
        forward, back = gains.transfer(self._z)
        if gains.lead:
            forward = forward * self._z**gains.lead
        sensitivity = inverse(self._identity + matmul(back, self._G))
        u = matmul(sensitivity, np.concatenate([forward, -matmul(back, self._H)], axis=2))
        weighted = (matmul(self._of_u, u) + self._unmoved) * self._sizes
        return np.vdot(weighted, weighted).real, max_abs(sensitivity.diagonal(0, 1, 2))
