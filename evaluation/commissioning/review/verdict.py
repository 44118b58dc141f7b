"""`review_controller`: a verdict on whether a controller will work on the plant behind a log.

The method is a Monte Carlo analysis of robustness. ARX and ARMAX models are fitted to the log, and
40 plants are drawn from their posterior. `LoopAnalysis` closes the loop on each, and the risk is
the fraction on which it fails. The rules in `findings` grade the risk, the margins and the log, and
the most severe finding is the verdict. `fit_log` and `design_controller` use the same review.
"""

import copy
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from agents import PredictiveAgent
from agents.analysis.loop_analysis import LoopAnalysis
from agents.analysis.requirements import Requirements, with_tracking_weights
from agents.analysis.responses import Response
from agents.channels import Channels, Range
from agents.control.hammerstein_wiener import curves_of
from agents.control.mpc import MPC
from agents.identification.dataset import Data
from agents.identification.plant_models import DRAWS, identify_plant
from agents.linalg import one_thread
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import InputError, Penalty, Task, Trajectory
from ddpc_gym.storage import to_json_types
from evaluation.commissioning.experiments import checked_experiments
from evaluation.commissioning.logs.angles import unwrapped
from evaluation.commissioning.logs.log import Log
from evaluation.commissioning.review.advice import VERDICTS, Finding
from evaluation.commissioning.review.conditions import outruns_log, scope, supported_range
from evaluation.commissioning.review.findings import findings
from evaluation.commissioning.review.log_findings import aborted_test_findings
from evaluation.text import printable


@dataclass(frozen=True)
class Review:
    """The result of `review_controller`. Printing it gives the verdict and its reasons.

    Margins, noise and responses are those of the loop without output limits.

    Attributes:
        verdict: "go", "caution" or "stop".
        risk: The fraction of the drawn plants, from 0 to 1, on which the loop is unstable,
            oscillates against its limits or does not get within its output limits.
        reasons: The findings in plain sentences with their remedies, the most severe first.
        gain_margin: The largest factor on the plant's gain at which the loop is stable on the most
            probable model. It is 1 if the loop is unstable, and infinite above 100.
        gain_margin_down: The smallest such factor, or 1 if the loop is unstable.
        delay_margin: The extra dead time that the loop tolerates, in samples of the log.
        input_noise: The standard deviation that sensor noise and quantisation cause in each input,
            in that input's unit.
        set_point_responses: The closed-loop `Response` to a step of each set-point, for up to four
            outputs. The list is empty if the loop is unstable on the most probable model.
        load_responses: The same for a step of an unmeasured load on each input.
        step_responses: The open-loop `Response` to each input and measured disturbance.
        set_point_range: The set-points for which the verdict holds, as (lows, highs) with one entry
            for each output. That is their range in the log, or less on an unstable plant.
        scope: The conditions of the verdict in words: `set_point_range` and `disturbance_range`, as
            in "temp from 41 to 49 C, flow from 1 to 3 l/s".
        rise_times: The open-loop 10% to 90% rise times in samples, indexed by output and then by
            input or disturbance. They are NaN where there is no effect or no settling.
        input_noise_range: The range of `input_noise` as [lows, highs], with one entry for each
            input. With a static nonlinearity, the noise varies with the operating level, and so
            it does under a gain schedule.
        disturbance_range: The levels of the measured disturbances for which the verdict holds, as
            (lows, highs), or None if there are none.
        set_point_rate: If the largest steps move the plant faster than the log did, the ramp per
            sample for each set-point that would prevent that; otherwise None. See `Task`.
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
    disturbance_range: Range | None = None
    set_point_rate: list[float] | None = field(default=None, repr=False)

    @property
    def headline(self) -> str:
        """The verdict and, unless it is "stop", its scope: "go for temp from 41 to 49 C"."""
        return self.verdict + f" for {self.scope}" * (self.verdict != "stop" and bool(self.scope))

    @property
    def stated_risk(self) -> str:
        """The risk as text. Zero reads "below 1 in 40", since so few draws cannot rule it out."""
        return f"{self.risk:.0%}" if self.risk else f"below 1 in {DRAWS}"

    @property
    def stated_gain_margin(self) -> str:
        """Both gain margins as text, such as "0.4 to 2.5 times"."""
        up = f"{self.gain_margin:.2g}" if math.isfinite(self.gain_margin) else "over 100"
        return f"{self.gain_margin_down:.2g} to {up} times"

    @property
    def steady_error(self) -> dict[str, list[list[float]]]:
        """The final errors of the closed-loop responses, under the keys "set_point" and "load".

        Each value is indexed by response and then by output, and is in the outputs' units.
        """
        responses = {"set_point": self.set_point_responses, "load": self.load_responses}
        return {name: [r.final_error for r in group] for name, group in responses.items()}

    def figures(self) -> dict[str, Any]:
        """Return the JSON-compatible dictionary that `--json` prints.

        It holds `steady_error` and all fields but the responses. An unbounded margin is None.
        """
        numbers = {name: v for name, v in vars(self).items() if not name.endswith("responses")}
        return to_json_types(numbers | {"steady_error": self.steady_error})

    def stated_noise(self, channels: Channels) -> list[str]:
        """Return a text for each input with its name and noise, and any range of that noise.

        Args:
            channels: The names of the signals, such as `agent.channels`.
        """
        each = zip(channels.inputs, self.input_noise, *self.input_noise_range, strict=True)
        return [
            f"{name} {std:.3g}"
            + (" ({:.2g} to {:.2g}, by level)".format(*ends) if len(set(ends)) > 1 else "")
            for name, std, *ends in each
        ]

    def details(self, channels: Channels) -> str:
        """Return `stated_margins` as a headed line, or a line that says the loop is unstable.

        Args:
            channels: The names of the signals and the sample time, such as `agent.channels`.
        """
        if not self.set_point_responses:
            return f"{'Margins:':14}none: the loop is unstable on the most probable model"
        return printable(f"{'Margins:':14}{self.stated_margins(channels)}")

    def stated_delay_margin(self, channels: Channels) -> str:
        """Return the delay margin as text in the log's time unit, or "any" if it is unbounded.

        Args:
            channels: The source of the sample time and its unit, such as `agent.channels`.
        """
        return channels.duration(self.delay_margin) if math.isfinite(self.delay_margin) else "any"

    def stated_margins(self, channels: Channels) -> str:
        """Return the gain margins, the delay margin and the input noise as one line of text.

        Args:
            channels: The names of the signals and the sample time, such as `agent.channels`.
        """
        delay, noise = self.stated_delay_margin(channels), ", ".join(self.stated_noise(channels))
        return f"gain {self.stated_gain_margin}; delay {delay}; input noise {noise}"

    def __str__(self) -> str:
        # A "stop" at zero risk is due to an uninformative log, whose risk means nothing.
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
    """Test a fitted agent's closed loop, limits included, on plants consistent with the data.

    The review identifies its own models, with their own windows and rate. An adaptive agent is
    judged in its present state. The agent is not changed.

    Args:
        agent: A fitted predictive agent with a linear predictor.
        data: A `Trajectory`, a list of them or a `Log`, with the channels and the sample time of
            the agent's own data. A log's rows with sensor faults are left out.
        set_point_min: The lowest set-point that you need, in the outputs' units: a number, or one
            per output. Beyond the range of the data, the verdict is "caution" at best.
        set_point_max: The highest set-point that you need, likewise.

    Returns:
        The verdict with its reasons, margins and step responses.

    Raises:
        InputError: The agent is not predictive or is nonlinear, the data is too short or does not
            match the agent's task, or the set-points are invalid.
        NotReadyError: The agent has not been fitted.
    """
    if not isinstance(agent, PredictiveAgent):
        raise InputError(f"A review needs a fitted predictive agent; got a {type(agent).__name__}.")
    task = agent.controller.task  # raises for an unfitted or nonlinear agent
    refuse_discrete_inputs(task)
    needs = Requirements.of(task, set_point_min=set_point_min, set_point_max=set_point_max)
    experiments, models = identify_review_models(data, task, agent.output_period, agent.controller)
    with one_thread():
        return review_on_models(agent, data, experiments, models, needs)


def refuse_discrete_inputs(task: Task) -> None:
    """Raise `InputError` for a task with `input_values`, whose loop has no linear margins."""
    if task.input_values:
        raise InputError(
            "A loop with input_values cannot be reviewed or designed, since its margins are those "
            "of continuous inputs. Fit an agent to such a task in Python, as with CausalSPC().fit."
        )


def identify_review_models(
    data: Data | Log, task: Task, periods: list[float] | None, controller: MPC | None = None
) -> tuple[list[Trajectory], ModelSet]:
    """Validate the data and identify the linear models that `review_on_models` needs.

    Returns:
        The experiments in the user's units, with angles unwrapped by their `periods`, and the
            models of the signals in which the `controller` works.
    """
    experiments = unwrapped(checked_experiments(data, task), periods)
    curves = curves_of(controller)
    with one_thread():
        models = identify_plant([*map(curves.trajectory, experiments)], linear=True).models
    reversals = tuple(found.in_plant_units(curves) for found in models.misfit.reversals)
    return experiments, replace(models, misfit=models.misfit._replace(reversals=reversals))


def review_on_models(
    agent: PredictiveAgent,
    data: Data | Log,
    experiments: Sequence[Trajectory],
    models: ModelSet,
    needs: Requirements,
    designed: bool = False,
) -> Review:
    """Review an agent on `models` of the signals that its static nonlinearities linearise.

    The `experiments` are the usable parts of the `data`. If the agent was `designed`, the usual
    remedies have been tried, so others are suggested.
    """
    tracking, banded, notes = _reviewable_controllers(agent.controller)
    loop = LoopAnalysis.over_regions(tracking, agent.channels, experiments, models, banded)
    found = [*aborted_test_findings(data), *findings(loop, needs, designed), *notes]
    found.sort(key=lambda finding: -VERDICTS.index(finding.verdict))
    return build_review(loop, found, agent.task)


def record_verdict(agent: PredictiveAgent, review: Review) -> None:
    """Give an agent the verdict of its review, and the ranges that `Loop` is then to watch."""
    agent.verdict, agent.set_point_range = review.verdict, review.set_point_range
    agent.disturbance_range = review.disturbance_range


def build_review(loop: LoopAnalysis, found: list[Finding], task: Task) -> Review:
    """Assemble a `Review` from an analysis and its findings.

    The scope names the outputs that have a set-point in the user's own `task`.
    """
    verdict = max((finding.verdict for finding in found), key=VERDICTS.index, default="go")
    held = f"{round((1 - loop.risk) * DRAWS)} of" if loop.risk else "all"
    holds = f"The loop holds on {held} {DRAWS} plants drawn from those that the data allows."
    steps = loop.extrapolation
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
        set_point_range=supported_range(loop),
        scope=scope(loop, task),
        rise_times=loop.models.rise_times.tolist(),
        input_noise_range=loop.input_noise_range.tolist(),
        disturbance_range=loop.disturbance_range,
        set_point_rate=steps.set_point_rate.tolist() if steps and outruns_log(loop) else None,
    )


def _reviewable_controllers(
    controller: MPC,
) -> tuple[MPC, MPC | None, list[Finding]]:
    """Return two copies of the controller with a quadratic cost, and notes on what they omit.

    The tracking copy has a set-point and no output limits, so that it has margins and step
    responses. The other keeps the output limits and input price, or is None without such limits.
    """
    own, predictor = (
        controller.task.replace(scheduled_bands=False, scheduled_prices=False),
        controller.predictor,
    )
    penalties = [term for term in own.terms or () if isinstance(term, Penalty)]
    task, notes = own.replace(output_min=None, output_max=None, terms=penalties), []
    if len(penalties) < len(own.terms or ()):
        reason = "The task's terms hold a Constraint, and the loop was not tested against it."
        notes.append(Finding("caution", f"{reason} Simulate it where that limit binds."))
    if predictor.sparse:
        response = predictor.response[:, : predictor.response.shape[1] - predictor.free]
        predictor = replace(predictor, response=response, penalty=None, free=0, sparse=None)
        reason = "A 1-norm cost is too slow to simulate, so only the predictor was reviewed."
        notes.append(Finding("caution", f"{reason} Use a quadratic regulariser."))
    if controller.learner:
        reason = "Its sliding window forgets the plant while the loop rests, which was not tested."
        notes.append(Finding("caution", f"{reason} Leave it out, or use adaptive-spc."))
    if (steps := controller.replan_every) > 1:
        reason = f"It plans every {steps} steps, but the margins are those of planning at each."
        notes.append(Finding("caution", f"{reason} Leave replan_every out, or simulate it."))
    if not task.error_weight.any():
        task = with_tracking_weights(task, controller.scaling)
        reason = "The task has no set-point, so its margins and responses are for tracking one."
        notes.append(Finding("go", reason))
    controller = copy.copy(controller)
    controller.solver = "daqp"
    banded = None
    if own.banded.any():
        banded = controller.changed(own, predictor, controller.terminal, controller.qp.tail)
    elif controller.task.scheduled_bands:
        notes.append(Finding("go", "Its bands come with each step, so they were not tested."))
    return controller.changed(task, predictor, controller.terminal), banded, notes
