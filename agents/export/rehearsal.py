"""Closed-loop simulation of a `Loop`, or of its exported C, to produce test vectors.

The export has no real plant to test on, so the controller's own one-step predictor stands in for
it, as a state-space model in innovation form:

    x' = A x + B w + K e,    y = C x + D w + e.

x is the state and x' its successor, w holds the inputs and measured disturbances, y the outputs,
and e is Gaussian noise with a fixed seed and the RMS of the fit's errors. The run steps the
set-points until the inputs saturate, and drops some measurements, so that it exercises the QP
solver and the replacement of lost readings. With a gain schedule, the scheduling variable sweeps
through all regions, and the plant follows it. `agreement.py` uses the run for the self-test and the
check of float32.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from agents.analysis import nominal_loop
from agents.analysis.simulation import at_rest, closed_loop
from agents.base import PredictiveAgent
from agents.control.mpc import MPC
from agents.loop import Loop
from agents.methods.fixed import FixedAgent
from agents.models.schedule import Schedule
from agents.significance import CLEAR_MOVE, EXTREME_MOVE
from ddpc_gym.checks import Array

# The run visits these set-points, as fractions of a step that drives the inputs far into their
# limits.
_SET_POINT_LEVELS = (0.0, 0.1, 1.0, -1.0, 0.3, 0.0)
# The measurement is lost once in this many steps, to exercise its replacement by the prediction.
_LOST_EVERY = 37
# A large set-point step lasts at least this many steps of its ramp, so that the rate limit acts.
_MIN_RAMP_STEPS = 5


def simulate_loop(
    agent: PredictiveAgent,
    steps: int,
    dtype: Any,
    tight_limits: bool = False,
    make_loop: Callable[..., Any] | None = None,
) -> dict[str, Array]:
    """Run the agent's controller in closed loop with its own predictor, and return the signals.

    Args:
        agent: A fitted agent with a linear predictor.
        steps: The number of controller steps for which each set-point is held.
        dtype: The precision to which all signals are rounded.
        tight_limits: Whether the output limits close in for the second half of each set-point.
        make_loop: A function (u, y, d=d) that returns the loop to run. The default is a Python
            `Loop` on a copy of the agent.

    Returns:
        The inputs "U", outputs "Y", set-points "R" and disturbances "D", each of shape (samples,
            channels). "U" starts with one more row, the input at rest.
    """
    controller, baseline = agent.controller, agent._metadata.baseline
    task, scales, schedule = controller.task, controller.scaling, controller.schedule
    regions = in_each_region(controller)
    models, region = [*map(nominal_loop.nominal_model, regions)], None
    controller = regions[len(regions) // 2]
    # Limited inputs can lose an unstable plant, and the run would then amplify round-off without
    # bound. So its noise does not drive its state, and its set-points stay in the verdict's range.
    is_unstable = _is_unstable(models[0].A)
    noise = baseline.error if baseline else scales.y_scale / 100
    size = _large_step(controller)
    # A predictor may be a poor plant, so its outputs are clipped far beyond the set-points.
    reach = EXTREME_MOVE * np.maximum(size, scales.y_scale)

    def rounded(values: Any) -> Array:
        return np.asarray(values, dtype).astype(float)

    def plant(x: Array, w: Array, e: Array) -> tuple[Array, Array]:
        nonlocal region
        if schedule:
            region = schedule.region(w[0, task.inputs + schedule.channel], region)
        w, model = controller.to_model("input", w), models[region or 0]
        clean = x @ model.C.T + w @ model.D.T
        driving = 0 * e if is_unstable else e
        measured = (clean + driving).clip(scales.y_centre - reach, scales.y_centre + reach)
        x, y = model.step(x, w, measured - clean)
        return x, controller.to_plant("output", y + (e - driving))

    centre, d_rest = np.split(controller.to_plant("input", scales.u_centre), [task.inputs])
    y_rest = controller.to_plant("output", scales.y_centre)
    inputs, count = [rounded(task.limit(centre.tolist(), centre.tolist()))], itertools.count()
    rows: list[tuple[Array, Array, Array]] = []
    narrow = {name: rounded(v) for name, v in _narrow_limits(controller).items() if tight_limits}
    make_loop = make_loop or partial(Loop, fixed_copy(agent))
    loop = make_loop(inputs[0], rounded(y_rest), d=rounded(d_rest) if len(d_rest) else None)

    def act(obs: Array) -> Array:
        k, (_, y_past, reference) = next(count), task.split(rounded(obs[0]))
        y = y_past[-1] if (k + 1) % _LOST_EVERY else y_past[-1] * np.nan
        d = rounded(task.disturbance(obs[0])[task.past - 1])
        given = (narrow if 2 * (k % steps) > steps else {}) | ({"disturbance": d} if len(d) else {})
        # A step's last sample decides the next input.
        for _ in range(scales.stride if k else 1):
            inputs.append(rounded(loop.step(y, reference[0], applied=inputs[-1], **given)))
            rows.append((y, reference[0], d))
        return inputs[-1][None]

    obs = at_rest(task, np.append(inputs[0], d_rest), y_rest[None])
    levels, x = (
        np.repeat(_SET_POINT_LEVELS, steps)[:, None],
        nominal_loop.initial_theta(controller, obs[0])[None],
    )
    e = noise * np.random.default_rng(0).standard_normal((len(levels), 1, 1, task.outputs))
    r = controller.to_plant("output", scales.y_centre + levels * size)
    if (ends := agent.set_point_range) and is_unstable:
        r = r.clip(*ends)
    d = d_rest + levels * scales.u_scale[task.inputs :]
    if schedule:
        d[:, schedule.channel] = _sweep(schedule, scales.u_scale[task.inputs :], len(d))
    closed_loop(act, plant, task, x, obs, e, r, d)
    return dict(zip("UYRD", map(np.array, (inputs, *zip(*rows, strict=True))), strict=True))


def _large_step(controller: MPC) -> Array:
    """Return, for each output, a set-point step that asks for a whole input range, with a cap."""
    task, scales = controller.task, controller.scaling
    if not task.error_weight.any():
        return scales.y_scale
    steps = task.split(nominal_loop.large_step_observations(controller))[2][:, 0] - scales.y_centre
    size = steps.diagonal()
    if (rates := controller.step_task.set_point_rate) is not None:
        size = np.maximum(size, np.where(np.isfinite(rates), _MIN_RAMP_STEPS * rates, 0.0))
    return np.minimum(size, EXTREME_MOVE * scales.y_scale)


def _is_unstable(A: Array) -> bool:
    """Whether a mode of x' = A x grows at least e-fold while a set-point is held."""
    return bool(np.abs(np.linalg.eigvals(A)).max() > 1 + 1 / nominal_loop.CONSTRAINED_STEPS)


def _sweep(schedule: Schedule[Any], d_scale: Array, steps: int) -> Array:
    """Return one period of a sine that takes the scheduling variable through all regions.

    Its phase is no round number, so no sample lies on an edge, where round-off would decide.
    """
    edges, centre = schedule.edges, (schedule.edges[0] + schedule.edges[-1]) / 2
    margin = schedule.hysteresis + CLEAR_MOVE * d_scale[schedule.channel]
    return centre + (edges[-1] - centre + margin) * np.sin(
        2 * np.pi * np.arange(steps) / steps + 0.1
    )


def in_each_region(controller: MPC) -> list[MPC]:
    """Return a clone for each region of the gain schedule, or the controller if it has none."""
    if not controller.schedule:
        return [controller]
    clones = [controller.clone() for _ in controller.schedule.predictors]
    for region, clone in enumerate(clones):
        clone.select_region(region)
    return clones


def fixed_copy(agent: PredictiveAgent) -> PredictiveAgent:
    """Return an agent with a clone of the controller, which has no history and does not adapt."""
    fixed = FixedAgent()
    fixed._restore(agent.controller.clone(), {})
    fixed._metadata = agent._metadata
    return fixed


def _narrow_limits(controller: MPC) -> dict[str, Array]:
    """Return output limits half a standard deviation from rest, on the sides that the task limits.

    The large weight of a soft limit that cannot be kept is the hardest case for single precision.
    """
    task, scales = controller.task, controller.scaling
    band = scales.y_centre + np.outer([-0.5, 0.5], scales.y_scale)
    low, high = controller.to_plant("output", band)
    return {
        "output_min": np.where(np.isfinite(task.output_min), low, -np.inf),
        "output_max": np.where(np.isfinite(task.output_max), high, np.inf),
    }
