"""Whether the C gives Python's inputs: the self-test's recording, and the check of float32."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from agents.control.controller import Controller
from agents.control.terminal import input_span
from agents.export.rehearsal import rehearse
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# Of the input's range: what the self-test allows, and beyond what single precision is in doubt.
# The real plant may amplify round-off more than the controller's own predictor does.
_AGREEMENT, _DOUBT = {np.float64: 1e-8, np.float32: 1e-3}, 2e-4
# For each set-point. The self-test has to fit a target's flash.
_TEST_STEPS, _MOST_TEST_SAMPLES, _CHECK_STEPS = 20, 500, 150


def self_test(controller: Controller, noise: Array, dtype: Any) -> dict[str, Array]:
    """The self-test's tables, by their names in C."""
    steps = min(_TEST_STEPS, max(_MOST_TEST_SAMPLES // controller.coordinates.stride, 1))
    tolerance = _AGREEMENT[dtype] * input_span(controller.task, controller.coordinates)
    return rehearse(controller, noise, steps, dtype) | {"TOLERANCE": tolerance}


def in_float32(
    controller: Controller, folder: Path, name: str, noise: Array
) -> tuple[float | None, str | None]:
    """The error and any doubt, from Python in double and the C, each in a loop of its own."""
    from agents.export.compiled import CompiledLoop, Library

    doubt, task = "Single precision is in doubt", controller.task
    try:
        compiled = partial(CompiledLoop, Library(folder, name))
    except InputError as failure:
        return None, f"{doubt}, since it could not be checked: {failure}. Run the self-test."
    steps = max(_CHECK_STEPS // max(controller.coordinates.stride // 10, 1), 10)
    span, worst = input_span(task, controller.coordinates), 0.0
    is_bounded = np.isfinite([task.output_min, task.output_max]).any()
    for squeezed in (False, True) if is_bounded else (False,):
        exact = rehearse(controller, noise, steps, np.float64, squeezed)
        single = rehearse(controller, noise, steps, np.float32, squeezed, compiled)
        worst = max(worst, float((np.abs(single["U"] - exact["U"]) / span).max()))
        if worst > _DOUBT:
            runs = "runs against tight output limits" if squeezed else "simulated runs"
            return worst, (
                f"{doubt}: in {runs} it strays by {worst:.1e} of the input's range. Export "
                "without --float32, or raise change_weight."
            )
    return worst, None
