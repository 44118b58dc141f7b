"""From a log to a controller, with nothing to set."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents import PredictiveAgent
from agents.control.solvers import SOLVERS
from agents.linalg import one_thread
from agents.registry import DATA_DRIVEN
from ddpc_gym import Task, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, plain
from ddpc_gym.task import LIMITS_AND_WEIGHTS
from evaluation.commissioning.reasons import DOUBTFUL, VERDICTS
from evaluation.commissioning.recipes import Brief
from evaluation.commissioning.review import Review, checked_experiments, reviewed
from evaluation.commissioning.search import RESPONSES, Choice, ranked_choices
from evaluation.commissioning.sources import READING_OPTIONS, as_log, channels_of, default_weights
from evaluation.commissioning.survey import survey
from evaluation.logs.log import Columns, Log
from evaluation.ranking.tables import printable

# So many choices are reviewed, limits included, in search of a "go".
_FINALISTS = 3
_SETTINGS = (
    "response",
    "adaptive",
    "past",
    "future",
    "solver",
    "progress",
    *READING_OPTIONS,
    *LIMITS_AND_WEIGHTS,
)


@dataclass(frozen=True)
class Design:
    """A designed controller and its review. Printing it explains both.

    Attributes:
        agent: For `agents.Loop`, or `save`. It is there after a "stop" too: look at the review.
        choices: What was chosen, each with its value and the reason.
    """

    agent: PredictiveAgent
    review: Review
    log: Log = field(repr=False)
    choices: list[tuple[str, str, str]] = field(repr=False)

    def figures(self) -> dict[str, Any]:
        """What `ddpc-gym design --json` prints."""
        agent, log = self.agent, self.log
        figures = {
            "format": 1,
            "inputs": log.inputs,
            "outputs": log.outputs,
            "disturbances": log.disturbances,
            "sample_time": agent.channels.sample_time,
            "bad_stretches": [str(fault) for fault in log.faults],
            "stride": agent.stride,
            "task": agent.task.to_dict(),
            "chosen": agent.chosen,
        }
        return plain(figures | self.review.figures())

    def write_page(self, path: FilePath) -> None:
        """Write the review as one HTML page that needs no network."""
        from evaluation.commissioning.page import write_page

        write_page(path, self.agent, self.review, self.log, self.choices)

    def __str__(self) -> str:
        lines = [f"{name + ':':17}{value}" for name, value, _ in self.choices]
        return "\n".join([*map(printable, lines), "", str(self.review)])


def design_controller(
    data: Any, inputs: Columns | None = None, outputs: Columns | None = None, **settings: Any
) -> Design:
    """Choose the rate, windows, method, integral action and weights, by closed-loop error.

    Bad stretches of the data are left out. The same data gives the same controller.

    Args:
        data: A `Trajectory` or a list of them; or anything that `read_log` takes, with its
            `inputs` and `outputs`.
        settings: `response` is "calm", "normal" or "fast". `adaptive=True` gives a controller that
            goes on learning. Limits and weights are as for `Task`; they, `past` and `future` are
            kept if given, and count in samples of the log. Also `solver`, `progress`, and the
            keywords of `read_log`.
    """
    for name in settings:
        lookup("setting", name, dict.fromkeys(_SETTINGS))
    settings = {name: value for name, value in settings.items() if value is not None}
    temper = lookup("response", response := settings.pop("response", "normal"), RESPONSES)
    adaptive = checks.flag("adaptive", settings.pop("adaptive", False))
    progress, solver = bool(settings.pop("progress", False)), settings.pop("solver", "daqp")
    lookup("solver", solver, SOLVERS)
    windows: dict[str, int] = {
        name: checks.count(name, settings.pop(name))
        for name in ("past", "future")
        if name in settings
    }
    log = as_log(
        data, inputs, outputs, {n: settings.pop(n) for n in READING_OPTIONS if n in settings}
    )
    log.warn_of_faults("That is left out.")
    sound = log.without_faults()
    given: dict[str, Any] = {"disturbances": len(log.disturbances), **windows, **settings}
    task = Task(len(log.inputs), len(log.outputs), **default_weights(sound) | given)
    free = next((name for name in ("change_weight", "error_weight") if name not in settings), None)
    if not task.error_weight.any():
        task, free = task.replace(change_weight=settings.get("change_weight", 0.0)), None
    experiments, channels = checked_experiments(sound, task), channels_of(log)

    finalists = []
    with one_thread():
        found = survey(experiments, divides=1 if windows else None)
        brief = Brief(experiments, found, task, free, windows, solver)
        choices = ranked_choices(brief, temper, adaptive, progress)
        for choice in itertools.islice(choices, _FINALISTS):
            agent = choice.recipe.agent(choice.calmness, choice.drift)
            agent._channels = channels
            review = reviewed(agent._controller, channels, experiments, found, designed=True)
            finalists.append((agent, review, choice))
            if review.risk <= DOUBTFUL or not found.effects.detected.any():
                break
    agent, review, choice = min(finalists, key=lambda f: (VERDICTS.index(f[1].verdict), f[1].risk))
    return Design(agent, review, log, _explained(agent, choice, choices, brief, response))


def _explained(
    agent: PredictiveAgent, choice: Choice, choices: list[Choice], brief: Brief, response: str
) -> list[tuple[str, str, str]]:
    task, duration, stride = agent.task, agent.channels.duration, agent.stride
    rise = duration(brief.survey.time_scale)

    def rivals(label: Callable[[Choice], str]) -> str:
        """How the best choice with each other label fared."""
        scores: dict[str, float] = {}
        for other in sorted(choices, key=lambda other: other.score):
            scores.setdefault(label(other), other.score / choice.score)
        del scores[label(choice)]
        told = (
            f"{name}: {f'{ratio:.2f}' if ratio < 100 else 'failed'}"
            for name, ratio in scores.items()
        )
        return f" Simulated error relative to this, with {'; '.join(told)}." if scores else ""

    def weight(name: str) -> str:
        return ", ".join(f"{value:.3g}" for value in np.diag(getattr(task, name)))

    names = {kind: name for name, kind in DATA_DRIVEN.items()}
    method = (
        names.get(type(agent)) or f"MPC on a Kalman predictor with {agent.chosen['states']} states"
    )
    in_time = f" ({duration(stride)})" if agent.channels.sample_time else ""
    tail = agent._controller.problem.tail
    measures, temper = choice.measures, RESPONSES[response]
    tuning = (
        "They are yours."
        if brief.free_weight is None
        else f"The least error for a {response} response."
    )
    if math.isfinite(measures.peak):
        tuning += (
            f" The sensitivity peak is {measures.peak:.2g} (aim: {temper.peak:g} at most), and "
            f"noise moves the input by {measures.jitter:.1%} of its size in the log (aim: "
            f"{temper.jitter:.1%})."
        )
    return [
        (
            "Control rate",
            "every sample" if stride == 1 else f"every {stride} samples" + in_time,
            f"The plant's rise time is {rise}. The slowest rate that does as well is taken."
            + rivals(lambda other: f"a step of {duration(other.recipe.stride)}"),
        ),
        (
            "Windows",
            f"{duration(task.past * stride)} back, {duration(task.future * stride)} ahead",
            "They are yours."
            if brief.windows
            else "About two rise times, within the steps that solve quickly.",
        ),
        (
            "Method",
            method,
            "It goes on learning."
            if agent.learns_online
            else "It follows from the kind of integral action.",
        ),
        (
            "Integral action",
            choice.recipe.name,
            "A constant load leaves no steady error." + rivals(lambda other: other.recipe.name),
        ),
        (
            "Terminal cost",
            f"yes, after {tail} more steps with limits" if tail else "yes",
            "With it, a short horizon controls like an endless one.",
        ),
        (
            "Weights",
            f"error {weight('error_weight')}; input change {weight('change_weight')}",
            tuning,
        ),
    ]
