"""A plant with its log and its closed-loop test, and the parts from which plants are built.

Time is counted in samples throughout.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents import Loop
from ddpc_gym.checks import Array

# (inputs, disturbance) -> the true output one sample later. Most plants ignore the disturbance.
Plant = Callable[[Sequence[float], float], float]
# (reading, set-point, measured disturbance or None) -> inputs
Controller = Callable[[float, float, float | None], Any]
Block = Callable[[float], float]

PERCENT = {"input_min": 0.0, "input_max": 100.0}


class Run(NamedTuple):
    """The inputs, of shape (time, inputs), and the true output and set-point, of shape (time,)."""

    u: Array
    y: Array
    set_point: Array

    @property
    def error(self) -> float:
        """The mean absolute error."""
        return float(np.abs(self.y - self.set_point).mean())


@dataclass(frozen=True, kw_only=True)
class Case:
    """A plant with one output, a log of it, and a test of a controller on it.

    Attributes:
        family: The physical system, and the variant of its log.
        parameters: The main values that were drawn, for diagnosis.
        plant: Makes the true plant, at rest at `u0`, `y0` and the test's first disturbance.
        log: The data for `design_controller`.
        settings: The keywords for `design_controller`.
        baseline: Makes the fixed PI or PID, at rest.
        u0: The inputs at the start of the test.
        y0: The output at the start of the test.
        set_points: The set-point of each stretch of the test.
        hold: The number of samples in a stretch.
        noise: The standard deviation of the output's sensor noise.
        disturbance: The true disturbance at each sample of the test, if the plant has one.
        disturbance_noise: The standard deviation of the disturbance's sensor noise.
        safe: The range in which the true output must stay.
        prices: The effort per unit of each input, if effort counts.
    """

    family: str
    parameters: dict[str, float]
    plant: Callable[[], Plant]
    log: Any
    settings: dict[str, Any]
    baseline: Callable[[], Controller]
    u0: list[float]
    y0: float
    set_points: list[float]
    hold: int
    noise: float
    disturbance: Array | None = None
    disturbance_noise: float = 0.0
    safe: tuple[float, float] = (-math.inf, math.inf)
    prices: tuple[float, ...] | None = None

    def loop(self, agent: Any) -> Controller:
        """Return a new `Loop` around `agent`, at rest, as a controller for `run`."""
        d0 = None if self.disturbance is None else self.disturbance[0]
        loop = Loop(agent, self.u0, self.y0, d=d0)
        return lambda y, set_point, d: loop.step(y, set_point, disturbance=d)

    def run(self, controller: Controller, seed: int = 0) -> Run:
        """Close the loop on the true plant. `seed` selects the sensor noise."""
        rng, set_point = np.random.default_rng(seed), np.repeat(self.set_points, self.hold)
        has_d, samples = self.disturbance is not None, len(set_point)
        true_d = np.zeros(samples) if self.disturbance is None else self.disturbance
        # A disturbance is read with the output that it has already acted on, as in the log.
        read_d = np.r_[true_d[0], true_d[:-1]] + rng.normal(0, self.disturbance_noise, samples)
        signals = np.column_stack([set_point, rng.normal(0, self.noise, samples), true_d, read_d])
        plant, y, inputs, outputs = self.plant(), self.y0, [], []
        for r, noise, d, reading in signals.tolist():
            u = [float(value) for value in controller(y + noise, r, reading if has_d else None)]
            y = plant(u, d)
            inputs.append(u)
            outputs.append(y)
        return Run(np.array(inputs), np.array(outputs), set_point)

    def is_safe(self, run: Run) -> bool:
        """Whether the true output stayed within the safe range."""
        return bool(self.safe[0] <= run.y.min() and run.y.max() <= self.safe[1])

    def settles(self, run: Run) -> bool:
        """Whether each stretch under a constant disturbance ends near its set-point.

        The error must be within 15% of the set-points' span during the stretch's last fifth.
        """
        errors = np.abs(run.y - run.set_point).reshape(-1, self.hold)[:, -self.hold // 5 :]
        if self.disturbance is not None:
            errors = errors[np.ptp(self.disturbance.reshape(-1, self.hold), axis=1) == 0]
        return bool(errors.max() <= 0.15 * np.ptp(self.set_points))

    def effort(self, run: Run) -> float:
        """The mean priced input, or 1 if effort does not count."""
        return 1.0 if self.prices is None else float((run.u @ self.prices).mean())


class Gains(NamedTuple):
    """The gains of a PID in parallel form, per sample."""

    kp: float
    ki: float
    kd: float = 0.0


class Dynamics(NamedTuple):
    """The linearisation  slope exp(-dead s) / (s + 1 / lag).  An integrator has an infinite lag.

    SIMC's closed-loop time constant is the dead time, but no shorter than `fastest`.
    """

    slope: float
    lag: float
    dead: float
    fastest: float = 5.0

    @classmethod
    def half_rule(cls, gain: float, lags: Sequence[float], dead: float) -> "Dynamics":
        """Reduce two or more lags to one, by Skogestad's half rule. Sampling adds half a sample."""
        first, second, *rest = sorted(lags, reverse=True)
        lag = first + second / 2
        return cls(gain / lag, lag, dead + second / 2 + sum(rest) + 0.5)

    @property
    def response_time(self) -> float:
        """The dead time plus SIMC's closed-loop time constant."""
        return self.dead + max(self.dead, self.fastest)


def simc(*points: Dynamics) -> Gains:
    """Return the smallest proportional and integral gains that SIMC gives at any of `points`."""
    kp = [1 / (point.slope * point.response_time) for point in points]
    ki = [k / min(point.lag, 4 * point.response_time) for k, point in zip(kp, points, strict=True)]
    return Gains(min(kp, key=abs), min(ki, key=abs))


def pid(
    gains: Gains,
    u0: float,
    y0: float,
    limits: tuple[float, float] = (0.0, 100.0),
    set_point_lag: float = 0.0,
) -> Controller:
    """Return a PID at rest, with conditional integration as its anti-windup.

    The derivative acts on the reading, through a filter of a twentieth of the derivative time.
    """
    rate, reference = lag(gains.kd / gains.kp / 20, 0.0), lag(set_point_lag, y0)
    integral, last = u0, y0

    def step(y: float, set_point: float, _: float | None) -> list[float]:
        nonlocal integral, last
        error = reference(set_point) - y
        wanted = integral + gains.kp * error - gains.kd * rate(y - last)
        u, last = min(max(wanted, limits[0]), limits[1]), y
        if (wanted - u) * gains.ki * error <= 0:
            integral += gains.ki * error
        return [u]

    return step


def lag(time_constant: float, state: float) -> Block:
    """Return a first-order lag at rest at `state`."""
    share = -math.expm1(-1 / time_constant) if time_constant else 1.0

    def step(value: float) -> float:
        nonlocal state
        state += share * (value - state)
        return state

    return step


def actuator(dead: int, time_constant: float, state: float) -> Block:
    """Return a dead time and a first-order lag in series, at rest at `state`."""
    line, smooth = deque([state] * (dead + 1), maxlen=dead + 1), lag(time_constant, state)

    def step(value: float) -> float:
        line.append(value)
        return smooth(line[0])

    return step


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_steps(rng: np.random.Generator, levels: Array, hold: float, samples: int) -> Array:
    """Visit all `levels` in shuffled rounds, each for 0.5 to 1.5 times `hold` samples."""
    rounds = math.ceil(2 * samples / (hold * len(levels)))
    order = np.concatenate([rng.permutation(levels) for _ in range(rounds)])
    return order.repeat(np.ceil(hold * rng.uniform(0.5, 1.5, len(order))).astype(int))[:samples]


def readings(rng: np.random.Generator, plant: Plant, u: Array, noise: float) -> Array:
    """Return the noisy open-loop response of a plant without a disturbance to `u`."""
    return rng.normal([plant(row, 0.0) for row in u.tolist()], noise)
