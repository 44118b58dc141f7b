"""The exported C step, and the C that OSQP's generator makes for the same problem.

Each replays one episode of SPC with one input and output, from the signals to the next input.
"""

import contextlib
import io
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import osqp
from scipy import sparse

from agents import export_c
from agents.export.c_text import table
from benchmarks.timing import Replay, Trial
from ddpc_gym.checks import Array

FLAGS = ["-O3", "-march=native"]
INPUT_ERROR = 1e-3
_DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
static double now(void) {{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e6 * (double)t.tv_sec + 1e-3 * (double)t.tv_nsec;
}}
int main(int count, char **words) {{
    static double results[{steps}][2];
    for (int pass = 0; pass < 2; pass++) {{ /* the first one warms the caches, as Python's are */
        start(count > 1 ? atof(words[1]) : 0);
        for (int k = 0; k < {steps}; k++) {{
            const double before = now();
            results[k][1] = step(OBS + k * {size});
            results[k][0] = now() - before;
        }}
    }}
    return fwrite(results, sizeof results, 1, stdout) != 1;
}}
"""
_OURS = """
#include <stddef.h>
#include "spc.h"
static spc_state state;
static void start(scalar unused) {{ spc_init_history(&state, OBS, OBS + {p}, NULL, {p} - 1); }}
static scalar step(const scalar *obs) {{
    static spc_extras extras;
    scalar u;
    extras.applied = obs + {p} - 1;
    extras.set_point.values = obs + 2 * {p};
    extras.set_point.count = {f};
    spc_step_with(&state, obs + 2 * {p} - 1, NULL, NULL, &extras, &u);
    return u;
}}
"""
_OSQP = """
#include "osqp.h"
#include "workspace.h"
static void start(double tolerance) {{
    solver.settings->eps_abs = solver.settings->eps_rel = tolerance;
    osqp_cold_start(&solver);
}}
static double step(const double *obs) {{
    double q[{f}], lower[2 * {f}], upper[2 * {f}];
    for (int i = 0; i < {f}; i++) q[i] = CONSTANT[i];
    for (int j = 0; j < 2 * {p} + {f}; j++)
        for (int i = 0; i < {f}; i++) q[i] += GRADIENT[j * {f} + i] * obs[j];
    for (int i = 0; i < 2 * {f}; i++) upper[i] = LIMITS[i], lower[i] = -LIMITS[i];
    upper[{f}] += obs[{p} - 1];
    lower[{f}] += obs[{p} - 1];
    osqp_update_data_vec(&solver, q, lower, upper);
    osqp_solve(&solver);
    return solver.solution->x[0];
}}
"""


@dataclass(frozen=True)
class Step:
    """Code that defines `start(tolerance)` and `step(obs)`, with its tables and what it links."""

    name: str
    code: str
    arguments: Sequence[str | Path] = ()
    tables: dict[str, Array] = field(default_factory=dict)
    float32: bool = False
    compiler: str = "gcc"

    def source(self, spc: Replay, driver: str) -> str:
        """With the episode's observations as OBS, and then the driver."""
        observations = np.array(spc.observations)
        arrays = self.tables | {"OBS": observations}
        tables = (table(name, values, self.float32) for name, values in arrays.items())
        sizes = {"steps": len(observations), "size": observations.shape[1]}
        lines = [f"typedef {'float' if self.float32 else 'double'} scalar;"]
        lines += [f"static const scalar {t.name}[] = {{\n{t.values}}};" for t in tables]
        text = (self.code + driver).format(p=spc.task.past, f=spc.task.future, **sizes)
        return "\n".join([*lines, text])

    def built(self, spc: Replay, folder: Path, flags: Sequence[str] = FLAGS) -> Path:
        """A program for this machine, for `run`."""
        program = folder / f"{self.name}{flags[0]}"
        (source := folder / f"{program.name}.c").write_text(self.source(spc, _DRIVER))
        subprocess.run([self.compiler, *flags, source, *self.arguments, "-o", program], check=True)
        return program


def exported(spc: Replay, folder: Path, float32: bool = False) -> Step:
    name = "ours-float" if float32 else "ours"
    export_c(spc.agent, "spc", folder / name, float32=float32)
    return Step(name, _OURS, [f"-I{folder / name}", folder / name / "spc.c"], float32=float32)


def exported_step(spc: Replay, folder: Path, flags: list[str] = FLAGS) -> tuple[Trial, float]:
    """The trial, and its inputs' distance from Python's."""
    program = exported(spc, folder).built(spc, folder, flags)
    return lambda: run(program)[:, 0], gap(program, spc.inputs[:, 0])


def osqp_step(spc: Replay, folder: Path) -> tuple[Trial, float]:
    """Warm-started, with its best step size, and the loosest tolerance within `INPUT_ERROR`."""
    task, unit = spc.task, np.eye(spc.task.future)
    from_past, gain, constant = np.hsplit(spc.agent.prediction_matrix, [2 * task.past, -1])
    q, s, change = (
        task.error_weight.item(),
        task.change_weight.item(),
        unit - np.eye(len(unit), k=-1),
    )
    gradient = q * gain.T @ np.hstack([from_past, -unit])
    gradient[0, task.past - 1] -= s
    limits = np.repeat([task.input_max, task.rate_max], task.future)
    hessian, rows = q * gain.T @ gain + s * change.T @ change, np.vstack([unit, change])

    def set_up(rho: float) -> osqp.OSQP:
        """Checking often lets it stop as soon as it may. Generated code keeps its step size."""
        model, matrices = osqp.OSQP(), map(sparse.csc_matrix, (hessian, rows))
        settings = {"check_termination": 5, "max_iter": 100_000, "eps_abs": 1e-6, "eps_rel": 1e-6}
        model.setup(
            next(matrices),
            unit[0],
            next(matrices),
            -limits,
            limits,
            verbose=False,
            rho=rho,
            adaptive_rho=False,
            **settings,
        )
        return model

    def iterations(rho: float) -> int:
        model, total = set_up(rho), 0
        for obs in spc.observations[200:400]:
            shift = np.append(0 * unit[0], obs[task.past - 1] * unit[0])
            model.update(q=gradient @ obs, l=shift - limits, u=shift + limits)
            total += model.solve(raise_error=False).info.iter
        return total

    model, generated = set_up(min(10.0 ** np.arange(-5, 2, 0.5), key=iterations)), folder / "osqp"
    with contextlib.redirect_stdout(io.StringIO()):
        model.codegen(str(generated), parameters="vectors", extension_name=None, force_rewrite=True)
    arrays = {"GRADIENT": gradient.T, "CONSTANT": q * gain.T @ constant, "LIMITS": limits}
    includes = [f"-I{generated / path}" for path in ("", "inc/public", "inc/private")]
    sources = [generated / "workspace.c", *generated.glob("src/*.c")]
    program = Step("theirs", _OSQP, [*includes, *sources, "-lm"], arrays).built(spc, folder)
    tolerance, found = loosest_tolerance(program, spc.inputs[:, 0])
    return lambda: run(program, tolerance)[:, 0], found


def loosest_tolerance(program: Path, optimum: Array) -> tuple[float, float]:
    """The one that keeps all inputs within `INPUT_ERROR` of the optimum's, and their distance."""
    for tolerance in 10 ** -np.arange(1, 10, 0.5):
        if (found := gap(program, optimum, tolerance)) <= INPUT_ERROR:
            break
    return tolerance, found


def run(program: Path, *arguments: float) -> Array:
    """Microseconds and the input of each step."""
    return np.frombuffer(subprocess.check_output([program, *map(str, arguments)])).reshape(-1, 2)


def gap(program: Path, inputs: Array, *arguments: float) -> float:
    return float(np.abs(run(program, *arguments)[:, 1] - inputs).max())
