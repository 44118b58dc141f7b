"""The printed PI and PID on heaters that start from cold, as docs/model-and-pid.md describes."""

import argparse
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from simple_pid import PID

from benchmarks.process_batch import printed_code
from benchmarks.timing import print_table
from ddpc_gym import Trajectory
from evaluation import design_controller

AMBIENT, KELVIN = 20.0, 273.0
LOGS = ("steps around the set-point", "steps from cold", "one step from cold")


@dataclass(frozen=True)
class Heater:
    """A mass behind a heating element's lag, a dead time and a sensor's lag. Times are in samples.

    At the set-point it needs `power` percent, of which it radiates the fraction `radiated`.
    """

    set_point: float
    power: float
    radiated: float
    lag: float
    element: float
    sensor: float
    dead_time: int
    noise: float
    resolution: float

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Heater":
        def between(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        set_point, lag = between(60, 900), between(20, 600)
        noise = between(2e-4, 4e-3) * (set_point - AMBIENT)
        radiated = rng.uniform(0, 0.7) * min(set_point / 600, 1)
        lags = lag * between(0.01, 0.25), lag * between(0.003, 0.05)
        dead_time, resolution = round(lag * between(0.005, 0.25)), noise * rng.choice([0.01, 2])
        return cls(set_point, between(2, 80), radiated, lag, *lags, dead_time, noise, resolution)

    def loss(self, temp: float) -> float:
        """The power that holds a temperature."""
        convected, radiated = (
            ((temp + KELVIN) ** n - (AMBIENT + KELVIN) ** n)
            / ((self.set_point + KELVIN) ** n - (AMBIENT + KELVIN) ** n)
            for n in (1, 4)
        )
        return self.power * (convected + self.radiated * (radiated - convected))

    def at_rest(self, temp: float) -> Callable[[float], float]:
        """Return the plant, as a function from the power to the sensor's next temperature."""
        heat, sensed = self.loss(temp), temp
        line = deque([heat] * self.dead_time)
        capacity = self.lag * (self.loss(self.set_point + 1) - self.power)

        def step(u: float) -> float:
            nonlocal heat, temp, sensed
            line.append(u)
            heat += (heat - line.popleft()) * np.expm1(-1 / self.element)
            temp += (heat - self.loss(temp)) / capacity
            sensed += (sensed - temp) * np.expm1(-1 / self.sensor)
            return sensed

        return step

    def read(self, temp: Any, rng: np.random.Generator) -> Any:
        return np.round(rng.normal(temp, self.noise) / self.resolution) * self.resolution

    def log(self, kind: str, rng: np.random.Generator) -> Trajectory:
        if kind == "one step from cold":
            u = np.repeat([0, 1.1 * self.power], [30, round(rng.uniform(3, 6) * self.lag)])
        else:
            levels = self.power * (1 + rng.uniform(0.2, 0.8) * np.linspace(-1, 1, 5))
            holds = (rng.uniform(0.1, 1, 20) * self.lag).astype(int)
            u = np.repeat(rng.permutation(np.tile(levels, 4)), holds).clip(max=100)
        plant = self.at_rest(AMBIENT if kind.endswith("cold") else self.set_point)
        return Trajectory(u, self.read(np.array([*map(plant, u)]), rng))

    def start(self, step: Callable[[float, float], float], every: int) -> tuple[float, float]:
        """Return the overshoot as a share of the step, and the lags until it stays within 5%."""
        plant, rng, temps = self.at_rest(AMBIENT), np.random.default_rng(0), [AMBIENT]
        while len(temps) < 12 * self.lag:
            u = step(self.read(temps[-1], rng), self.set_point)
            temps += [plant(u) for _ in range(every)]
        errors = (np.array(temps) - self.set_point) / (self.set_point - AMBIENT)
        return max(errors.max(), 0.0), np.flatnonzero(np.abs(errors) > 0.05)[-1] / self.lag


def in_simple_pid(printed: Any) -> Callable[[float, float], Any]:
    """The same gains in simple-pid, which has no set-point weight and clamps its integral."""
    pid = PID(printed.kp, printed.ki, printed.kd, sample_time=None, output_limits=(0, 100))

    def step(measurement: float, set_point: float) -> Any:
        pid.setpoint = set_point
        return pid(measurement, dt=printed.dt)

    return step


def trial(seed: int) -> dict[str, float]:
    """The figures of one heater. A controller that `design` refuses has none."""
    rng, row = np.random.default_rng(seed), {}
    heater = Heater.drawn(rng)
    with warnings.catch_warnings(action="ignore"):
        log = heater.log(LOGS[seed % len(LOGS)], rng)
        figures = design_controller(log, input_min=0, input_max=100).figures()["pid"]
    for name in filter(figures.get, ("pi", "pid")):
        printed, label = printed_code(figures, name), name.upper()
        overshoot, settling = heater.start(printed.step, round(printed.dt))
        row[f"{label}: overshoot, %"] = 100 * overshoot
        row[f"{label}: time constants until within 5%"] = settling
        running = printed_code(figures, name)
        running.step(AMBIENT, AMBIENT)
        stepped = heater.start(running.step, round(printed.dt))[0]
        row[f"{label}: overshoot if it was running, %"] = 100 * stepped
        plain = heater.start(in_simple_pid(printed), round(printed.dt))[0]
        row[f"{label}: overshoot in simple-pid, %"] = 100 * plain
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=10000)
    parser.add_argument("--heaters", type=int, default=90)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.heaters)
    rows = Parallel(-1)(delayed(trial)(seed) for seed in seeds)
    columns = {name: [row[name] for row in rows if name in row] for name in max(rows, key=len)}
    levels = [[name, len(v), *np.quantile(v, [0.5, 0.9, 1])] for name, v in columns.items()]
    print_table(f"{len(rows)} heaters", ["", "count", "median", "90th percentile", "worst"], levels)


if __name__ == "__main__":
    main()
