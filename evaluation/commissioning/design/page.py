"""The HTML report of a design, for a colleague to check and sign off.

`Design.write_page` calls this module, which gathers the text and the plots for the template
`design.html`. The page shows the verdict, the log, the model against the measurements, the design
choices, open-loop and closed-loop step responses, the margins and the PID alternative. Plots are
embedded as PNG images, so the page needs no network.
"""

import base64
import math
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import ddpc_gym
from agents import PredictiveAgent
from agents.analysis.responses import Response
from agents.channels import Channels
from agents.identification.validation import simulate_log
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym.checks import Array
from ddpc_gym.forks import run_in_parallel
from ddpc_gym.storage import FilePath, write_text
from evaluation.commissioning.design.explanation import Facts, nonlinearities_by_name
from evaluation.commissioning.design.pid_design import PidDesign, closed_loop_responses
from evaluation.commissioning.design.pid_text import comparison
from evaluation.commissioning.design.supplements import Supplements
from evaluation.commissioning.logs.log import Log
from evaluation.commissioning.review import Review
from evaluation.report import design_figures as figures
from evaluation.report import style
from evaluation.report.html import render_page
from evaluation.text import MAX_LISTED

_ENDS = ("at least", "at most")
Picture = tuple[str, str]  # a PNG in Base64, and its caption


def write_page(
    path: FilePath,
    agent: PredictiveAgent,
    review: Review,
    log: Log,
    choices: Facts,
    basis: Supplements | None,
) -> None:
    """Write the report to `path`. The simulation, process models and PID need the `basis`."""
    channels, models = agent.channels, basis.spec.models if basis else None
    step = channels.sample_time or 1.0
    unit = (channels.time_unit or "the log's unit") if channels.sample_time else "samples"
    time_label = f"time ({unit})"

    def picture(channel: int, response: Response) -> Picture:
        figure = figures.response(response, channels.outputs, channels.inputs, step, time_label)
        caption = f"{response.name} steps by {channels.amount(response.name, response.size)}."
        return _png(figure), caption + _rise(review, channel, channels)

    with style.drawing():
        data = _png(figures.traces(_traces(log, step), time_label))
        model = [*_simulation(agent, log, models, step, time_label), *_curves(agent)]
        steps = enumerate(review.step_responses[:MAX_LISTED])
        open_loop = [picture(*each) for each in steps]
        closed_loop = _closed_loop(
            review, basis.pid if basis else PidDesign(), channels, time_label
        )
    page = render_page(
        "design.html",
        title=f"Controlling {', '.join(channels.outputs)} with {', '.join(channels.inputs)}",
        review=review,
        data=data,
        remarks=_remarks(log, channels),
        choices=[*choices, _limits(agent)],
        model=model,
        paths=basis.path_facts if basis else [],
        pid=basis.pid_facts if basis else [],
        code=basis.pid_code if basis else {},
        comparison=comparison(basis.pid) if basis else "",
        open_loop=open_loop,
        closed_loop=closed_loop,
        margins=_margins(review, channels),
        version=ddpc_gym.__version__,
    )
    write_text(path, page)


def _png(figure: Figure) -> str:
    return base64.b64encode(style.render_figure(figure, "png")).decode()


def _closed_loop(
    review: Review, pid: PidDesign, channels: Channels, time_label: str
) -> list[Picture]:
    """Plot the step responses of the predictive loop beside the PI's or PID's, where stable."""
    reviews = {"Predictive": review}
    if pid.rival:
        reviews[pid.rival.upper()] = pid.offers[pid.rival].review
    reviews = {name: each for name, each in reviews.items() if each.set_point_responses}
    step = channels.sample_time or 1.0

    def picture(*responses: Response) -> Picture:
        shown, first = dict(zip(reviews, responses, strict=True)), responses[0]
        figure = figures.side_by_side(shown, channels.outputs, channels.inputs, step, time_label)
        size, end = channels.amount(first.name, first.size), min(r.end for r in responses)
        caption = f"An unmeasured load adds {size} to {first.name}."
        if first.name in channels.outputs:
            caption = f"The set-point of {first.name} steps by {size}."
        texts = (f" {name}: {_errors(r, end, channels)}" for name, r in shown.items())
        return _png(figure), caption + "".join(texts)

    steps = zip(*map(closed_loop_responses, reviews.values()), strict=True)
    return run_in_parallel([partial(picture, *responses) for responses in steps])


def _simulation(
    agent: PredictiveAgent, log: Log, models: ModelSet | None, step: float, time_label: str
) -> list[Picture]:
    """Plot the nominal model's simulation of the log over the measured outputs."""
    if models is None:
        return []
    channels, curves, runs = agent.channels, agent.curves, log.without_faults()
    run = simulate_log(models, [*map(curves.trajectory, runs)])
    measured, model = map(curves.outputs.inverse, (run.measured, run.simulated))
    caption = "The model, driven by the log's inputs alone, over the measurements"
    caption += " of the longest unbroken part." if len(runs) > 1 else "."
    if run.restarts:
        every = channels.duration(run.restarts)
        caption += f" It does not settle, so it restarts from them every {every}."
    figure = figures.simulation(channels.outputs, step * run.samples, measured, model, time_label)
    return [(_png(figure), f"{caption} Loads and drift are not simulated.")]


def _curves(agent: PredictiveAgent) -> list[Picture]:
    caption = "The curve on {}, as far as the log shows it. Dashed: a straight line."
    return [
        (_png(figures.curve(name, curve.knots, curve.values)), caption.format(name))
        for name, curve in nonlinearities_by_name(agent).items()
    ][:MAX_LISTED]


def _rise(review: Review, channel: int, channels: Channels) -> str:
    """Return a sentence with each output's rise time after a step of `channel`."""
    texts = [
        f"{channels.duration(times[channel])} for {name}"
        for name, times in zip(channels.outputs, review.rise_times, strict=False)
        if math.isfinite(times[channel])
    ]
    if not texts:
        return " No output settles at a new level, so there is no rise time."
    return f" Rise time, from 10% to 90%: {', '.join(texts)}."


def _traces(log: Log, step: float) -> list[figures.Trace]:
    """Return each logged signal with its experiments end to end, and its sensor faults marked."""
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
    """Return sentences on the log's size and sampling, its notes and its sensor faults."""
    rows, parts = sum(map(len, log.experiments)), len(log.experiments)
    size = f"{rows:,} rows" + (f" in {parts:,} unbroken parts" if parts > 1 else "")
    pace = f"one every {channels.duration(1)}" if log.sampling else "taken to be evenly spaced"
    faults = [f"Left out: {fault}." for fault in log.faults[:MAX_LISTED]]
    if more := len(log.faults) - len(faults):
        faults.append(f"{more:,} more bad stretches were left out.")
    faults = faults or ["No bad stretch was found."]
    return [f"{size}, {pace}.", *log.notes[:MAX_LISTED], *faults]


def _limits(agent: PredictiveAgent) -> tuple[str, str, str]:
    """Return the table row that lists the input, rate, output and joint limits."""
    task, channels = agent.task, agent.channels

    def ranges(names: list[str], lows: Array, highs: Array, kind: str = "") -> list[str]:
        return [
            f"{name} {' and '.join(ends)}{kind}"
            for name, *pair in zip(names, lows, highs, strict=True)
            if (
                ends := [f"{w} {v:g}" for w, v in zip(_ENDS, pair, strict=True) if math.isfinite(v)]
            )
        ]

    rates = zip(channels.inputs, task.rate_max, strict=True)
    texts = ranges(channels.inputs, task.input_min, task.input_max)
    texts += [f"{name} by at most {rate:g} a sample" for name, rate in rates if rate < math.inf]
    texts += ranges(channels.outputs, task.output_min, task.output_max, " (soft)")
    for *factors, bound in [] if task.joint_limits is None else task.joint_limits:
        terms = (f"{a:g} {name}" for a, name in zip(factors, channels.inputs, strict=True) if a)
        texts.append(f"{' + '.join(terms)} at most {bound:g}")
    why = "They are yours." if texts else "Set them before it runs a rig."
    return "Limits", "; ".join(texts) or "none", why


def _margins(review: Review, channels: Channels) -> Facts:
    gain, delay = review.stated_gain_margin, review.stated_delay_margin(channels)
    noise = "; ".join(review.stated_noise(channels))
    return [
        ("Gain margin", gain, "The plant's gains may all change by such a factor."),
        ("Delay margin", delay, "The loop bears this much more dead time."),
        ("Input noise", noise, "The standard deviation that the sensors' noise and steps cause."),
    ]


def _errors(response: Response, end: float, channels: Channels) -> str:
    """Describe a response's mean absolute error until the time `end`, and its last error."""
    errors, negligible = response.errors_until(end), np.abs(response.y).max() / 1e3
    mean, last = (
        ", ".join(
            f"{channels.amount(name, e if abs(e) > negligible else 0.0)} in {name}"
            for name, e in zip(channels.outputs, each, strict=True)
        )
        for each in (np.abs(errors).mean(axis=0), errors[-1])
    )
    return f"mean error {mean}; at the end, {last}."
