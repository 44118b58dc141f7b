"""What `design` chose, each as (name, value, reason)."""

import math
from collections.abc import Callable

import numpy as np

from agents import PredictiveAgent
from agents.registry import name_of
from evaluation.commissioning.design.search import Choice
from evaluation.commissioning.design.specification import Specification

Facts = list[tuple[str, str, str]]


def explained(
    agent: PredictiveAgent, choice: Choice, others: list[Choice], spec: Specification
) -> Facts:
    task, duration, stride = agent.task, agent.channels.duration, agent.stride

    def rivals(label: Callable[[Choice], str]) -> str:
        """How the best choice with each other label fared."""
        told = {label(choice): ""}
        for other in others:
            ratio = f"{other.performance.error / choice.performance.error:.2f}"
            is_fit = other.rank()[:2] <= choice.rank()[:2] and other.performance.error < math.inf
            told.setdefault(
                label(other), f"{label(other)}: {ratio if is_fit else 'beyond the bounds'}"
            )
        listed = "; ".join(filter(None, told.values()))
        return listed and f" Simulated error relative to this, with {listed}."

    rate = f"every {stride} samples" if stride > 1 else "every sample"
    rate += f" ({duration(stride)})" if stride > 1 and agent.channels.sample_time else ""
    why_rate = (
        f"The plant's time scale is {duration(spec.time_scale)}: the time in which a step of the "
        "log's size moves an output by half its standard deviation there. The slowest rate that "
        "does as well is taken." + rivals(lambda c: f"a step of {duration(c.candidate.stride)}")
    )
    windows = f"{duration(task.past * stride)} back, {duration(task.future * stride)} ahead"
    why_windows = "Two time scales, but enough steps for a preview and few enough to solve fast."
    states = agent.chosen.get("states")
    method = f"MPC on a Kalman predictor with {states} states" if states else name_of(agent)
    why_method = "It follows from the kind of integral action."
    why_action = "A constant load leaves no steady error." + rivals(lambda c: c.candidate.name)
    tail = agent.controller.problem.tail
    terminal = f"yes, after {tail} more steps with limits" if tail else "yes"
    error, change = (
        ", ".join(f"{value:.3g}" for value in np.diag(weight))
        for weight in (task.error_weight, task.change_weight)
    )
    return [
        ("Control rate", rate, why_rate),
        ("Windows", windows, "They are yours." if spec.windows else why_windows),
        ("Method", method, "It goes on learning." if spec.adaptive else why_method),
        ("Integral action", choice.candidate.name, why_action),
        ("Terminal cost", terminal, "With it, a short horizon controls like an endless one."),
        ("Weights", f"error {error}; input change {change}", _why_weights(choice, spec)),
    ]


def _why_weights(choice: Choice, spec: Specification) -> str:
    found, aim = choice.performance, spec.bounds
    least = f"The least error for a {spec.response} response."
    why = least if spec.free_weight else "They are yours."
    if not math.isfinite(found.peak):
        return why
    return (
        f"{why} The sensitivity peak is {found.peak:.2g} (aim: {aim.peak:g} at most), and noise "
        f"moves the input by {found.jitter:.1%} of its size in the log (aim: {aim.jitter:.1%})."
    )
