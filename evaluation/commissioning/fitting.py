"""`fit_log` and `ddpc-gym fit`: a predictive controller from a log, with the user's own settings.

Unlike `design`, this tunes nothing: the windows, method and weights are given or take defaults. It
reports how far the result can be trusted. The log is tested for persistent excitation and for
feedback, and the predictor is scored by hold-out validation on the last 30% of the rows. The
controller is then refitted to all rows, and its closed loop is reviewed.
"""

import warnings
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from agents import SPC, CausalSPC
from agents.analysis.requirements import SET_POINTS, Requirements
from agents.base import PredictiveAgent, unfitted_copy
from agents.identification.diagnostics.coverage import disturbance_range, visited_range
from agents.identification.diagnostics.excitation import Excitation, Feedback, diagnose_log
from agents.linalg import one_thread
from agents.methods.registry import METHODS, name_of
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.forks import Job, start_job
from ddpc_gym.storage import FilePath
from evaluation.commissioning import held_out, procedure
from evaluation.commissioning.logs.log import Columns, Log
from evaluation.commissioning.review import Review, review_controller
from evaluation.commissioning.review.verdict import (
    identify_review_models,
    record_verdict,
    review_on_models,
)
from evaluation.loading.agent_text import bind_parameters, parse_agent

# Both are in percentage points of held-out fit. SPC is not causal, so it is chosen only if it leads
# `CausalSPC` by `_CLEAR_LEAD`. A fit below `_POOR_FIT` is reported as not to be relied on.
_CLEAR_LEAD, _POOR_FIT = 2.0, 50.0
# Sampling counts as even if no interval deviates from the sample time by more than this fraction.
_MAX_EVEN_DEVIATION = 0.02
_NOT_REVIEWED = "none, since a nonlinear loop cannot be reviewed. Watch it when it first runs"


@dataclass(frozen=True)
class LogFit:
    """The result of `fit_log`: a controller fitted to a whole log, and diagnostics of that log.

    Printing it explains the diagnostics and gives the review's verdict.

    Attributes:
        agent: The fitted controller, ready for `act`, `save` or `agents.Loop`.
        log: The log as it was read.
        excitation: The test for persistent excitation, from the rank of the inputs' Hankel matrix.
            Its `verdict` is "good", "weak" or "insufficient".
        feedback: Granger's test of whether past outputs predict the inputs. Its `suspected` is true
            if the log seems to have been recorded in closed loop.
        fit_by_step: The held-out fit in percent at each step of the horizon, in shape (future,
            outputs). It is 100 for an exact prediction, and NaN for a constant output.
        measured: The held-out outputs in the log's units, in shape (windows, outputs).
        predicted: Their predictions from `future` samples earlier, in the same shape.
        held_out_is_still: Whether all inputs and measured disturbances are constant in the held-out
            part, so that its fit says nothing.
        set_points: The `set_point_min` and `set_point_max` that are passed to the review.
    """

    agent: PredictiveAgent
    log: Log = field(repr=False)
    excitation: Excitation
    feedback: Feedback
    fit_by_step: Array = field(repr=False)
    measured: Array = field(repr=False)
    predicted: Array = field(repr=False)
    held_out_is_still: bool = False
    set_points: dict[str, Any] = field(default_factory=dict, repr=False)
    _modelled: Job[tuple[list[Trajectory], ModelSet]] | None = field(default=None, repr=False)

    @cached_property
    def review(self) -> Review:
        """The `Review` of the closed loop, whose stability no prediction fit can establish.

        It is computed on first access, which also sets `agent.verdict` and the agent's ranges.

        Raises:
            InputError: The agent's predictor is nonlinear, so its loop cannot be reviewed.
        """
        agent = self.agent
        if self._modelled is None:
            review = review_controller(agent, self.log, **self.set_points)
        else:
            needs = Requirements.of(agent.controller.task, **self.set_points)
            with one_thread():
                review = review_on_models(agent, self.log, *self._modelled(), needs)
        record_verdict(agent, review)
        return review

    @property
    def fit(self) -> list[float]:
        """Each output's held-out fit at the end of the horizon, in percent."""
        return self.fit_by_step[-1].tolist()

    def figures(self) -> dict[str, Any]:
        """Return the results as the JSON-compatible dictionary that `ddpc-gym fit --json` prints.

        It holds the channel names, the diagnostics, the fits and the entries of `Review.figures`.
        For a nonlinear predictor there is no review, and "verdict" is None. `KernelSPC` adds the
        held-out errors of its `chosen`.
        """
        log = self.log
        return procedure.figures(
            log,
            self.review if self.agent.is_linear else None,
            fit=self.fit,
            fit_by_step=self.fit_by_step,
            agent=name_of(self.agent),
            rows=sum(map(len, log.experiments)),
            experiments=len(log.experiments),
            excitation=asdict(self.excitation),
            feedback=asdict(self.feedback),
            sampling=log.sampling and asdict(log.sampling),
            held_out_is_still=self.held_out_is_still,
            **{name: value for name, value in self.agent.chosen.items() if "held_out" in name},
        )

    def plot(self, path: FilePath) -> None:
        """Plot the held-out outputs with their predictions, and the fit at each step.

        Args:
            path: The file to write. Its suffix selects PNG, PDF or SVG.
        """
        from evaluation.report.prediction import save_prediction_plot

        save_prediction_plot(
            self.log.outputs, self.measured, self.predicted, self.fit_by_step, path
        )

    def __str__(self) -> str:
        log, task, excitation, feedback = self.log, self.agent.task, self.excitation, self.feedback
        rows = f"{sum(map(len, log.experiments)):,} rows in {len(log.experiments):,} experiment(s)"
        lines = {
            "Data": f"{rows}; inputs {', '.join(log.inputs)}; outputs {', '.join(log.outputs)}",
            "Excitation": f"{excitation.verdict}: rank {excitation.rank} of {excitation.needed}, "
            f"weakest direction {100 * excitation.weakest:.2g}% of the strongest"
            + ("" if excitation.verdict == "good" else ". Faster, independent input changes help"),
            "Feedback": f"{'suspected' if feedback.suspected else 'no sign'}: past outputs explain "
            f"{feedback.explained:.1%} of an input's changes (p = {feedback.p_value:.2g})",
            "Sampling": self._sampling(),
            "Agent": name_of(self.agent) + self._cautions(),
            "Held-out fit": f"{task.future} steps ahead, on the last 30% (100% is exact)",
        }
        text = list(lines.items())
        for name, fit in zip(log.outputs, self.fit, strict=True):
            verdict = " (poor: do not rely on it)" if fit < _POOR_FIT else ""
            if self.held_out_is_still:
                verdict = " (the held-out part holds no movement of an input, so this says nothing)"
            score = "constant there" if np.isnan(fit) else f"{fit:.1f}%{verdict}"
            text.append(("", f"{name}: {score}"))
        text += self._beside_the_linear_model()
        if not self.agent.is_linear:
            return procedure.table([*text, ("Verdict", _NOT_REVIEWED)], width=14)
        return f"{procedure.table(text, width=14)}\n{self.review}"

    def _beside_the_linear_model(self) -> list[tuple[str, str]]:
        """Return the lines with `KernelSPC`'s cross-validated errors, or none for other agents."""
        chosen = self.agent.chosen
        if not (errors := chosen.get("held_out_error")):
            return []
        kind = "linear, since a nonlinear one did not simulate better"
        kind = kind if self.agent.is_linear else f"nonlinear, of order {chosen['order'][0]}"
        for name, ends in zip(self.log.outputs, chosen["saturation"], strict=True):
            levels = " and ".join(f"{level:.4g}" for level in ends if level is not None)
            kind += f"; {name} saturates at {levels}" if levels and not chosen["circles"] else ""
        lines = [
            ("Model", kind),
            ("RMS error", f"over 1 to {self.agent.task.future} steps ahead, by cross-validation"),
        ]
        for i, name in enumerate(self.log.outputs):
            linear = chosen["linear_held_out_error"]
            beside = f" (the linear model: {linear[i]:.3g})" if linear else ""
            lines.append(("", f"{name}: {errors[i]:.3g}{beside}"))
        return lines

    def _cautions(self) -> str:
        task, cautions = self.agent.task, ""
        if self.feedback.suspected and not isinstance(self.agent, CausalSPC):
            cautions += ". Feedback can bias it in control despite a good fit; causal-spc is immune"
        if not np.isfinite([task.input_min, task.input_max]).any():
            cautions += ". Its inputs have no limits; set them before it runs a rig"
        return cautions

    def _sampling(self) -> str:
        if (sampling := self.log.sampling) is None:
            return "no time column, so the rows are taken to be evenly spaced"
        step = f"{sampling.sample_time:.4g} {sampling.unit}".strip()
        verdict = (
            "uneven"
            if sampling.largest_deviation > _MAX_EVEN_DEVIATION or sampling.gaps
            else "even"
        )
        return (
            f"{verdict}: every {step} by {sampling.column}, jitter "
            f"{sampling.jitter:.1%} (at most {sampling.largest_deviation:.1%}), "
            f"{sampling.gaps} gaps, {sampling.repeats} repeated stamps"
        )


def fit_log(
    path: Any,
    inputs: Columns | None = None,
    outputs: Columns | None = None,
    past: int = 10,
    future: int = 10,
    *,
    agent: str | PredictiveAgent | None = None,
    time: str | int | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    disturbances: Columns = (),
    sample_time: float | None = None,
    **settings: Any,
) -> LogFit:
    """Fit a predictive controller to a log, and validate its predictions on held-out data.

    The agent is fitted to the first 70% of the rows and scored on the rest. It is then fitted again
    to all rows. Rows with sensor faults cause a warning, but are not left out of the fit.

    Args:
        path: A file, a table or anything else that `read_log` takes; a `Log`; or a `Trajectory` or
            a list of them.
        inputs: The columns of the manipulated inputs, by name or by number from 1. For
            trajectories, they only give names.
        outputs: The columns of the outputs, given like `inputs`.
        past: The length of the past window, in samples.
        future: The prediction horizon, in samples.
        agent: A predictive agent, which is copied, or its name as for `--agent`. Unless it says
            otherwise, the log is taken to lie around an operating point. The default is
            `CausalSPC`, or `SPC` where that predicts clearly better within the first 70%.
        time: The time column, or "none". By default it is detected.
        sheet: The sheet of a workbook, or the file in a zip, where several hold data.
        decimal: "." or ",", for a file whose decimal mark is ambiguous.
        disturbances: The columns of measured disturbances, given like `inputs`.
        sample_time: The step to which the log is resampled, in the time column's unit. Without a
            time column, it says how far apart the rows are.
        **settings: Limits and weights, as for `Task`. By default, errors and input changes are
            weighted by the inverse variances of their signals. Also `set_point_min` and
            `set_point_max`, as for `review_controller`, and `output_period`, as for `read_log`.

    Returns:
        The fitted controller with its diagnostics and review.

    Raises:
        InputError: The log cannot be read or is too short for the windows, the agent is not a
            predictive one, or a setting is unknown or invalid.
    """
    procedure.check_setting_names(settings, *SET_POINTS)
    needed = {name: settings.pop(name, None) for name in SET_POINTS}
    given = None if agent is None else _predictive_agent(agent)
    reading = {"time": time, "sheet": sheet, "decimal": decimal, "sample_time": sample_time}
    settings |= reading | {"past": past, "future": future, "disturbances": disturbances}
    log, task = procedure.log_and_task(path, inputs, outputs, settings, keeps_faults=True)
    Requirements.of(task, **needed)  # validates the set-points before the fit
    models = start_job(partial(identify_review_models, log, task, log.output_period))
    excitation, feedback = diagnose_log(log.experiments, task)
    training, testing = held_out.split(log.experiments, task.past + task.future)
    with warnings.catch_warnings(action="ignore", category=DDPCWarning):
        controller = given or _default_agent(training, task)
        try:
            controller.fit(training, task)
        except InputError as error:
            raise InputError(
                f"In the log's first 70%, which the check is fitted on: {error}"
            ) from None
    scores = held_out.scores(controller, testing)
    controller.fit(log.experiments, task).channels = procedure.channels_of(log)
    controller.set_point_range = visited_range(log.without_faults())
    controller.disturbance_range = disturbance_range(log.without_faults())
    controller.output_period = log.output_period
    still = not any(np.ptp(np.hstack([run.u, run.d]), axis=0).any() for run in testing)
    return LogFit(controller, log, excitation, feedback, *scores, still, needed, models)


def _default_agent(training: list[Trajectory], task: Task) -> PredictiveAgent:
    """Choose `CausalSPC` or `SPC` on a split of the training rows, to keep the final test fair."""
    causal, multi_step = CausalSPC(operating_point=True), SPC(operating_point=True)
    try:
        excitation, feedback = diagnose_log(training, task)
        if feedback.suspected and excitation.verdict == "good":
            # Under feedback, SPC would win by inferring the noise from future inputs, which is
            # not possible in control.
            return causal
        first, rest = held_out.split(training, task.past + task.future)
        fits = [held_out.scores(a.fit(first, task), rest)[0][-1] for a in (multi_step, causal)]
    except InputError:
        return causal  # too few rows to choose, and so too few for SPC
    lead = np.nan_to_num(fits[0] - fits[1])
    return multi_step if lead.mean() > 0 and lead.max() > _CLEAR_LEAD else causal


def _predictive_agent(agent: str | PredictiveAgent) -> PredictiveAgent:
    if isinstance(agent, str):
        label, source, parameters = parse_agent(agent, METHODS)
        agent = bind_parameters(label, source, parameters)() if callable(source) else source
    if not isinstance(agent, PredictiveAgent):
        raise InputError(
            f"A log needs a predictive agent: {', '.join(METHODS)}, or your own subclass of "
            "agents.PredictiveAgent."
        )
    agent = unfitted_copy(agent)
    if agent.operating_point is None:
        agent.operating_point = True
    return agent
