"""A review's findings in plain sentences, each with its cure."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.channels import Channels
from agents.control.controller import Controller
from agents.control.terminal import input_span
from ddpc_gym import Task
from ddpc_gym.checks import Array
from evaluation.commissioning.survey import Survey

VERDICTS = ("go", "caution", "stop")
# Risks above these earn "caution" and "stop". docs/review.md shows how they turn out.
DOUBTFUL, _DANGEROUS = 0.15, 0.4
_LEAST_GAIN_MARGIN = 1.2
# Of a set-point step, and of an input's size in the data. Chatter also has to fill its range.
_LARGE_STEADY_ERROR, _CHATTER = 0.5, 3.0
# A plan has to outlast an inverse response about this many times to see that it pays.
_OUTLAST = 3
# A bump test of this many rise times pins a model down.
_TEST_LENGTH = 40


class Finding(NamedTuple):
    verdict: str
    reason: str


@dataclass(frozen=True)
class Case:
    """All that the reasons are drawn from. Times are in samples of the log.

    Attributes:
        nominal_fails: The loop goes wrong on the most probable model.
        self_defeating: It is unstable even on the controller's own predictor.
        steady_error: The worst after a set-point step, as a share of the step.
        chatter: The noise on each input, as a share of its size in the data.
        designed: `design` has tried the usual cures already.
    """

    controller: Controller
    survey: Survey
    channels: Channels
    rows: int
    risk: float
    nominal_fails: bool
    self_defeating: bool
    gain_margin: float
    steady_error: float
    chatter: Array
    designed: bool


def findings(case: Case) -> list[Finding]:
    """The worst first."""
    found = [*missing_effects(case.survey, case.controller.task, case.channels, case.rows)]
    if not any(finding.verdict == "stop" for finding in found):
        causes = [*_short_windows(case)]
        found += [*causes, *_risk(case, explained=bool(causes))]
        found += [] if case.risk > _DANGEROUS else _performance(case)
    return sorted(found, key=lambda finding: -VERDICTS.index(finding.verdict))


def missing_effects(survey: Survey, task: Task, channels: Channels, rows: int) -> Iterator[Finding]:
    detected = survey.effects.detected[:, : task.inputs]
    outputs = " or ".join(channels.outputs)
    for channel in np.flatnonzero(~detected.any(axis=0)):
        yield Finding(
            "caution" if detected.any() else "stop",
            f"{channels.inputs[channel]} has no detectable effect on {outputs}. Check that it is "
            f"the right column. If it is, {_recording(survey, task, channels, rows, [channel])}",
        )
    unmoved = ~detected.any(axis=1) & (np.diag(task.error_weight) > 0)
    for output in np.flatnonzero(unmoved) if detected.any() else ():
        yield Finding(
            "stop",
            f"No input has a detectable effect on {channels.outputs[output]}. Leave it out, or "
            + _recording(survey, task, channels, rows, range(task.inputs)),
        )


def _short_windows(case: Case) -> Iterator[Finding]:
    controller, effects, channels = case.controller, case.survey.effects, case.channels
    task, stride, step = controller.task, controller.coordinates.stride, case.survey.models.stride
    grave = "stop" if case.risk > _DANGEROUS else "caution"
    major = effects.major[:, : task.inputs]
    waits = np.where(major, effects.dead[:, : task.inputs] * step, np.inf).min(axis=0)
    channel = int(np.where(np.isfinite(waits), waits, -1).argmax())
    dead, horizon = float(np.nan_to_num(waits[channel], posinf=0.0)), task.future * stride
    memory = math.inf if controller.observer else task.past * stride
    enough = math.ceil((dead + case.survey.time_scale) / stride)
    is_blind = dead >= horizon and not controller.terminal
    if is_blind or (
        dead >= memory and (case.risk > DOUBTFUL or case.steady_error > _LARGE_STEADY_ERROR)
    ):
        window = (
            f"horizon of {channels.duration(horizon)}"
            if dead >= horizon
            else f"past window of {channels.duration(memory)}"
        )
        yield Finding(
            "stop" if dead >= horizon else grave,
            f"{channels.inputs[channel]} has a dead time of about {channels.duration(dead)}, "
            f"longer than the {window}, so the controller cannot see what it does. Set past and "
            f"future to {enough} or more, or let `ddpc-gym design` choose.",
        )
    elif case.risk > DOUBTFUL and not controller.terminal:
        inverse = effects.inverse_response(task.inputs) * step
        cure = "Set terminal=True or a longer future, or let `ddpc-gym design` choose."
        if horizon < _OUTLAST * inverse and effects.responses[0].std(axis=0).max() < 100:
            yield Finding(
                grave,
                f"The horizon of {channels.duration(horizon)} is too short for the plant's inverse "
                f"response, which goes the wrong way for {channels.duration(inverse)}. {cure}",
            )
        elif case.self_defeating:
            yield Finding(
                grave,
                f"The horizon of {channels.duration(horizon)} is too short: the loop is unstable "
                f"even on the controller's own predictor. {cure}",
            )


def _risk(case: Case, explained: bool) -> Iterator[Finding]:
    if case.risk <= DOUBTFUL:
        return
    task = case.controller.task
    reason = (
        f"The loop is unstable or oscillates against its limits on {case.risk:.0%} of the plants "
        "that the data allows."
    )
    advice = _recording(case.survey, task, case.channels, case.rows, range(task.inputs))
    if explained:
        reason += " Mend the windows first, and review it again."
    elif case.designed:
        reason += f" No setting that was tried does better. To narrow the doubt, {advice}"
    elif case.nominal_fails:
        reason += (
            " It does so on the most probable one too. Raise change_weight, try causal-spc with "
            f"terminal=True, or let `ddpc-gym design` choose. Failing that, {advice}"
        )
    else:
        reason += f" The data is too poor to tell. Raise change_weight, or {advice}"
    yield Finding("stop" if case.risk > _DANGEROUS else "caution", reason)


def _performance(case: Case) -> Iterator[Finding]:
    calmer = "Try --response calm." if case.designed else "Raise change_weight."
    if case.gain_margin < _LEAST_GAIN_MARGIN:
        yield Finding(
            "caution",
            f"A change of {case.gain_margin - 1:.0%} in the plant's gain would make the loop "
            f"unstable. {calmer}",
        )
    if case.steady_error > _LARGE_STEADY_ERROR:
        cure = (
            "The inputs seem to have little lasting effect: check that they can hold the outputs "
            "at a new level, and record a log with longer steps."
            if case.designed
            else "Set offset_free=True, lower the input's weights, or let `ddpc-gym design` choose."
        )
        yield Finding(
            "caution", f"{case.steady_error:.0%} of a set-point step is left as error. {cure}"
        )
    task, scale = case.controller.task, case.survey.models.coordinates.u_scale[: len(case.chatter)]
    if (
        case.chatter
        > np.maximum(_CHATTER, input_span(task, case.controller.coordinates) / (6 * scale))
    ).any():
        yield Finding(
            "caution",
            f"Noise alone moves {case.channels.inputs[case.chatter.argmax()]} "
            f"{case.chatter.max():.2g} times as much as it moved in the log. {calmer}",
        )


def _recording(
    survey: Survey, task: Task, channels: Channels, rows: int, inputs: Iterable[Any]
) -> str:
    """Which input, how large, how long. Twice the size halves the doubt."""
    sizes = np.minimum(
        2 * survey.models.coordinates.u_scale[: task.inputs], (task.input_max - task.input_min) / 2
    )
    steps = [f"{channels.inputs[i]} by +-{sizes[i]:.2g}" for i in inputs]
    moves = steps[0] if len(steps) == 1 else f"{' and '.join(steps)}, each at its own times,"
    # With no effect to go by, the plant may be slower than the log could show.
    rise = survey.time_scale if survey.effects.detected.any() else rows / 10
    shortest, longest = (channels.duration(max(round(k * rise), 1)) for k in (0.3, 3))
    length = channels.duration(max(_TEST_LENGTH * rise, 2 * rows))
    return (
        f"record a new log: step {moves} around the working level, or as far as is safe, holding "
        f"each level for a random {shortest.split()[0]} to {longest}, for at least {length}."
    )
