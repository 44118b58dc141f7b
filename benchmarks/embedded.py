"""The exported C step, beside the C that OSQP's generator makes for the same problem.

Both replay one episode of SPC with one input and output, from the signals to the next input.
"""

import contextlib
import io
import subprocess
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
typedef double real;
{tables}
{definitions}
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
#include "ours/spc.h"
static spc_state state;
static void start(double unused) {{ spc_init_history(&state, OBS, OBS + {p}, NULL, {p} - 1); }}
static double step(const double *obs) {{
    static spc_extras extras;
    double u;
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


def exported_step(spc: Replay, folder: Path, flags: list[str] = FLAGS) -> tuple[Trial, float]:
    """The trial, and its inputs' distance from Python's."""
    export_c(spc.agent, "spc", folder / "ours")
    program = _built(spc, folder, f"ours{flags[0]}", _OURS, {}, [*flags, folder / "ours/spc.c"])
    return lambda: _run(program)[:, 0], _gap(spc, program)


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
    program = _built(spc, folder, "theirs", _OSQP, arrays, [*FLAGS, *includes, *sources, "-lm"])
    for tolerance in 10 ** -np.arange(3, 10, 0.5):
        if (gap := _gap(spc, program, tolerance)) <= INPUT_ERROR:
            break
    return lambda: _run(program, tolerance)[:, 0], gap


def _built(
    spc: Replay, folder: Path, name: str, code: str, arrays: dict[str, Array], arguments: list
) -> Path:
    observations = np.array(spc.observations)
    tables = (table(key, values, False) for key, values in (arrays | {"OBS": observations}).items())
    source = _DRIVER.format(
        tables="\n".join(f"static const real {t.name}[] = {{\n{t.values}}};" for t in tables),
        definitions=code.format(p=spc.task.past, f=spc.task.future),
        steps=len(observations),
        size=observations.shape[1],
    )
    (folder / f"{name}.c").write_text(source)
    subprocess.run(["cc", folder / f"{name}.c", *arguments, "-o", folder / name], check=True)
    return folder / name


def _run(program: Path, *arguments: float) -> Array:
    """Microseconds and the input of each step."""
    return np.frombuffer(subprocess.check_output([program, *map(str, arguments)])).reshape(-1, 2)


def _gap(spc: Replay, program: Path, *arguments: float) -> float:
    return float(np.abs(_run(program, *arguments)[:, 1] - spc.inputs[:, 0]).max())
