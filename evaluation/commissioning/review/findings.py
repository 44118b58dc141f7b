"""The rules that turn a closed-loop analysis into a review's findings, each with its remedy.

The rules are heuristic thresholds on the figures of a `LoopAnalysis`. Its risk is the fraction of
the models drawn for the log on which the loop is unstable, oscillates or misses its output limits.

    stop      risk > 40%; a dead time exceeds the horizon, and no terminal cost makes up for it
    caution   risk > 15%; gain margin < 1.2; a large steady-state error; too much input noise

A horizon or a past window that is too short is named as the cause of a risk, with that risk's
verdict. The findings on the log itself come from `log_findings`, and those on the verdict's range
from `conditions`.
"""

import math
from collections.abc import Iterator

import numpy as np

from agents.analysis import nominal_loop
from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.pid_loop import PidController
from agents.analysis.requirements import ACTUATOR_ERROR, CHATTER_RATIO, Requirements
from agents.control.terminal import input_span
from agents.significance import NOTABLE
from evaluation.commissioning.review.advice import VERDICTS, Finding, step_test_advice
from evaluation.commissioning.review.conditions import (
    large_step_findings,
    reach_remarks,
    scheduling_variable,
    variation_remarks,
)
from evaluation.commissioning.review.log_findings import coverage_findings, identifiability_findings

# A risk above `_CAUTION_RISK` gives "caution", and one above `_STOP_RISK` "stop". docs/review.md
# shows how loops with such risks fare on the true plant.
_CAUTION_RISK, _STOP_RISK = 0.15, 0.4
# A steady-state error above this fraction of the set-point step gives "caution".
LARGE_STEADY_ERROR = 0.5
# The horizon must be about this many times as long as an inverse response, for the optimiser to see
# that a move pays.
_INVERSE_RESPONSE_FACTOR = 3


def findings(loop: LoopAnalysis, needs: Requirements, designed: bool) -> list[Finding]:
    """Return all findings on the loop and on its log, the most severe first.

    Args:
        loop: The closed-loop analysis.
        needs: The set-points and the bound on the input noise that the user asks for.
        designed: Whether `design` tuned the controller, which changes the remedies on offer.
    """
    found = identifiability_findings(loop)
    if not any(finding.verdict == "stop" for finding in found):
        causes = [*_short_windows(loop)]
        found += [*causes, *_risk(loop, designed, explained=bool(causes))]
        if loop.is_stable and loop.risk <= _STOP_RISK:
            found += [*_performance(loop, needs, designed), *coverage_findings(loop, needs)]
            found += [*large_step_findings(loop, needs), *reach_remarks(loop, needs)]
        found += [*variation_remarks(loop), *_remarks(loop)]
    return sorted(found, key=lambda finding: -VERDICTS.index(finding.verdict))


def _short_windows(loop: LoopAnalysis) -> Iterator[Finding]:
    """Report a horizon or past window that is too short for the plant or for nominal stability."""
    controller, plant, duration = loop.controller, loop.open_loop, loop.channels.duration
    if isinstance(controller, PidController):
        return
    task, stride = controller.task, controller.scaling.stride
    # An input's dead time is the shortest to any output on which it has a major effect.
    dead_times = np.where(plant.major, plant.dead_times, np.inf)[:, : task.inputs].min(axis=0)
    channel = int(np.where(np.isfinite(dead_times), dead_times, -1).argmax())
    dead, horizon = float(np.nan_to_num(dead_times[channel], posinf=0.0)), task.future * stride
    memory = math.inf if controller.observer else task.past * stride
    suffers = loop.risk > _CAUTION_RISK or loop.steady_error > LARGE_STEADY_ERROR
    if (dead >= horizon and not controller.terminal) or (dead >= memory and suffers):
        window, length = ("horizon", horizon) if dead >= horizon else ("past window", memory)
        yield Finding(
            "stop" if dead >= horizon else _verdict_for_risk(loop),
            f"{loop.channels.inputs[channel]} has a dead time of about {duration(dead)}, longer "
            f"than the {window} of {duration(length)}, so the controller cannot see what it does. "
            f"Set past and future to {math.ceil((dead + plant.time_scale) / stride)} or more, or "
            "let `ddpc-gym design` choose.",
        )
    elif loop.risk > _CAUTION_RISK and not controller.terminal:
        inverse = plant.inverse_response(task.inputs)
        # A response that grows without bound changes its sign for other reasons.
        if horizon < _INVERSE_RESPONSE_FACTOR * inverse and plant.y[0].std(axis=0).max() < 100:
            cause = " for the plant's inverse response, which goes the wrong way for "
            cause += duration(inverse)
        elif loop.nominal_fails and not nominal_loop.is_nominally_stable(controller):
            cause = ": the loop is unstable even on the controller's own predictor"
        else:
            return
        yield Finding(
            _verdict_for_risk(loop),
            f"The horizon of {duration(horizon)} is too short{cause}. Set terminal=True or a "
            "longer future, or let `ddpc-gym design` choose.",
        )


def _risk(loop: LoopAnalysis, designed: bool, explained: bool) -> Iterator[Finding]:
    """Report a high risk with its likeliest remedy. `explained` blames it on short windows."""
    if loop.risk <= _CAUTION_RISK:
        return
    if 2 * loop.band_risk > loop.risk:
        remedy = (
            "Lower output_limit_weight, raise change_weight or widen the limits."
            if loop.controller.terminal
            else "Set terminal=True, or let `ddpc-gym design` choose."
        )
        reason = "From outside its output limits, the loop does not get within them and stay there"
        yield Finding(
            _verdict_for_risk(loop),
            f"{reason} on {loop.risk:.0%} of the plants that the data allows. {remedy}",
        )
        return
    if explained:
        remedy = "Mend the windows first, and review it again."
    elif len(loop.tracked) < loop.controller.task.outputs and not loop.models.settles:
        remedy = (
            "The plant does not settle by itself, so an output without a weight may drift off: "
            f"give each such one a small error_weight. Failing that, {step_test_advice(loop)}"
        )
    elif not loop.is_scheduled and (name := scheduling_variable(loop)):
        remedy = (
            f"One fixed controller does not suit all levels of {name}. `ddpc-gym design` schedules "
            "on it, unless it is asked for an adaptive controller."
        )
    elif loop.models.misfit.notable and not loop.nominal_fails:
        remedy = "The plant's gain varies too much for this loop. " + (
            "Try --response calm, or record and run it over a narrower range."
            if designed
            else "Raise change_weight, or let `ddpc-gym design` look for a curve."
        )
    elif designed:
        remedy = "No setting that was tried does better. To reduce the uncertainty, "
        remedy += step_test_advice(loop)
    elif loop.nominal_fails:
        remedy = (
            "It does so on the most probable one too. Raise change_weight, try causal-spc with "
            "terminal=True, or let `ddpc-gym design` choose. Failing that, "
            + step_test_advice(loop)
        )
    else:
        remedy = f"The data is too poor to tell. Raise change_weight, or {step_test_advice(loop)}"
    yield Finding(
        _verdict_for_risk(loop),
        f"The loop is unstable or oscillates against its limits on {loop.risk:.0%} of the plants "
        f"that the data allows. {remedy}",
    )


def _verdict_for_risk(loop: LoopAnalysis) -> str:
    return "stop" if loop.risk > _STOP_RISK else "caution"


def _performance(loop: LoopAnalysis, needs: Requirements, designed: bool) -> Iterator[Finding]:
    """Report a small gain margin, a large steady-state error, and excessive input noise."""
    calmer = "Try --response calm." if designed else "Raise change_weight."
    down, up = loop.gain_margins  # both must cover the gain error of an ordinary actuator
    if (margin := min(up, 1 / down if down else math.inf)) < ACTUATOR_ERROR:
        reason = f"A change of {margin - 1:.0%} in the plant's gain would make the loop unstable."
        yield Finding("caution", f"{reason} {calmer}")
    if loop.steady_error > LARGE_STEADY_ERROR:
        remedy = (
            "The inputs seem to have little lasting effect: check that they can hold the outputs "
            "at a new level, and record a log with longer steps."
            if designed
            else "Set offset_free=True, lower the input's weights, or let `ddpc-gym design` choose."
        )
        yield Finding(
            "caution", f"{loop.steady_error:.0%} of a set-point step is left as error. {remedy}"
        )
    # The tuner meets the user's bound only roughly, so a slight excess is not reported.
    noisiest = loop.input_noise_range[1]
    for channel in np.flatnonzero(noisiest > (1 + NOTABLE) * needs.input_noise_max):
        name, amount = loop.channels.inputs[channel], loop.channels.amount
        remedy = (
            "Ask for less still, or use a finer sensor."
            if loop.hunts[channel]
            else "No robust loop was calmer: raise input_noise_max, or quieten the sensor."
        )
        yield Finding(
            "caution",
            f"Noise moves {name} by {amount(name, noisiest[channel])}, and not by the "
            f"{amount(name, needs.input_noise_max[channel])} at most that you asked for. {remedy}",
        )
    # An input chatters if its noise dwarfs its logged movement and, at +-3 sigma, fills its range.
    filling = input_span(loop.controller.task, loop.controller.scaling) / 6
    if (loop.input_noise > np.maximum(CHATTER_RATIO * loop.u_scale, filling)).any():
        chatter = loop.input_noise / loop.u_scale
        yield Finding(
            "caution",
            f"Noise alone moves {loop.channels.inputs[chatter.argmax()]} {chatter.max():.2g} times "
            f"as much as it moved in the log. {calmer}",
        )


def _remarks(loop: LoopAnalysis) -> Iterator[Finding]:
    """Remark on more set-points than inputs, on a coarse sensor, and on a varying plant gain."""
    channels, inputs, gains = loop.channels, loop.controller.task.inputs, loop.models.misfit.gains
    if len(loop.tracked) > inputs:
        yield Finding(
            "go",
            f"{inputs} input{'s' * (inputs > 1)} cannot hold {len(loop.tracked)} outputs at "
            "set-points of their own, so the loop shares the error among them. Set error_weight to "
            "0 for those that are only measured.",
        )
    if loop.hunts.any():
        each = zip(channels.outputs, loop.sensor.step, strict=True)
        steps = [f"{name} in steps of {channels.amount(name, step)}" for name, step in each if step]
        yield Finding(
            "go",
            f"The log has {' and '.join(steps)}. With a set-point between two readings, the loop "
            "hunts from one to the other. The input noise takes that into account.",
        )
    for output in loop.models.misfit.notable:
        low, high = min(gains[:, output].min(), 1), max(gains[:, output].max(), 1)
        yield Finding(
            "go",
            f"The plant is not quite linear: in parts of the log, the gain to "
            f"{channels.outputs[output]} is {low:.2g} to {high:.2g} times the model's. The risk "
            "takes that into account.",
        )
