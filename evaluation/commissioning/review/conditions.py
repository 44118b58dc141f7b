"""The conditions under which a verdict holds, and the findings on what lies beyond them.

A verdict is for the set-points and measured disturbances that the log visited. Even between those
set-points, a large step can move the plant faster than the log ever did, where the models are a
guess. An unstable plant may not come back from a wrong guess, so its range of set-points is then
narrowed until the largest step keeps to the log's speed. For a stable plant it is a remark.
"""

from collections.abc import Iterator

import numpy as np

from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.pid_loop import PidController
from agents.analysis.requirements import Requirements
from agents.channels import Range
from agents.control.hammerstein_wiener import curves_of
from agents.identification.diagnostics.coverage import narrowed
from agents.models.uncertainty.varying_set import VaryingModelSet
from agents.significance import CLEAR_MOVE
from ddpc_gym import Task
from evaluation.commissioning.review.advice import Finding

# An input is far beyond the log if it leaves the logged range by more than this fraction of that.
# An actuator's slope can change notably over a quarter of its range.
_FAR_BEYOND = 0.25


def outruns_log(loop: LoopAnalysis) -> bool:
    """Whether a predictive loop's largest steps move an output faster than it moved in the log."""
    found = loop.extrapolation
    return bool(found and found.speed_ratio > 1 and not isinstance(loop.controller, PidController))


def supported_range(loop: LoopAnalysis) -> Range:
    """Return the set-points for which the verdict holds."""
    if loop.extrapolation and outruns_log(loop) and loop.models.is_unstable:
        return narrowed(loop.range, 1 / loop.extrapolation.speed_ratio)
    return loop.range


def scope(loop: LoopAnalysis, task: Task) -> str:
    """Return the conditions in words, with the outputs that have a set-point in the user's task."""
    spans = loop.channels.spans(supported_range(loop), task)
    if loop.disturbance_range:
        spans += loop.channels.disturbance_spans(loop.disturbance_range)
    return ", ".join(spans)


def large_step_findings(loop: LoopAnalysis, needs: Requirements) -> Iterator[Finding]:
    """Report steps that outrun the log, if the plant is unstable or an input goes far beyond it."""
    if not (outruns_log(loop) and (found := loop.extrapolation)):
        return
    channels, supported = loop.channels, supported_range(loop)
    rates = ",".join(f"{rate:.2g}" for rate in found.set_point_rate)
    remedy = f"A set_point_rate of {rates} would keep the steps to the log's speed."
    if supported != loop.range:
        is_below = np.isfinite(needs.set_point_min) & (needs.set_point_min < supported.low)
        is_above = np.isfinite(needs.set_point_max) & (needs.set_point_max > supported.high)
        logged = ", ".join(channels.spans(loop.range, loop.controller.task))
        yield Finding(
            "caution" if (is_below | is_above)[loop.tracked].any() else "go",
            f"The log covers {logged}, but a step across that moves the plant "
            f"{found.speed_ratio - 1:.0%} faster than the log did. The plant is unstable, so the "
            f"verdict holds for a narrower range. {remedy}",
        )
    elif found.input_excess.max() > _FAR_BEYOND:
        channel = int(found.input_excess.argmax())
        name = channels.inputs[channel]
        used, logged = (
            f"{low:.3g} to {channels.amount(name, high)}"
            for low, high in (found.used[:, channel], found.logged[:, channel])
        )
        yield Finding(
            "go",
            f"The largest steps move {channels.name_without_unit(name)} from {used}, and the log "
            f"only from {logged}. The verdict takes the plant to be linear out there. A "
            "stronger actuator would overshoot, and a peak in its curve could trap the loop. "
            f"{remedy}",
        )


def reach_remarks(loop: LoopAnalysis, needs: Requirements) -> Iterator[Finding]:
    """Remark on set-points of several outputs that the inputs' limits do not allow together.

    The set-points are those that the user needs, or else the range. The steady-state inputs are
    linear in them, so their extremes over that box follow from the nominal gains.
    """
    task, tracked, scaling = loop.controller.step_task, loop.tracked, loop.models.scaling
    if not 1 < len(tracked) == task.inputs:
        return
    box = np.where(np.isfinite(needs[:2]), needs[:2], supported_range(loop))
    box = (curves_of(loop.controller).outputs.forward(box) - scaling.y_centre) / scaling.y_scale
    whole, excess = loop.models, np.zeros(task.inputs)
    for models in (
        map(whole.within, whole.regions) if isinstance(whole, VaryingModelSet) else [whole]
    ):
        w, y = (rest[0] for rest in models[:1].equilibria(0 * scaling.u_scale, task.inputs))
        gains = models.set_point_steps(task.inputs, tracked)[0]
        middle = w[: task.inputs] + (box.mean(axis=0) - y)[tracked] @ gains
        reach = np.ptp(box, axis=0)[tracked] / 2 @ np.abs(gains)
        low, high = (
            (limit - scaling.u_centre[: task.inputs]) / scaling.u_scale[: task.inputs]
            for limit in (task.input_min, task.input_max)
        )
        excess = np.max([excess, low - middle + reach, middle + reach - high], axis=0)
    if short := [loop.channels.inputs[i] for i in np.flatnonzero(excess > CLEAR_MOVE)]:
        yield Finding(
            "go",
            "Not every combination of the set-points can be held within the limits of "
            f"{' and '.join(short)}. The loop then shares the error among the outputs.",
        )


def variation_remarks(loop: LoopAnalysis) -> Iterator[Finding]:
    """Remark on dynamics that follow a measured disturbance, and on how the loop meets that."""
    if not isinstance(models := loop.models, VaryingModelSet):
        return
    how = "is scheduled on it" if loop.is_scheduled else "is not scheduled on it"
    remark = (
        f"The plant's dynamics follow {scheduling_variable(loop)}. The controller {how}, and the "
        "risk covers its whole range."
    )
    if not loop.is_scheduled:
        name = loop.channels.disturbances[models.lifting.channel]
        level = loop.channels.amount(name, models.region.level)
        remark += f" Its margins and overshoots hold only near {level}."
    yield Finding("go", remark)


def scheduling_variable(loop: LoopAnalysis) -> str | None:
    """Return the name of the measured disturbance that changes the plant's dynamics, if any."""
    if not isinstance(loop.models, VaryingModelSet):
        return None
    return loop.channels.name_without_unit(loop.channels.disturbances[loop.models.lifting.channel])
