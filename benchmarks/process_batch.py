"""`design` on 133 processes, against a PI that is tuned on the true model.

The families follow the test batch of Astrom and Hagglund for PID tuning; the values were not
checked against their paper. docs/design.md describes the test.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
from joblib import Parallel, delayed
from scipy import optimize
from scipy.linalg import expm

from agents import Loop
from benchmarks.timing import print_table
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.dynamics.conversion import as_plant, transfer_function
from evaluation import design_controller

NOISE, REST_U, REST_Y, STEP = 0.05, 50.0, 20.0, 5.0
LAGS = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
DELAYS = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1]


def lags(*constants: float) -> Array:
    polynomial = np.ones(1)
    for constant in constants:
        polynomial = np.polymul(polynomial, [constant, 1])
    return polynomial


def definitions() -> Iterator[tuple[str, Any, Array, float]]:
    """(name, numerator, denominator, dead time)."""
    tenths = np.arange(1, 12) / 10
    yield from ((f"1: T={T}", [1], lags(T), 1) for T in [*LAGS, 1000])
    yield from ((f"2: T={T}", [1], lags(T, T), 1) for T in [0.01, *LAGS])
    for T in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10):
        yield f"3: T={T}", [1], lags(1, T, T), 0
    yield from ((f"4: n={n}", [1], lags(*[1] * n), 0) for n in range(3, 9))
    yield from ((f"5: a={a}", [1], lags(1, a, a**2, a**3), 0) for a in tenths[:9])
    yield from ((f"6: L={L}", [0.2], np.polymul([1, 0], lags(1 - L)), L) for L in DELAYS)
    yield from ((f"7: T={T}, L={L}", [1], lags(T, 1 - L), L) for T in (1, 2, 5, 10) for L in DELAYS)
    yield from ((f"8: a={a}", [-a, 1], lags(1, 1, 1), 0) for a in tenths)
    yield from ((f"9: T={T}", [1], np.polymul([1, 1], [T**2, 1.4 * T, 1]), 0) for T in tenths[:10])


@dataclass(frozen=True)
class Process:
    """Sampled `n` times per tau, the time to 63% of a step."""

    name: str
    plant: Any
    delay: int
    n: int

    @classmethod
    def numbered(cls, index: int, shift: int = 0) -> "Process":
        name, numerator, denominator, dead = list(definitions())[index]
        model, n = transfer_function(numerator, denominator), (10, 30, 100)[(index + shift) % 3]
        matrices = (model.A, model.B, model.C, model.D)

        def short_of_63(t: float) -> float:
            rise = np.linalg.solve(model.A, (expm(model.A * t) - np.eye(model.states)) @ model.B)
            return (model.C @ rise).item() - (1 - np.exp(-1))

        tau = 5.0 if name.startswith("6") else dead + optimize.brentq(short_of_63, 0, 3000)
        return cls(f"{name}, n={n}", as_plant(matrices, tau / n), round(dead * n / tau), n)

    def log(self, rng: np.random.Generator, taus: float = 30, noise: float = NOISE) -> Trajectory:
        holds = np.maximum((rng.uniform(0.2, 2, 200) * self.n).round().astype(int), 1)
        u = np.repeat(np.resize([STEP, -STEP], 200), holds)[: round(taus * self.n), None]
        late = np.pad(u, ((self.delay, 0), (0, 0)))[: len(u)]
        return Trajectory(
            REST_U + u, REST_Y + self.plant.simulate(late, rng.normal(0, noise, u.shape))[1]
        )

    def scores(
        self, step: Callable[[float, float], Any], noise: Array
    ) -> tuple[float, float, float]:
        """The error, offset and jitter of `step(measurement, set_point)` over 24 tau."""
        n, x = self.n, np.zeros(self.plant.states)
        u, errors = [REST_U] * (self.delay + 1), []
        for k in range(24 * n):
            load = STEP if k - self.delay >= 12 * n else 0.0
            x, y = self.plant.step(x, np.array([u[k] - REST_U - load]), np.zeros(1))
            set_point = REST_Y + (STEP if k >= 2 * n else 0.0)
            errors.append(abs(REST_Y + y.item() - set_point))
            u.append(np.asarray(step(REST_Y + y.item() + noise[k], set_point)).item())
        return np.mean(errors), np.mean(errors[-2 * n :]), np.std(u[-2 * n :])

    def pi(self) -> Callable[[float, float], float]:
        """The largest integral gain with a sensitivity peak of at most 1.6, with anti-windup."""
        z = np.exp(1j * np.geomspace(1e-3 / self.n, np.pi, 1500))
        A, B, C = self.plant.A, self.plant.B, self.plant.C
        G = (C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B)).ravel() / z ** (
            self.delay + 1
        )

        def robust(kp: float, ki: float) -> bool:
            distance = 1 + (kp + ki / (1 - 1 / z)) * G
            # The phase starts near -90 or -180 degrees, and ends at 0 if the loop is stable.
            phase = np.unwrap(np.angle(1j * distance)) - np.pi / 2
            return np.abs(distance).min() >= 1 / 1.6 and abs(phase[-1]) < 1

        def largest_ki(kp: float) -> float:
            low, high = 1e-4 / self.n, 1e3
            if not robust(kp, low := max(low, 1e-2 * kp / self.n)):
                return 0.0
            for _ in range(25):
                middle = (low * high) ** 0.5
                low, high = (middle, high) if robust(kp, middle) else (low, middle)
            return low

        ki, kp = max((largest_ki(kp), kp) for kp in np.geomspace(0.02, 200, 160))
        integral = REST_U

        def step(measurement: float, set_point: float) -> float:
            nonlocal integral
            error = set_point - measurement
            wanted = kp * error + integral + ki * error
            if 0 <= wanted <= 100:
                integral += ki * error
            return min(max(wanted, 0.0), 100.0)

        return step

    def largest_pole(self, offer: dict[str, Any]) -> float:
        """Of the linear loop with the printed gains, and no filter on the derivative."""
        (kp, ki, kd), plant, z = printed(offer), self.plant, control.tf("z")
        G = control.ss(plant.A, plant.B, plant.C, plant.D, True)
        law = (kp + ki * z / (z - 1) + kd * (z - 1) / z) / z ** (self.delay + 1)
        return np.abs(control.feedback(G * control.ss(law)).poles()).max()


def printed(offer: dict[str, Any]) -> list[float]:
    [gains] = offer["loops"].values()
    return [float(f"{gains[name]:.4g}") for name in ("kp", "ki", "kd")]


def printed_code(figures: dict[str, Any], name: str, **settings: float) -> Any:
    """The object "pi" or "pid" that the printed Python defines, with any settings changed."""
    namespace: dict[str, Any] = {}
    exec(figures[name]["code"]["python"], namespace)
    vars(namespace[name]).update(settings)
    return namespace[name]


def typed_in(figures: dict[str, Any], name: str) -> Callable[[float, float], Any]:
    """The printed code, started at rest and called at every sample."""
    return printed_code(figures, name, u=REST_U, dt=1.0).step


def pid_trial(
    process: Process, figures: dict[str, Any], errors: Array, predictive: float, reference: float
) -> dict[str, Any]:
    """The printed PI and PID, given the errors of the predictive loop and of the reference PI."""
    row: dict[str, Any] = {}
    for name in ("PI", "PID"):
        error = pole = said = np.inf
        if offer := figures[name.lower()]:
            error = process.scores(typed_in(figures, name.lower()), errors)[0]
            pole, said = process.largest_pole(offer), offer["error_ratio"] or np.nan
        row[f"printed {name}: error / PI's"] = error / reference
        row[f"printed {name}: largest pole"] = pole
        row[f"printed {name}: stated ratio / true"] = said / (error / predictive)
    return row


def trial(
    index: int,
    seed: int = 0,
    shift: int = 0,
    taus: float = 30,
    noise: float = NOISE,
    pid: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    process, rng = Process.numbered(index, shift), np.random.default_rng([seed, index])
    log, start = process.log(rng, taus, noise), time.perf_counter()
    design = design_controller(log, input_min=0, input_max=100, **settings)
    seconds, errors = time.perf_counter() - start, rng.normal(0, noise, 24 * process.n)
    with warnings.catch_warnings(action="ignore"):  # the load may raise the alarm
        error, offset, jitter = process.scores(Loop(design.agent, REST_U, REST_Y).step, errors)
    pi_error, _, pi_jitter = process.scores(process.pi(), errors)
    return {
        "process": process.name,
        "verdict": design.review.verdict,
        "integral action": design.agent.chosen.get("integral_action", "increments"),
        "stride": design.agent.stride,
        "error / PI's": error / pi_error,
        "offset": offset,
        "jitter": jitter,
        "PI's error": pi_error,
        "PI's jitter": pi_jitter,
        "seconds": seconds,
    } | (pid_trial(process, design.figures()["pid"], errors, error, pi_error) if pid else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--shift", type=int, default=0, help="1 or 2 gives each process another sampling rate")
    add("--taus", type=float, default=30, help="the log's length")
    add("--noise", type=float, default=NOISE)
    add("--response", default="normal")
    add("--adaptive", action="store_true")
    add("--pid", action="store_true", help="also run the printed PI and PID, in the printed code")
    add("--every", type=int, default=1, help="take only every so many processes")
    add("--each", action="store_true", help="print a row for each process")
    options = vars(parser.parse_args())
    every, each = options.pop("every"), options.pop("each")
    rows = Parallel(-1)(delayed(trial)(index, **options) for index in range(0, 133, every))
    if each:
        print_table("Processes", list(rows[0]), [list(row.values()) for row in rows])
    levels = [
        [name, *np.quantile([row[name] for row in rows], [0.5, 0.9, 1])]
        for name in list(rows[0])[4:]
    ]
    print_table(f"{len(rows)} processes", ["", "median", "90th percentile", "worst"], levels)
    for name in ("PI", "PID") if options["pid"] else ():
        stable = sum(row[f"printed {name}: largest pole"] < 1 for row in rows)
        print(f"The printed {name} is stable on {stable}.")
    for verdict in ("go", "caution", "stop"):
        offsets = [row["offset"] for row in rows if row["verdict"] == verdict]
        print(f"{verdict}: {len(offsets)}, with a largest offset of {max(offsets, default=0):.2g}")


if __name__ == "__main__":
    main()
