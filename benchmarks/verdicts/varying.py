"""Plants whose gain, lag or dead time follows a measured disturbance, by a factor of 2 to 4.

Within a family, the disturbance w is relative to its lowest value, and the output x is relative to
its usual rise above the value that it has without input. The case gives both a unit and an offset.
The baseline is a PI with the smallest SIMC gains over the disturbance's range.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.verdicts.cases import (
    PERCENT,
    Case,
    Dynamics,
    Plant,
    actuator,
    lag,
    log_uniform,
    pid,
    random_steps,
    simc,
)
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# The log steps x within 1 +- SPAN, and the test within half of that.
SPAN = 0.35


@dataclass(frozen=True)
class Process:
    """A plant in relative units. Its input v is 1 where it holds x = 1 at w = 1.

    Attributes:
        name: The physical system.
        top: The highest disturbance.
        start: w -> the function (v, w) -> x, at rest at x = 1.
        steady: (x, w) -> the input that holds x.
        dynamics: w -> the linearisation from v to x.
    """

    name: str
    top: float
    start: Callable[[float], Callable[[float, float], float]]
    steady: Callable[[float, float], float]
    dynamics: Callable[[float], Dynamics]


def plug_flow(volume: float, w0: float) -> Callable[[float, float], float]:
    """Return (inlet value, flow) -> outlet value of a pipe that starts filled with the value 1."""
    slugs = deque([(-volume - w0, 1.0), (0.0, 1.0)])  # (volume passed at entry, value)

    def step(value: float, flow: float) -> float:
        slugs.append((slugs[-1][0] + flow, value))
        outlet = slugs[-1][0] - volume
        while slugs[1][0] < outlet:
            slugs.popleft()
        (before, old), (after, new) = slugs[0], slugs[1]
        return old + (new - old) * (outlet - before) / (after - before)

    return step


def heat_exchanger(rng: np.random.Generator, factor: float) -> Process:
    """Steam heats a stream. The gain, the lag and the dead time all fall as the flow rises."""
    residence, wall = log_uniform(rng, 10, 50), rng.uniform(0, 12)
    valve, pipe, power = rng.uniform(1, 6), log_uniform(rng, 4, 30), rng.uniform(0.7, 1)

    def start(w0: float) -> Callable[[float, float], float]:
        steam, outlet, x = lag(valve, w0**power), plug_flow(pipe, w0), 1.0

        def step(v: float, w: float) -> float:
            nonlocal x
            x -= (steam(v) / w**power - x) * math.expm1(-1 / (wall + residence / w))
            return outlet(x, w)

        return step

    def dynamics(w: float) -> Dynamics:
        return Dynamics.half_rule(w**-power, [wall + residence / w, valve], pipe / w)

    return Process("heat exchanger", factor, start, lambda x, w: x * w**power, dynamics)


def mixing_pipe(rng: np.random.Generator, factor: float) -> Process:
    """An additive is dosed into a pipe, and measured downstream. The dead time dominates.

    In half of the plants the dose is in ratio to the throughput, so only the dead time varies.
    """
    pipe, pump, sensor = log_uniform(rng, 12, 45), rng.uniform(1, 4), rng.uniform(3, 10)
    power = int(rng.integers(2))

    def start(w0: float) -> Callable[[float, float], float]:
        dose, outlet, probe = lag(pump, w0**power), plug_flow(pipe, w0), lag(sensor, 1.0)
        return lambda v, w: probe(outlet(dose(v) / w**power, w))

    def dynamics(w: float) -> Dynamics:
        return Dynamics.half_rule(w**-power, [sensor, pump], pipe / w)

    name = "mixing pipe" if power else "ratio dosing"
    return Process(name, factor, start, lambda x, w: x * w**power, dynamics)


def stirred_tank(rng: np.random.Generator, factor: float) -> Process:
    """The input is the feed's concentration, which decays in the tank. Mainly the lag varies."""
    residence, decay = log_uniform(rng, 30, 90), rng.uniform(0, 0.5)
    dead, feed_lag = int(rng.integers(1, 9)), rng.uniform(1, 6)

    def gain(w: float) -> float:
        return w * (1 + decay) / (w + decay)

    def start(w0: float) -> Callable[[float, float], float]:
        feed, x = actuator(dead, feed_lag, 1 / gain(w0)), 1.0

        def step(v: float, w: float) -> float:
            nonlocal x
            x -= (gain(w) * feed(v) - x) * math.expm1(-(w + decay) / residence)
            return x

        return step

    def dynamics(w: float) -> Dynamics:
        return Dynamics.half_rule(gain(w), [residence / (w + decay), feed_lag], dead)

    top = factor * (1 + decay) - decay
    return Process("stirred tank", top, start, lambda x, w: x / gain(w), dynamics)


def supply_valve(rng: np.random.Generator, factor: float) -> Process:
    """A valve feeds a lag. Its flow, and so the gain, is proportional to the pressure's root."""
    slow, valve, dead = log_uniform(rng, 8, 45), rng.uniform(1, 6), int(rng.integers(1, 11))

    def start(w0: float) -> Callable[[float, float], float]:
        opening, process = actuator(dead, valve, w0**-0.5), lag(slow, 1.0)
        return lambda v, w: process(opening(v) * w**0.5)

    def dynamics(w: float) -> Dynamics:
        return Dynamics.half_rule(w**0.5, [slow, valve], dead)

    return Process("supply valve", factor**2, start, lambda x, w: x / w**0.5, dynamics)


def pumped_level(rng: np.random.Generator, factor: float) -> Process:
    """The same valve fills a tank that a pump empties at a constant rate: an integrator."""
    residence, valve, dead = log_uniform(rng, 60, 200), rng.uniform(1, 4), int(rng.integers(1, 6))

    def start(w0: float) -> Callable[[float, float], float]:
        opening, x = actuator(dead, valve, w0**-0.5), 1.0

        def step(v: float, w: float) -> float:
            nonlocal x
            x = min(max(x + (opening(v) * w**0.5 - 1) / residence, 0.0), 2.2)
            return x

        return step

    def dynamics(w: float) -> Dynamics:
        return Dynamics(w**0.5 / residence, math.inf, dead + valve + 0.5)

    return Process("pumped level", factor**2, start, lambda _, w: w**-0.5, dynamics)


FAMILIES = (heat_exchanger, mixing_pipe, stirred_tank, supply_valve, pumped_level)


def logged_shares(rng: np.random.Generator, samples: int, stepped: bool) -> Array:
    """Return a signal that covers 0 to 1, in rounded steps or as a sum of three slow sines."""
    if stepped:
        levels = np.linspace(0, 1, rng.integers(3, 7))
        steps = random_steps(rng, levels, samples / 15, samples)
        smooth = lag(samples / 400, steps[0])
        signal = np.array([smooth(level) for level in steps.tolist()])
    else:
        cycles, phases = rng.uniform([2, 4, 8], [4, 8, 14]), rng.uniform(0, 2 * np.pi, 3)
        signal = np.sin(np.outer(np.linspace(0, 2 * np.pi, samples), cycles) + phases) @ [5, 2, 1]
    return (signal - signal.min()) / np.ptp(signal)


def varying(rng: np.random.Generator, number: int, one_level: bool = False) -> Case:
    """Draw a plant that is logged across its disturbance's range, and tested across it.

    With `one_level`, the log stays within a tenth of the range, at one end of it, and the test
    goes from there to the other end.
    """
    factor, stepped = rng.uniform(2, 4), bool(rng.integers(2))
    process = FAMILIES[number % len(FAMILIES)](rng, factor)
    offset, rise = rng.uniform(0, 40), log_uniform(rng, 5, 60)
    d_unit, noise = log_uniform(rng, 0.5, 20), rise * log_uniform(rng, 0.001, 0.008)
    d_noise, grid = d_unit * log_uniform(rng, 0.002, 0.01), np.geomspace(1, process.top, 5).tolist()
    # The valve is 60 to 85% open where the log needs it most.
    u_unit = rng.uniform(60, 85) / max(process.steady(1 + SPAN, w) for w in grid)
    points = [process.dynamics(w) for w in grid]
    gains = simc(*(point._replace(slope=point.slope * rise / u_unit) for point in points))
    integrates = math.isinf(points[0].lag)
    pace = max(factor * p.response_time if integrates else p.lag + p.dead for p in points)

    def plant(w0: float) -> Plant:
        step = process.start(w0)
        return lambda u, d: offset + rise * step(u[0] / u_unit, d / d_unit)

    def record(w: list[float]) -> Trajectory:
        """Step the input as an operator would. An integrator is stepped under the PI."""
        levels = 1 + SPAN * np.linspace(-1, 1, 5)
        targets = random_steps(rng, levels, pace * (3 if integrates else 1.5), len(w))
        dither = random_steps(rng, np.linspace(-6, 6, 4), pace / 2, len(w))
        u, y, step, rows = u_unit * process.steady(1, w[0]), offset + rise, plant(w[0]), []
        controller = pid(gains, u, y)
        for k, (now, target) in enumerate(zip(w, targets.tolist(), strict=True)):
            if integrates:
                u = min(max(controller(y, offset + rise * target, None)[0] + dither[k], 0), 100)
            elif k and target != targets[k - 1]:
                u = u_unit * process.steady(target, now)
            y = step([u], d_unit * now) + rng.normal(0, noise)
            rows.append((u, y, d_unit * now + rng.normal(0, d_noise)))
        return Trajectory(*np.transpose(rows))

    # Shares of the disturbance's range, on a logarithmic scale.
    logged = logged_shares(rng, round(pace * rng.uniform(70, 110)), stepped)
    tested: Sequence[float] = (0.5, 0.05, 0.5, 0.95)
    if one_level:
        logged, tested = logged / 10, (0.05, 0.5, 0.95)
    if rng.integers(2):
        logged, tested = 1 - logged, [1 - share for share in tested]
    # At each level, the disturbance ramps to it during one stretch, and two set-point steps follow.
    # A stretch lasts at least 4 time constants of the PI's loop where the plant's gain is lowest.
    slowest = max(u_unit / (rise * p.slope * p.lag * gains.ki) for p in points)
    hold, w0 = round(max(7 * pace, 4 * slowest)), process.top ** tested[0]
    knots = np.r_[tested[0], np.repeat(tested, 3)]
    shares = np.interp(np.arange(3 * len(tested) * hold) / hold, range(len(knots)), knots)
    u0, y0 = u_unit * process.steady(1, w0), offset + rise
    return Case(
        family=f"{process.name}, {'stepped' if stepped else 'wandering'}",
        parameters={"factor": factor, "pace": pace, "rise": rise, **gains._asdict()},
        plant=partial(plant, w0),
        log=record((process.top**logged).tolist()),
        settings=dict(PERCENT),
        baseline=partial(pid, gains, u0, y0),
        u0=[u0],
        y0=y0,
        set_points=[y0, y0 + rise * SPAN / 2, y0 - rise * SPAN / 2] * len(tested),
        hold=hold,
        noise=noise,
        disturbance=d_unit * process.top**shares,
        disturbance_noise=d_noise,
        safe=(y0 - 2 * SPAN * rise, y0 + 2 * SPAN * rise),
    )
