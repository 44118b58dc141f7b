"""Will this controller hold on the plant that this data came from? The worst finding decides."""

import copy
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from agents import PredictiveAgent
from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.requirements import Requirements, with_set_point
from agents.analysis.responses import Response
from agents.channels import Channels, Range
from agents.control.controller import Controller
from agents.identification.dataset import Data
from agents.identification.plant_models import DRAWS, identify_plant
from agents.linalg import one_thread
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import InputError, Task, Trajectory
from ddpc_gym.storage import to_json_types
from evaluation.commissioning.experiments import checked_experiments
from evaluation.commissioning.logs.angles import unwrapped
from evaluation.commissioning.logs.log import Log
from evaluation.commissioning.review.advice import VERDICTS, Finding
from evaluation.commissioning.review.findings import findings
from evaluation.text import printable


@dataclass(frozen=True)
class Review:
    """What the data says about a controller's loop. Printing it gives the verdict and reasons.

    Attributes:
        verdict: "go", "caution" or "stop".
        risk: The estimated chance that the loop is unstable, oscillates or misses its band.
        reasons: Plain sentences, the worst first, each with its cure.
        gain_margin, gain_margin_down: The factors on the plant's gain between which the loop stays
            stable on the most probable model. Both are 1 if it is unstable.
        delay_margin: The extra dead time that it bears, in samples of the log.
        input_noise: The standard deviation that the sensors' noise and steps give each input.
        input_noise_range: (low, high) by input: with curves, that noise varies with the level.
        set_point_responses, load_responses: For a step of each set-point, and of an unmeasured
            load on each input. Empty if the loop is unstable on the most probable model.
        step_responses: The plant's own, for each input and measured disturbance.
        set_point_range: (low, high) by output: what the log covers, and so the verdict holds for.
        scope: The same in words, as "temp from 41 to 49 C".
        rise_times: The plant's own from 10% to 90% of a step, by output and input or disturbance,
            in samples. NaN where it has no effect or does not settle.
    """

    verdict: str
    risk: float
    reasons: list[str]
    gain_margin: float
    gain_margin_down: float
    delay_margin: float
    input_noise: list[float]
    set_point_responses: list[Response] = field(repr=False)
    load_responses: list[Response] = field(repr=False)
    step_responses: list[Response] = field(repr=False)
    set_point_range: Range | None = None
    scope: str = ""
    rise_times: list[list[float]] = field(default_factory=list, repr=False)
    input_noise_range: list[list[float]] = field(default_factory=list, repr=False)

    @property
    def headline(self) -> str:
        """The verdict with its range."""
        return self.verdict + f" for {self.scope}" * (self.verdict != "stop" and bool(self.scope))

    @property
    def stated_risk(self) -> str:
        """So few plants cannot show that there is none."""
        return f"{self.risk:.0%}" if self.risk else f"below 1 in {DRAWS}"

    @property
    def stated_gain_margin(self) -> str:
        up = f"{self.gain_margin:.2g}" if math.isfinite(self.gain_margin) else "over 100"
        return f"{self.gain_margin_down:.2g} to {up} times"

    @property
    def steady_error(self) -> dict[str, list[list[float]]]:
        """Each output's error at the end of each "set_point" and "load" response."""
        responses = {"set_point": self.set_point_responses, "load": self.load_responses}
        return {name: [r.final_error for r in group] for name, group in responses.items()}

    def figures(self) -> dict[str, Any]:
        """What `--json` prints. A margin without bound is null."""
        numbers = {name: v for name, v in vars(self).items() if not name.endswith("responses")}
        return to_json_types(numbers | {"steady_error": self.steady_error})

    def stated_noise(self, channels: Channels) -> list[str]:
        """Each input's name and noise, with its range if it has one."""
        each = zip(channels.inputs, self.input_noise, *self.input_noise_range, strict=True)
        return [
            f"{name} {size:.3g}"
            + (" ({:.2g} to {:.2g}, by level)".format(*ends) if len(set(ends)) > 1 else "")
            for name, size, *ends in each
        ]

    def details(self, channels: Channels) -> str:
        """The margins and the noise as one line, in the log's own terms."""
        if not self.set_point_responses:
            return f"{'Margins:':14}none: the loop is unstable on the most probable model"
        return printable(f"{'Margins:':14}{self.stated_margins(channels)}")

    def stated_delay_margin(self, channels: Channels) -> str:
        return channels.duration(self.delay_margin) if math.isfinite(self.delay_margin) else "any"

    def stated_margins(self, channels: Channels) -> str:
        delay, noise = self.stated_delay_margin(channels), ", ".join(self.stated_noise(channels))
        return f"gain {self.stated_gain_margin}; delay {delay}; input noise {noise}"

    def __str__(self) -> str:
        # A log that shows nothing gives no risk either.
        risk = f" (risk {self.stated_risk})" if self.risk or self.verdict != "stop" else ""
        lines = [printable(f"{'Verdict:':14}{self.headline}{risk}")]
        wrapper = textwrap.TextWrapper(100, f"{'-':>13} ", " " * 14, break_on_hyphens=False)
        return "\n".join(lines + [wrapper.fill(printable(reason)) for reason in self.reasons])


def review_controller(
    agent: PredictiveAgent,
    data: Data | Log,
    *,
    set_point_min: ArrayLike | None = None,
    set_point_max: ArrayLike | None = None,
) -> Review:
    """Close a fitted agent's loop, limits included, on plants that the data allows.

    The models are the review's own, with their own windows and rate. An agent that goes on
    learning is judged as it is now. The agent is not changed.

    Args:
        data: A `Trajectory` or a list of them, sampled as the agent's own data was.
        set_point_min, set_point_max: The set-points that you need, as a number or one per output.
            Beyond what the data covers, the verdict is "caution" at best.
    """
    if not isinstance(agent, PredictiveAgent):
        raise InputError(f"A review needs a fitted predictive agent; got a {type(agent).__name__}.")
    task = agent.controller.task  # which refuses a nonlinear one
    needs = Requirements.of(task, set_point_min=set_point_min, set_point_max=set_point_max)
    experiments, models = modelled(data, task, agent.output_period, agent.curves)
    with one_thread():
        return reviewed(agent, experiments, models, needs)


def modelled(
    data: Data | Log, task: Task, periods: list[float] | None, curves: HammersteinWiener
) -> tuple[list[Trajectory], ModelSet]:
    """The experiments and the models for `reviewed`."""
    experiments = unwrapped(checked_experiments(data, task), periods)
    with one_thread():
        linearised = [*map(curves.trajectory, experiments)]
        return experiments, identify_plant(linearised, linear=True).models


def reviewed(
    agent: PredictiveAgent,
    experiments: Sequence[Trajectory],
    models: ModelSet,
    needs: Requirements,
    designed: bool = False,
) -> Review:
    """`models` are of the signals that the agent's curves straighten.

    If the agent is `designed`, the usual cures have been tried already.
    """
    tracking, banded, notes = _reviewable(agent.controller)
    loop = LoopAnalysis(tracking, agent.channels, experiments, models, banded)
    return review_of(loop, [*findings(loop, needs, designed), *notes], agent.task)


def review_of(loop: LoopAnalysis, found: list[Finding], task: Task) -> Review:
    """The scope names the outputs that have a set-point in the user's own `task`."""
    verdict = max((finding.verdict for finding in found), key=VERDICTS.index, default="go")
    held = f"{round((1 - loop.risk) * DRAWS)} of" if loop.risk else "all"
    holds = f"The loop holds on {held} {DRAWS} plants drawn from those that the data allows."
    return Review(
        verdict,
        loop.risk,
        reasons=[holds] * (verdict == "go") + [finding.reason for finding in found],
        gain_margin=loop.gain_margins[1],
        gain_margin_down=loop.gain_margins[0],
        delay_margin=loop.delay_margin,
        input_noise=loop.input_noise.tolist(),
        set_point_responses=loop.set_point_responses,
        load_responses=loop.load_responses,
        step_responses=loop.step_responses(),
        set_point_range=loop.range,
        scope=", ".join(loop.channels.spans(loop.range, task)),
        rise_times=loop.models.rise_times.tolist(),
        input_noise_range=loop.input_noise_range.tolist(),
    )


def _reviewable(controller: Controller) -> tuple[Controller, Controller | None, list[Finding]]:
    """Copies with a quadratic cost, and what they leave unreviewed.

    The first tracks a set-point without output limits, so that it has margins and step responses.
    If the task has output limits, the second keeps them and the price.
    """
    own, predictor = controller.task.replace(scheduled_bands=False), controller.predictor
    task, notes = own.replace(output_min=None, output_max=None), []
    if predictor.sparse:
        response = predictor.response[:, : predictor.response.shape[1] - predictor.free]
        predictor = replace(predictor, response=response, penalty=None, free=0, sparse=None)
        reason = "A 1-norm cost is too slow to simulate, so only the predictor was reviewed."
        notes.append(Finding("caution", f"{reason} Use a quadratic regulariser."))
    if not task.error_weight.any():
        task = with_set_point(task, controller.scaling)
        reason = "The task has no set-point, so its margins and responses are for tracking one."
        notes.append(Finding("go", reason))
    controller = copy.copy(controller)
    controller.solver = "daqp"
    banded = None
    if own.banded.any():
        banded = controller.changed(own, predictor, controller.terminal, controller.problem.tail)
    elif controller.task.scheduled_bands:
        notes.append(Finding("go", "Its bands come with each step, so they were not tested."))
    return controller.changed(task, predictor, controller.terminal), banded, notes
