"""A design as one page, for a colleague to sign off."""

import base64
import math

import numpy as np
from matplotlib.figure import Figure

import ddpc_gym
from agents import PredictiveAgent
from agents.channels import Channels
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath, write_text
from evaluation.commissioning.design.explanation import Facts
from evaluation.commissioning.review import Review
from evaluation.logs.log import Log
from evaluation.report import design_figures as figures
from evaluation.report import style
from evaluation.report.bands import Response
from evaluation.report.page import filled

_MOST_REMARKS = 12


def write_page(
    path: FilePath, agent: PredictiveAgent, review: Review, log: Log, choices: Facts
) -> None:
    channels = agent.channels
    step = channels.sample_time or 1.0
    unit = (channels.time_unit or "the log's unit") if channels.sample_time else "samples"
    time_label = f"time ({unit})"

    def picture(response: Response, caption: str) -> tuple[str, str]:
        figure = figures.response(response, channels.outputs, channels.inputs, step, time_label)
        name, left = response.name, "" if response.u is None else _left(response, channels)
        return _png(figure), caption.format(name, _amount(response.size, name, channels)) + left

    with style.drawing():
        data = _png(figures.traces(_traces(log, step), time_label))
        steps = review.step_responses[: figures.MOST_SIGNALS]
        open_loop = [picture(r, "{} steps by {}.") for r in steps]
        closed_loop = [
            *(picture(r, "The set-point of {} steps by {}.") for r in review.set_point_responses),
            *(picture(r, "An unmeasured load adds {1} to {0}.") for r in review.load_responses),
        ]
    page = filled(
        "design.html",
        title=f"Controlling {', '.join(channels.outputs)} with {', '.join(channels.inputs)}",
        review=review,
        data=data,
        remarks=_remarks(log, channels),
        choices=[*choices, _limits(agent)],
        open_loop=open_loop,
        closed_loop=closed_loop,
        margins=_margins(review, channels),
        version=ddpc_gym.__version__,
    )
    write_text(path, page)


def _png(figure: Figure) -> str:
    return base64.b64encode(style.rendered(figure, "png")).decode()


def _traces(log: Log, step: float) -> list[figures.Trace]:
    values = np.vstack([np.hstack([run.y, run.u, run.d]) for run in log.experiments])
    times, starts = step * np.arange(len(values)), np.cumsum([0, *map(len, log.experiments)])
    traces = []
    for name, signal in zip([*log.outputs, *log.inputs, *log.disturbances], values.T, strict=True):
        faults = [(starts[f.experiment], f) for f in log.faults if f.channel == name]
        marked = [(times[at + f.start], times[at + f.stop - 1]) for at, f in faults]
        color = figures.OUTPUT if name in log.outputs else figures.INPUT
        traces.append(figures.Trace(name, times, signal, color, marked))
    return traces


def _remarks(log: Log, channels: Channels) -> list[str]:
    rows, parts = sum(map(len, log.experiments)), len(log.experiments)
    size = f"{rows:,} rows" + (f" in {parts:,} unbroken parts" if parts > 1 else "")
    pace = f"one every {channels.duration(1)}" if log.sampling else "taken to be evenly spaced"
    faults = [f"Left out: {fault}." for fault in log.faults[:_MOST_REMARKS]]
    if more := len(log.faults) - len(faults):
        faults.append(f"{more:,} more bad stretches were left out.")
    faults = faults or ["No bad stretch was found."]
    return [f"{size}, {pace}.", *log.notes[:_MOST_REMARKS], *faults]


def _limits(agent: PredictiveAgent) -> tuple[str, str, str]:
    task, channels = agent.task, agent.channels

    def ranges(names: list[str], lows: Array, highs: Array, kind: str = "") -> list[str]:
        limits = zip(names, lows, highs, strict=True)
        return [f"{n} from {a:g} to {b:g}{kind}" for n, a, b in limits if min(-a, b) < math.inf]

    rates = zip(channels.inputs, task.rate_max, strict=True)
    told = ranges(channels.inputs, task.input_min, task.input_max)
    told += [f"{name} by at most {rate:g} a sample" for name, rate in rates if rate < math.inf]
    told += ranges(channels.outputs, task.output_min, task.output_max, " (soft)")
    for *factors, bound in [] if task.joint_limits is None else task.joint_limits:
        terms = (f"{a:g} {name}" for a, name in zip(factors, channels.inputs, strict=True) if a)
        told.append(f"{' + '.join(terms)} at most {bound:g}")
    why = "They are yours." if told else "Set them before it runs a rig."
    return "Limits", "; ".join(told) or "none", why


def _margins(review: Review, channels: Channels) -> Facts:
    up = f"{review.gain_margin:.2g}" if math.isfinite(review.gain_margin) else "over 100"
    gain = f"{review.gain_margin_down:.2g} to {up} times"
    delay = channels.duration(review.delay_margin) if math.isfinite(review.delay_margin) else "any"
    sizes = zip(channels.inputs, review.input_noise, strict=True)
    noise = "; ".join(f"{name}: {_amount(size, name, channels)}" for name, size in sizes)
    return [
        ("Gain margin", gain, "The plant's gains may all change by such a factor."),
        ("Delay margin", delay, "The loop bears this much more dead time."),
        ("Input noise", noise, "The standard deviation that the log's noise causes."),
    ]


def _left(response: Response, channels: Channels) -> str:
    errors = zip(channels.outputs, response.final_error, strict=True)
    size = np.abs(response.y).max()
    told = (
        f"{_amount(e if abs(e) > size / 1e3 else 0.0, name, channels)} in {name}"
        for name, e in errors
    )
    return f" Error at the end: {', '.join(told)}."


def _amount(value: float, name: str, channels: Channels) -> str:
    return f"{value:.3g} {channels.units.get(name, '')}".strip()
