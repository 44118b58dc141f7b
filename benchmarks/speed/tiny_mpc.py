"""TinyMPC's generated code, on the plant, weights, horizon and limits of one episode of SPC.

It needs a model, and gets the true one with its Kalman predictor. Its state is [x, the last input]
and its input the change, so that both limits are boxes. Its cost always ends in that of an LQR.
"""

import contextlib
import itertools
import math
import os
import re
import shutil
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from agents import OracleMPC
from benchmarks.speed.embedded import Step, loosest_tolerance, run
from benchmarks.timing import Replay, Trial
from ddpc_gym import LinearPlant
from ddpc_gym.checks import Array

# Of the reference, in steps.
PERIOD = 200
# ADMM pulls every state towards its last value, with one step size. That slows it down for nothing
# where a state has no limit, so those get units in which they are this small.
_SMALL = 1e-3
# Of the step size, and of the last input's unit. The best pair is taken.
_RHOS, _UNITS = (100.0, 300.0, 30.0, 1000.0, 10.0), (0.1, 0.03, 0.3, 1.0)
# By whether it is in single precision, where it may never converge. The second is its default.
_MOST_ITERATIONS, _CONVERGED = {False: 20_000, True: 1000}, 1e-7
_CODE = """
#include "tinympc/admm.hpp"
#include "tinympc/tiny_data.hpp"
enum {{ N = sizeof X0 / sizeof *X0 }};
static scalar x[N];
static void start(scalar tolerance) {{
    tiny_solver.settings->abs_pri_tol = tolerance;
    tiny_solver.settings->abs_dua_tol = tolerance * tiny_solver.cache->rho;
    for (int i = 0; i < N; i++) x[i] = X0[i];
}}
static scalar step(const scalar *obs) {{
    TinyWorkspace *work = tiny_solver.work;
    const scalar u = obs[{p} - 1], y = obs[2 * {p} - 1], *r = obs + 2 * {p};
    for (int i = 0; i < N; i++) {{
        scalar next = OF_U[i] * u + OF_Y[i] * y;
        for (int j = 0; j < N; j++) next += OF_X[i * N + j] * x[j];
        work->x(i, 0) = next;
    }}
    for (int i = 0; i < N; i++) x[i] = work->x(i, 0);
    work->x(N, 0) = UNIT[0] * u;
    for (int k = 0; k < {f}; k++) work->Xref(0, k) = AT_REST[0] * r[k];
    for (int i = 0; i <= N; i++) work->Xref(i, {f}) = AT_REST[i] * r[{f} - 1];
    solve(&tiny_solver);
    return u + tiny_solver.solution->u(0, 0);
}}
"""


class TinyMPC:
    """For a plant with one input, whose output is its first state."""

    def __init__(self, spc: Replay, plant: LinearPlant, folder: Path) -> None:
        self._spc, self._plant, self._folder = spc, plant, folder
        oracle = OracleMPC(plant).fit(spc.data, spc.task)
        self._oracle_inputs = np.array([oracle.act(obs)[0] for obs in spc.observations])
        # The state before the first observation's newest sample.
        self._predictor = (plant.A - plant.K @ plant.C, plant.B[:, 0], plant.K[:, 0])
        self._start = np.zeros(plant.states)
        for u, y in zip(spc.data.u[:-1, 0], spc.data.y[:-1, 0], strict=True):
            self._start = self._predicted(self._start, u, y)
        steady = np.block([[plant.A - np.eye(plant.states), plant.B], [plant.C, plant.D]])
        self._rest = np.linalg.solve(steady, np.eye(len(steady))[-1])
        fewest = math.inf
        with _silence():
            for rho, unit in itertools.product(_RHOS, _UNITS):
                if (total := self._iterations(rho, unit, fewest)) < fewest:
                    fewest, self._rho, self._unit = total, rho, unit

    def trial(self) -> tuple[Trial, float, float]:
        """At the loosest tolerance that is as exact as OSQP's.

        Also the inputs' distance from its own optimum, and that one's median from the oracle's.
        """
        program = self.step().built(self._spc, self._folder)
        self.optimum = run(program, _CONVERGED)[:, 1]
        tolerance, gap = loosest_tolerance(program, self.optimum)
        apart = float(np.median(np.abs(self.optimum - self._oracle_inputs)))
        return lambda: run(program, tolerance)[:, 0], gap, apart

    def step(self, float32: bool = False) -> Step:
        """Its code without the printing, which on a board would cost more than all the rest."""
        name = "tinympc-float" if float32 else "tinympc"
        folder = self._folder / name
        # Its public `codegen` goes on to build a Python module.
        self._model(self._rho, self._unit, float32)._solver.codegen(f"{folder}{os.sep}", False)
        with resources.as_file(resources.files("tinympc.codegen") / "codegen_src") as shipped:
            shutil.copytree(shipped, folder, dirs_exist_ok=True)
        for path in (folder / "tinympc").iterdir():
            text = re.sub(r"^.*(<iostream>|std::cout).*$", "", path.read_text(), flags=re.M)
            path.write_text(text.replace("typedef double", "typedef float") if float32 else text)
        (A, B, K), units = self._predictor, self._units(self._unit)
        tables = {"OF_X": A, "OF_U": _SMALL * B, "OF_Y": _SMALL * K, "X0": _SMALL * self._start}
        tables |= {"UNIT": units[-1:], "AT_REST": units * self._rest}
        sources = ["src/tiny_data.cpp", "tinympc/admm.cpp", "tinympc/rho_benchmark.cpp"]
        options = ["-DNDEBUG", "-DEIGEN_NO_IO", "-fno-exceptions", "-w"]
        options += [f"-I{folder}", f"-I{folder / 'include/Eigen'}"]
        return Step(name, _CODE, [*options, *(folder / s for s in sources)], tables, float32, "g++")

    def _units(self, unit: float) -> Array:
        return np.append(np.full(self._plant.states, _SMALL), unit)

    def _predicted(self, x: Array, u: float, y: float) -> Array:
        A, B, K = self._predictor
        return A @ x + B * u + K * y

    def _model(self, rho: float, unit: float, float32: bool = False) -> Any:
        """It adds rho to every weight, so that is taken off beforehand."""
        import tinympc

        plant, task, units = self._plant, self._spc.task, self._units(unit)
        A, B = block_diag(plant.A, 1.0), np.append(plant.B, 1.0)
        A[:-1, -1] = plant.B[:, 0]
        Q = np.diag(task.error_weight.item() * np.eye(len(A))[0] / units**2 - rho)
        most = np.append(np.full(plant.states, 1e17), unit * task.input_max)
        model = tinympc.TinyMPC()
        model.setup(
            units[:, None] * A / units,
            (units * B)[:, None],
            Q,
            task.change_weight - rho,
            task.future + 1,
            rho=rho,
            x_min=-most,
            x_max=most,
            u_min=-task.rate_max,
            u_max=task.rate_max.copy(),
            max_iter=_MOST_ITERATIONS[float32],
            abs_pri_tol=1e-4,
            abs_dua_tol=1e-4 * rho,
        )
        return model

    def _iterations(self, rho: float, unit: float, enough: float) -> int:
        model, units, x, total = self._model(rho, unit), self._units(unit), self._start, 0
        for obs in self._spc.observations[:PERIOD]:
            u, y, r = (signal[:, 0] for signal in self._spc.task.split(obs))
            x = self._predicted(x, u[-1], y[-1])
            model.set_x0(units * np.append(x, u[-1]))
            reference = np.zeros((len(units), len(r) + 1))
            reference[0, :-1], reference[:, -1] = units[0] * r, units * self._rest * r[-1]
            model.set_x_ref(reference)
            model.solve()
            if (total := total + model._solver.solution.iter) > enough:
                break
        return total


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """Its library prints a line at every solve."""
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nothing:
            os.dup2(nothing.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
