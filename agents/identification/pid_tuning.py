"""Tune a PID: from the best of some `guesses`, a simplex finds the least of an objective.

That of `Tuner` is a model's cost after set-point steps, with a bound on the sensitivity.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from agents.linalg import Blocks
from agents.stacks import inverse, times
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


class Gains(NamedTuple):
    """u_k = P e + I sum e - D f, in shape (inputs, outputs) each, where e = r - y_{k-1} and

    f_k = pole f_{k-1} + (1 - pole) (y_{k-1} - y_{k-2}). The set-point is read `lead` steps ahead.
    """

    P: Array
    I: Array  # noqa: E741
    D: Array
    pole: Any  # one for all outputs, or one for each
    lead: int = 0

    @property
    def filter_time(self) -> Any:
        """In steps: the T of 1 / (T s + 1), whose backward difference has this pole."""
        return self.pole / (1 - self.pole)

    def transfer(self, z: Any) -> tuple[Any, Any]:
        """F and B of u = F r - B y, without the lead."""
        difference = 1 - 1 / z
        forward = self.P + self.I / difference
        return forward, (forward + self.D * (1 - self.pole) * difference / (1 - self.pole / z)) / z

    def scaled(self, factors: Array | float) -> "Gains":
        return self._replace(P=factors * self.P, I=factors * self.I, D=factors * self.D)


def guesses(
    responses: Iterable[tuple[Any, Array]], derivatives: Iterable[float]
) -> Iterator[Gains]:
    """Each undoes a part of a step response, given as (time, matrix). Times may be by output."""
    for (time, response), share, slowness, derivative in itertools.product(
        responses, (0.1, 0.4, 1.5), (0.3, 2, 20), derivatives
    ):
        if (P := share * np.linalg.pinv(response)).any():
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
        return Gains(P, integral, D, float(np.clip(x[-1], 0.0, _SLOWEST_POLE)))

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
        return bool(np.abs(loop).sum() < 0.5)


class Tuner:
    """For a model, its noise's square root, and the roots of the weights on errors and changes."""

    def __init__(
        self, model: LinearPlant, noise: Array, errors: Array, changes: Array, peak: float
    ) -> None:
        self._model, self._errors, self._changes, self._peak = model, errors, changes, peak
        z = self._z = np.exp(1j * _FREQUENCIES)[:, None, None]
        seen = model.C @ np.linalg.inv(z * np.eye(model.states) - model.A)
        self._G = seen @ model.B + model.D
        self._H = (seen @ model.K + np.eye(model.outputs)) @ noise
        self._shares = np.gradient(_FREQUENCIES) / np.pi
        self._plant, outputs = np.block([[model.A, model.B], [model.C, model.D]]), model.outputs
        state = Blocks(x=model.states, y=outputs, sum=model.inputs, before=outputs, slope=outputs)
        self._parts = [state[name] for name in state.place]

    def tuned(self, preview: int) -> Gains:
        model, longest = self._model, max(_TIME_SCALES)
        steps = np.eye(model.inputs)[:, None].repeat(longest + 1, axis=1)
        responses = model.simulate(steps, np.zeros((model.inputs, longest + 1, model.outputs)))[1]
        starts = guesses(((time, responses[:, time].T) for time in _TIME_SCALES), (0.0, 0.5))
        gains = tuned(self._objective, starts)
        return min(
            (gains._replace(lead=k) for k in range(preview)), key=lambda g: self._costs(g)[0]
        )

    def _objective(self, gains: Gains) -> float:
        loop = self._loop(gains)
        if not _dies_out(loop) and (radius := np.abs(np.linalg.eigvals(loop)).max()) > 1 + 1e-6:
            return _UNSTABLE + float(radius)
        cost, peak = self._costs(gains)
        return float(np.log(cost) + 10 * np.log(max(peak / self._peak, 1.0)))

    def _loop(self, gains: Gains) -> Array:
        x, y, integral, before, slope = self._parts
        slope = gains.pole * slope + (1 - gains.pole) * (y - before)
        integral = integral - gains.I.dot(y)
        u = integral - gains.P.dot(y) - gains.D.dot(slope)
        return np.concatenate([self._plant.dot(np.concatenate([x, u])), integral, y, slope])

    def _costs(self, gains: Gains) -> tuple[float, float]:
        """That of a step of each set-point and 100 steps of noise; and the sensitivity peak."""
        z, G = self._z, self._G
        difference, (forward, back) = 1 - 1 / z, gains.transfer(z)
        sensitivity = inverse(np.eye(G.shape[-1]) + times(back, G))
        tracking = times(sensitivity, forward) * z**gains.lead
        noisy = -times(sensitivity, times(back, self._H))
        after_step = (times(G, tracking) - np.eye(G.shape[1])) / difference
        errors = np.concatenate([after_step, 10 * (times(G, noisy) + self._H)], axis=2)
        changes = np.concatenate([tracking, 10 * noisy * difference], axis=2)
        power = sum(
            np.square(np.abs(times(w, s))).sum(axis=(1, 2))
            for w, s in ((self._errors, errors), (self._changes, changes))
        )
        peak = np.abs(sensitivity.diagonal(axis1=1, axis2=2)).max()
        return float(self._shares @ power), float(peak)
