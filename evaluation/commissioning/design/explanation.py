"""The table that explains a designed controller to the user.

Each decision of `design` becomes a row of (name, value, reason): the static nonlinearities, control
rate, windows, method, integral action, terminal cost, weights, spare inputs, set-point ramp and
output limits. The rows are `Design.choices`, which the printed summary and the HTML page show.
Nothing is decided here.
"""

import math
from collections.abc import Callable

import numpy as np

from agents import PredictiveAgent
from agents.analysis.requirements import tracked_outputs
from agents.channels import Channels
from agents.methods.registry import name_of
from agents.models.hammerstein_wiener import StaticNonlinearity
from agents.tuning.mpc import Choice
from agents.tuning.specification import Specification

# Each row of a table is (name, value, reason).
Facts = list[tuple[str, str, str]]


def explain_choices(
    agent: PredictiveAgent, choice: Choice, others: list[Choice], spec: Specification
) -> Facts:
    """Return the rows that explain `agent`, which was built from the tuner's best `choice`.

    The `others` are the choices that lost. Their errors are quoted relative to the winner's.
    """
    task, duration, stride = agent.task, agent.channels.duration, agent.stride

    def rivals(label: Callable[[Choice], str]) -> str:
        """Return a sentence on the relative error of the best choice with each other label."""
        texts = {label(choice): ""}
        for other in others:
            ratio = f"{other.performance.error / choice.performance.error:.2f}"
            is_fit = other.rank()[:2] <= choice.rank()[:2] and other.performance.error < math.inf
            texts.setdefault(
                label(other), f"{label(other)}: {ratio if is_fit else 'beyond the bounds'}"
            )
        listed = "; ".join(filter(None, texts.values()))
        return listed and f" Simulated error relative to this, with {listed}."

    rate = f"every {stride} samples" if stride > 1 else "every sample"
    rate += f" ({duration(stride)})" if stride > 1 and agent.channels.sample_time else ""
    why_rate = "The slowest rate that does as well is taken."
    why_rate += rivals(lambda c: f"a step of {duration(c.candidate.stride)}")
    windows = f"{duration(task.past * stride)} back, {duration(task.future * stride)} ahead"
    why_windows = "Enough steps for the dead time and a preview, and few enough to solve fast."
    states = agent.chosen.get("states")
    method = f"MPC on a Kalman predictor with {states} states" if states else name_of(agent)
    why_method = "Its estimate of the load gives the integral action."
    why_action = "A constant load leaves no steady error." + rivals(lambda c: c.candidate.name)
    if not choice.candidate.can_hunt and spec.bounds.hunting > 1:
        why_action += " It is preferred, since the other can hunt on a sticking or slow actuator."
    tail = agent.controller.qp.tail
    terminal = f"yes, after {tail} more steps with limits" if tail else "yes"
    error, change = (
        ", ".join(f"{value:.3g}" for value in np.diag(weight))
        for weight in (task.error_weight, task.change_weight)
    )
    limits = (
        "Output limits",
        f"soft, with a weight of {task.output_limit_weight:,g}",
        "The most with which the loop at a limit stays robust, unless you set output_limit_weight.",
    )
    return [
        *_curves(agent),
        ("Control rate", rate, why_rate),
        ("Windows", windows, "They are yours." if spec.windows else why_windows),
        ("Method", method, "It goes on learning." if spec.adaptive else why_method),
        ("Integral action", choice.candidate.name, why_action),
        ("Terminal cost", terminal, "With it, a short horizon controls like an endless one."),
        (
            "Weights",
            f"error {error}; input change {change}",
            _why_weights(choice, spec, agent.channels),
        ),
        *_spare_inputs(agent),
        *_ramp(agent),
        *[limits] * bool(task.banded.any()),
    ]


def nonlinearities_by_name(agent: PredictiveAgent) -> dict[str, StaticNonlinearity]:
    """Return the agent's static nonlinearities by channel name, those of the inputs first."""
    channels, curves = agent.channels, agent.curves
    sides = ((channels.inputs, curves.inputs), (channels.outputs, curves.outputs))
    return {names[c]: curve for names, side in sides for c, curve in sorted(side.items())}


def _curves(agent: PredictiveAgent) -> Facts:
    texts = [
        f"on {name}, whose slope varies {curve.slopes.max() / curve.slopes.min():.2g} times"
        for name, curve in nonlinearities_by_name(agent).items()
    ]
    why = (
        "With them, the plant is linear enough to predict held-out parts of the log better. The "
        "controller undoes them; limits and set-points stay in your units."
    )
    return [("Curves", "; ".join(texts), why)] if texts else []


def _spare_inputs(agent: PredictiveAgent) -> Facts:
    task, channels = agent.task, agent.channels
    has_spare = 0 < len(tracked_outputs(task)) < task.inputs
    if not (has_spare and task.input_weight.any()) or task.input_level is None:
        return []
    levels = ", ".join(
        f"{channels.name_without_unit(name)} {channels.amount(name, level)}"
        for name, level in zip(channels.inputs, task.input_level, strict=True)
    )
    why = "Of all inputs that hold the set-points, the loop takes those nearest to these levels."
    return [("Resting levels", f"{levels} (input_level sets them)", why)]


def _ramp(agent: PredictiveAgent) -> Facts:
    if (rates := agent.task.set_point_rate) is None:
        return []
    channels = agent.channels
    text = ", ".join(
        f"{channels.name_without_unit(name)} by {channels.amount(name, rate)}"
        for name, rate in zip(channels.outputs, rates, strict=True)
        if math.isfinite(rate)
    )
    why = (
        "Unless you set set_point_rate, this is half the top speed in the log. A faster step would "
        "take the plant where its model is a guess."
    )
    return [("Set-point ramp", f"{text} per sample at most", why)]


def _why_weights(choice: Choice, spec: Specification, channels: Channels) -> str:
    """Return the reason for the weights, with the sensitivity peak and the aim for the noise."""
    found, aim = choice.performance, spec.bounds
    optimal = f"The least error for a {spec.response} response."
    why = optimal if spec.free_weight else "They are yours."
    if spec.task.banded.any() and not spec.task.error_weight.any():
        why = "Unless you set change_weight, moves cost what keeps the loop robust at a limit."
    if not math.isfinite(found.peak):
        return why
    given = spec.needs.input_noise_max
    bounds = zip(channels.inputs, np.where(given < np.inf, given, spec.input_noise[1]), strict=True)
    noise_bounds = ", ".join(
        f"{channels.amount(name, bound, 2)} on {name}" for name, bound in bounds
    )
    return (
        f"{why} The sensitivity peak is {found.peak:.2g} (aim: {aim.peak:g} at most). The aim for "
        f"the input noise is at most {noise_bounds}."
    )
