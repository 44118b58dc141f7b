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
from agents.identification.diagnostics.coverage import narrowed
from agents.models.uncertainty.varying_set import VaryingModelSet
from ddpc_gym import Task
from evaluation.commissioning.review.advice import Finding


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
    # An input is far beyond the log if it lies further from the logged range than that is wide.
    elif found.input_excess.max() > 1:
        channel = int(found.input_excess.argmax())
        name = channels.inputs[channel]
        used, logged = (
            f"{low:.3g} to {channels.amount(name, high)}"
            for low, high in (found.used[:, channel], found.logged[:, channel])
        )
        yield Finding(
            "go",
            f"The largest steps move {channels.name_without_unit(name)} from {used}, and the log "
            f"only from {logged}. If the actuator is stronger out there, they overshoot. {remedy}",
        )


def variation_remarks(loop: LoopAnalysis) -> Iterator[Finding]:
    """Remark on dynamics that follow a measured disturbance, and on how the loop meets that."""
    if name := scheduling_variable(loop):
        how = "is scheduled on it" if loop.is_scheduled else "is not scheduled on it"
        yield Finding(
            "go",
            f"The plant's dynamics follow {name}. The controller {how}, and the risk covers its "
            "whole range.",
        )


def scheduling_variable(loop: LoopAnalysis) -> str | None:
    """Return the name of the measured disturbance that changes the plant's dynamics, if any."""
    if not isinstance(loop.models, VaryingModelSet):
        return None
    return loop.channels.name_without_unit(loop.channels.disturbances[loop.models.lifting.channel])
