"""Plants that are open-loop unstable, have a gain that changes sign, or have a spare input."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.verdicts.cases import (
    PERCENT,
    Block,
    Case,
    Controller,
    Dynamics,
    Gains,
    Plant,
    actuator,
    lag,
    log_uniform,
    pid,
    random_steps,
    readings,
    simc,
)
from ddpc_gym import DDPCWarning, Trajectory
from evaluation import record_log

SUBSTEPS = 4


@dataclass(frozen=True)
class Unstable:
    """A plant in equilibrium at `u0` and `y0`, to be controlled within `y0` +- `band`.

    `pole` is its fastest unstable pole in that band, per sample. `gains` place all closed-loop
    poles of the linearisation at the mirror image of that pole, neglecting the actuator's lag.
    """

    name: str
    plant: Callable[[], Plant]
    u0: float
    y0: float
    band: float
    limits: tuple[float, float]
    pole: float
    gains: Gains


def mechanism(
    acceleration: Callable[[float, float], float], drive: Block, y: float, stops: Sequence[float]
) -> Plant:
    """Return  y'' = acceleration(y, drive(u)),  at rest at `y`, between two inelastic stops."""
    speed = 0.0

    def step(u: Sequence[float], _: float) -> float:
        nonlocal y, speed
        force = drive(u[0])
        for _substep in range(SUBSTEPS):
            speed += acceleration(y, force) / SUBSTEPS
            y += speed / SUBSTEPS
            if not stops[0] <= y <= stops[1]:
                y, speed = min(max(y, stops[0]), stops[1]), 0.0
        return y

    return step


def triple_pole(pole: float, gain: float) -> Gains:
    """Return the PID that gives  y'' = pole^2 y + gain u  a triple pole at -`pole`."""
    return Gains(4 * pole**2 / gain, pole**3 / gain, 3 * pole / gain)


def levitated_ball(rng: np.random.Generator, pole: float, drive_lag: float) -> Unstable:
    """The magnet's force is proportional to (current / (gap + core))^2."""
    gap, current = log_uniform(rng, 4, 25), log_uniform(rng, 0.4, 3)
    core, band = gap * rng.uniform(0, 0.4), gap * rng.uniform(0.12, 0.25)
    gravity = pole**2 * (gap - band + core) / 2

    def acceleration(y: float, i: float) -> float:
        return gravity * (1 - (i / current * (gap + core) / (y + core)) ** 2)

    def plant() -> Plant:
        return mechanism(acceleration, lag(drive_lag, current), gap, (0.25 * gap, 2.5 * gap))

    gains = triple_pole(pole, -2 * gravity / current * (gap + core) / (gap - band + core))
    limits = (0.0, current * rng.uniform(1.8, 3))
    return Unstable("levitated ball", plant, current, gap, band, limits, pole, gains)


def inverted_pendulum(rng: np.random.Generator, pole: float, drive_lag: float) -> Unstable:
    """The angle is in degrees. The motor has 2 to 3.5 times the torque that the band needs."""
    weight, band = log_uniform(rng, 0.2, 20), rng.uniform(15, 50)
    most = weight * math.sin(math.radians(band)) * rng.uniform(2, 3.5)

    def acceleration(y: float, torque: float) -> float:
        return math.degrees(pole**2 * (math.sin(math.radians(y)) + torque / weight))

    def plant() -> Plant:
        return mechanism(acceleration, lag(drive_lag, 0.0), 0.0, (-90, 90))

    gains = triple_pole(pole, math.degrees(pole**2 / weight))
    return Unstable("inverted pendulum", plant, 0.0, 0.0, band, (-most, most), pole, gains)


def exothermic_reactor(rng: np.random.Generator, pole: float, drive_lag: float) -> Unstable:
    """Semenov's model of thermal runaway. The input is the jacket's temperature.

    The reaction's heat grows by a factor e in `scale` degrees, and at `y0` grows `excess` times as
    fast as the cooling does.
    """
    y0, scale, excess = rng.uniform(70, 150), rng.uniform(10, 20), rng.uniform(1.8, 3)
    band = scale * rng.uniform(0.2, 0.45)
    cooling, u0 = pole / (excess * math.exp(band / scale) - 1), y0 - excess * scale
    reach = band * pole / cooling * rng.uniform(2, 3.5)

    def plant() -> Plant:
        jacket, y = lag(drive_lag, u0), y0

        def step(u: Sequence[float], _: float) -> float:
            nonlocal y
            wall = jacket(u[0])
            for _substep in range(SUBSTEPS):
                heat = excess * scale * math.exp(min((y - y0) / scale, 2))  # limited by the feed
                y += cooling * (heat - (y - wall)) / SUBSTEPS
            return y

        return step

    gains, limits = Gains(3 * pole / cooling, pole**2 / cooling), (u0 - reach, u0 + reach)
    return Unstable("exothermic reactor", plant, u0, y0, band, limits, pole, gains)


def unstable(rng: np.random.Generator, number: int) -> Case:
    """Draw a plant that `record_log` tests under a PID, and step it across the recorded range.

    The baseline filters its set-point with the integral time, which avoids overshoot. The
    recording PID is the same but for an eighth of the integral gain.
    """
    family = (levitated_ball, inverted_pendulum, exothermic_reactor)[number % 3]
    pole = log_uniform(rng, 0.03, 0.09)
    drive_lag = rng.uniform(0.03, 0.13) / pole
    rig = family(rng, pole, drive_lag)
    gains, y0, band = rig.gains, rig.y0, rig.band
    noise, settings = (
        band * log_uniform(rng, 0.0005, 0.003),
        dict(zip(PERCENT, rig.limits, strict=True)),
    )
    # `record_log` adds its steps to the PID's result, and applies the limits to the sum.
    plant = rig.plant()
    holding = pid(gains._replace(ki=gains.ki / 8), rig.u0, y0, (-math.inf, math.inf))
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):  # the log keeps its notes
        log = record_log(
            lambda u: plant(u.tolist(), 0.0) + rng.normal(0, noise),
            u=rig.u0,
            input_min=rig.limits[0],
            input_max=rig.limits[1],
            output_min=y0 - band,
            output_max=y0 + band,
            controller=lambda y: holding(float(y[0]), y0, None),
            seed=number,
            progress=False,
        )
    recorded = np.concatenate([experiment.y for experiment in log.experiments])
    low, high = (
        np.quantile(recorded, [0.01, 0.99]).clip(y0 - 0.85 * band, y0 + 0.85 * band).tolist()
    )
    return Case(
        family=rig.name,
        parameters={"pole": pole, "actuator lag": drive_lag, "band": band, **gains._asdict()},
        plant=rig.plant,
        log=log,
        settings=settings,
        baseline=partial(pid, gains, rig.u0, y0, rig.limits, gains.kp / gains.ki),
        u0=[rig.u0],
        y0=y0,
        set_points=[(y0 + high) / 2, high, low, high, y0, low],
        hold=round(20 / pole),
        noise=noise,
        safe=(y0 - 1.5 * band, y0 + 1.5 * band),
    )


# Static curves that rise from (0, 0) to a peak at (1, 1).
HUMPS: dict[str, Block] = {
    "burner air": lambda z: z * (2 - z),
    "reaction yield": lambda z: z * math.exp(1 - z),
    "turbine load": lambda z: max(z * (4 - z**3) / 3, 0.0),
}
PEAKS = ("inside", "at the log's edge", "inside", "at the limit", "inside")


def hump(rng: np.random.Generator, number: int) -> Case:
    """Draw a plant whose static curve has a peak, and test it up to near the highest logged output.

    The peak lies inside the log in three plants of five. In the others it lies at or just beyond
    the edge of the log, or the input's limit. Half of the plants work above the peak's input, with
    a negative gain. The baseline is the SIMC PI for the steepest logged slope on the working side,
    with a closed-loop time constant no shorter than the lag, so that it does not cross the peak.
    """
    (name, curve), place = [*HUMPS.items()][number % len(HUMPS)], PEAKS[number % len(PEAKS)]
    # The peak and the log's ends are distances from the input limit on the working side.
    if place == "inside":
        peak = rng.uniform(40, 80)
        last = min(peak * rng.uniform(1.2, 1.7), 100)
    elif place == "at the limit":
        peak, last = rng.uniform(100, 115), 100.0
    else:
        peak = rng.uniform(50, 85)
        last = peak * rng.uniform(0.85, 1)
    first, origin = peak * rng.uniform(0.1, 0.35), 100.0 * int(rng.integers(2))
    sign, offset, rise = -1 if origin else 1, rng.uniform(0, 50), log_uniform(rng, 10, 200)
    slow, noise = log_uniform(rng, 8, 40), rise * log_uniform(rng, 0.0005, 0.004)
    fast, dead = slow * rng.uniform(0.05, 0.5), round(slow * rng.uniform(0, 0.4))
    pace, start = slow + fast + dead, first + rng.uniform(0.2, 0.4) * (min(peak, last) - first)

    def static(distance: float) -> float:
        return offset + rise * curve(distance / peak)

    def plant() -> Plant:
        drive, process = actuator(dead, fast, start), lag(slow, static(start))
        return lambda u, _: process(static(drive(sign * (u[0] - origin))))

    levels = np.linspace(first, last, rng.integers(6, 10))
    steps = random_steps(rng, levels, 2.5 * pace, round(pace * rng.uniform(50, 80)))
    u, u0, y0 = origin + sign * steps[:, None], origin + sign * start, static(start)
    y = readings(rng, plant(), u, noise)
    low, high = np.quantile(y, [0.01, 0.99]).tolist()
    low, near = max(low, static(first)), rng.uniform(0.88, 0.97)
    steepest = Dynamics.half_rule(sign * (static(first + 1) - static(first)), [slow, fast], dead)
    gains = simc(steepest._replace(fastest=steepest.lag))
    return Case(
        family=f"{name}, peak {place}",
        parameters={"peak": origin + sign * peak, "sign": sign, "pace": pace, **gains._asdict()},
        plant=plant,
        log=Trajectory(u, y),
        settings=dict(PERCENT),
        baseline=partial(pid, gains, u0, y0),
        u0=[u0],
        y0=y0,
        set_points=[low + share * (high - low) for share in (0.6, near, near, 0.25)],
        hold=round(15 * pace),
        noise=noise,
    )


@dataclass(frozen=True)
class Balance:
    """A store x, which one input fills and another empties:

        lag x' = supply - removal * leverage(x) - loss(x),   y = sensor(x).

    `leverage` and `loss` are 1 at x = 1. `prices` are the efforts per unit of supply and removal.
    """

    name: str
    lag: float
    leverage: Block
    loss: Block
    sensor: Block
    prices: tuple[float, float]


def heated_vessel(rng: np.random.Generator) -> Balance:
    """x is the temperature above ambient. Cooling grows with the difference to the coolant."""
    ambient, rise, coolant = rng.uniform(15, 25), rng.uniform(15, 60), rng.uniform(0.1, 0.6)
    return Balance(
        "heater and cooler",
        lag=log_uniform(rng, 100, 500),
        leverage=lambda x: (x + coolant) / (1 + coolant),
        loss=lambda x: x,
        sensor=lambda x: ambient + rise * x,
        prices=(1, 0),
    )


def neutralisation(rng: np.random.Generator) -> Balance:
    """x is the base added to a buffered acidic stream, which x = 1 makes neutral."""
    buffering = log_uniform(rng, 0.5, 2)
    return Balance(
        "acid and base",
        lag=log_uniform(rng, 25, 100),
        leverage=lambda _: 1.0,
        loss=lambda x: x,
        sensor=lambda x: 7 + math.asinh((x - 1) / buffering),
        prices=(1, 1),
    )


def buffer_tank(rng: np.random.Generator) -> Balance:
    """x is the level. The drain valve and the consumer both follow Torricelli's law."""
    height = log_uniform(rng, 0.5, 5)

    def outflow(x: float) -> float:
        return math.sqrt(max(x, 0.0))

    lag = log_uniform(rng, 60, 300)
    return Balance("fill and drain", lag, outflow, outflow, lambda x: height * x, prices=(1, 0))


def spare_input(rng: np.random.Generator, number: int) -> Case:
    """Draw a plant with two opposed inputs, which the log steps independently.

    The second input is needed only to move down quickly. The baseline is a split-range PI, which
    never opens both, with the SIMC gains for the slower actuator.
    """
    store = (heated_vessel, neutralisation, buffer_tank)[number % 3](rng)
    # The flows per percent of each input, in units of the loss at x = 1.
    supply = rng.uniform(3, 8) / 100
    removal, u0 = supply * log_uniform(rng, 0.4, 1.2), [1 / supply, 0.0]
    deads, lags = rng.integers(0, 6, 2).tolist(), rng.uniform(1, 8, 2).tolist()
    mixing, y0 = store.lag * rng.uniform(0.01, 0.08), store.sensor(1.0)
    slope = (store.sensor(1.01) - y0) / 0.01
    noise = slope * log_uniform(rng, 0.0005, 0.004)

    def plant() -> Plant:
        fill, empty = (actuator(*values) for values in zip(deads, lags, u0, strict=True))
        probe, x = lag(mixing, 1.0), 1.0

        def step(u: Sequence[float], _: float) -> float:
            nonlocal x
            net = supply * fill(u[0]) - removal * empty(u[1]) * store.leverage(x)
            x += (net - store.loss(x)) / store.lag
            return store.sensor(probe(x))

        return step

    # The log's mean flows balance at x = 1.
    samples, waste = int(rng.integers(3000, 6000)), rng.uniform(0.2, 0.45) * 100 * removal
    tops = min(2 * (1 + waste / 2) / supply, 100), waste / removal
    hold = min(store.lag / 2, samples / 50)
    u = np.column_stack([random_steps(rng, np.linspace(0, top, 5), hold, samples) for top in tops])
    y = readings(rng, plant(), u, noise)
    low, middle, high = np.quantile(y, [0.1, 0.5, 0.9]).tolist()
    low = max(low, store.sensor(0.3))  # so that every set-point needs the first input
    dynamics = Dynamics.half_rule(slope * supply, [store.lag, mixing, max(lags)], max(deads))
    gains = simc(dynamics)

    def baseline() -> Controller:
        demand = pid(gains, u0[0], y0, (-100 * removal / supply, 100))

        def step(y: float, set_point: float, _: float | None) -> list[float]:
            (net,) = demand(y, set_point, None)
            return [max(net, 0.0), max(-net, 0.0) * supply / removal]

        return step

    return Case(
        family=store.name,
        parameters={"lag": store.lag, "supply": supply, "removal": removal, **gains._asdict()},
        plant=plant,
        log=Trajectory(u, y),
        settings=dict(PERCENT),
        baseline=baseline,
        u0=u0,
        y0=y0,
        set_points=[middle, high, low, middle],
        hold=round(max(2 * store.lag, 25 * dynamics.response_time)),
        noise=noise,
        safe=(min(low, y0) - (high - low) / 2, max(high, y0) + (high - low) / 2),
        prices=(store.prices[0] * supply, store.prices[1] * removal),
    )
