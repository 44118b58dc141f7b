"""`design_controller` and `ddpc-gym design`: automatic controller design from a log.

The procedure has four steps:

    1. Identify a Hammerstein-Wiener model: any static nonlinearities, and between them a set of
       linear models drawn from an ARX and ARMAX posterior. They may vary with a disturbance.
    2. Tune an offset-free MPC on those models, without limits. Minimise the closed-loop error after
       set-point steps, load steps and noise, within bounds on the sensitivity peak and input noise.
    3. Add the user's limits, and choose the weight of any soft output limits.
    4. Review the resulting loop, limits included. If its largest steps are a danger, put a ramp on
       the set-points and review it again.

The mathematics is in `agents.identification` and `agents.tuning`; this module joins the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from agents import PredictiveAgent
from agents.analysis.requirements import Requirements
from agents.base import with_nonlinearities
from agents.control.qp.solvers import SOLVERS
from agents.identification.plant_models import identify_plant
from agents.linalg import one_thread
from agents.tuning.mpc import ranked_choices
from agents.tuning.spare_inputs import resting_weights
from agents.tuning.specification import RESPONSES, Specification
from ddpc_gym import InputError, NotReadyError, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath
from evaluation.commissioning import procedure
from evaluation.commissioning.design.candidates import controller_kinds
from evaluation.commissioning.design.channel_text import path_figures
from evaluation.commissioning.design.explanation import (
    Facts,
    explain_choices,
    nonlinearities_by_name,
)
from evaluation.commissioning.design.linear_model import LinearModel
from evaluation.commissioning.design.output_limits import output_limit_weights
from evaluation.commissioning.design.pid_text import pid_figures
from evaluation.commissioning.design.schedule_text import schedule_facts, schedule_figures
from evaluation.commissioning.design.supplements import Supplements, start_path_fits
from evaluation.commissioning.experiments import checked_experiments
from evaluation.commissioning.logs.log import Columns, Log
from evaluation.commissioning.review.advice import VERDICTS
from evaluation.commissioning.review.verdict import Review, record_verdict, review_on_models


@dataclass(frozen=True)
class Design:
    """The result of `design_controller`: a controller and its review.

    Printing it explains the choices, the process models, a PI and a PID alternative, and the
    verdict.

    Attributes:
        agent: The fitted controller, ready for `agents.Loop` or `save`. It is present even if the
            verdict is "stop", so check `review` before you run it.
        review: The verdict on the closed loop, with its reasons and margins.
        log: The log as it was read.
        choices: The design decisions, each as three strings: (name, value, reason).
    """

    agent: PredictiveAgent
    review: Review
    log: Log = field(repr=False)
    choices: Facts = field(repr=False)
    _basis: Supplements | None = field(default=None, repr=False)

    @property
    def model(self) -> LinearModel:
        """The most probable linear model, as the discrete-time state space (A, B, C, D, dt).

        `control.ss(*design.model)` accepts it. Signals are deviations from rest in the log's units,
        and the model's inputs are the manipulated inputs and then the measured disturbances. The
        step `dt` is the log's sample time (1 if it has none) or a multiple of that. With static
        nonlinearities, this is the linear block between them. With a gain schedule, it is the model
        of the middle region.

        Raises:
            NotReadyError: The design was not made by `design_controller`.
        """
        if self._basis is None:
            raise NotReadyError("Only a design from design_controller has a model.")
        return self._basis.model

    def figures(self) -> dict[str, Any]:
        """Return the JSON-compatible dictionary that `ddpc-gym design --json` prints.

        Beside the channel names and the entries of `Review.figures`, it holds "sample_time",
        "stride" (samples per control step), "task", "chosen" (the method's settings), "curves" (the
        static nonlinearities), "schedule" (the gain schedule, or None), "paths" (low-order process
        models), "model" and "pid".
        """
        agent = self.agent
        own = {"stride": agent.stride, "task": agent.task.to_dict(), "chosen": agent.chosen}
        own["curves"] = {
            name: {"signal": curve.knots, "straightened": curve.values}
            for name, curve in nonlinearities_by_name(agent).items()
        }
        own["schedule"] = schedule_figures(agent)
        if basis := self._basis:
            own["paths"] = path_figures(basis.paths, agent.channels)
            own["model"], own["pid"] = basis.model._asdict(), pid_figures(basis.pid, agent)
        return procedure.figures(
            self.log, self.review, sample_time=agent.channels.sample_time, **own
        )

    def write_page(self, path: FilePath) -> None:
        """Write the design and its review as one self-contained HTML page, with plots.

        Args:
            path: The file to write.
        """
        from evaluation.commissioning.design.page import write_page

        write_page(path, self.agent, self.review, self.log, self.choices, self._basis)

    def __str__(self) -> str:
        parts = (procedure.table(self.choices, width=17), self._basis, self.review)
        return "\n\n".join(str(part) for part in parts if part)


def design_controller(
    data: Any, inputs: Columns | None = None, outputs: Columns | None = None, **settings: Any
) -> Design:
    """Design an offset-free predictive controller from logged data, and review it.

    Static nonlinearities are identified from the data. The control rate, windows, method, integral
    action and weights are then chosen by the closed-loop error on the identified models. Rows with
    sensor faults are left out. The same data gives the same controller.

    Args:
        data: A `Trajectory` or a list of them, a `Log`, or anything that `read_log` takes.
        inputs: The columns of the manipulated inputs, by name or by number from 1. For
            trajectories, they only give names.
        outputs: The columns of the outputs, given like `inputs`.
        **settings: Any of the keywords below. A value of None counts as not given.

    Keyword Args:
        response: "calm", "normal" (the default) or "fast", which aim at a sensitivity peak of at
            most 1.5, 2 and 2.5.
        adaptive: Whether the controller goes on learning while it runs. The default is False.
        past, future: The past window and the horizon, in samples. If either is given, it is kept,
            and the controller acts at every sample.
        input_min, input_max, error_weight, ...: The limits and weights of `Task`. Any that are
            given are kept, and refer to the log's units and sample time. Spare inputs return to
            their `input_level`. An unstable plant may get a `set_point_rate`; infinity forbids one.
        input_noise_max: A bound on the standard deviation that sensor noise causes in each input,
            in that input's unit: a number, or one per input.
        set_point_min, set_point_max: The set-points that you need, as for `review_controller`.
        solver: The name of the QP solver. The default is "daqp".
        progress: Whether to show a progress bar. The default is False.
        disturbances, time, sheet, decimal, sample_time, output_period: As for `read_log`.

    Returns:
        The controller, its review and the reasons for each choice. A verdict of "stop" raises no
            exception, so check `review.verdict`.

    Raises:
        InputError: The data cannot be read or is too short, or a setting is unknown or invalid.
    """
    own = ("response", "adaptive", "past", "future", "solver", "progress", *Requirements._fields)
    procedure.check_setting_names(settings, *own)
    settings = {name: value for name, value in settings.items() if value is not None}
    lookup("response", response := settings.pop("response", "normal"), RESPONSES)
    lookup("solver", solver := settings.pop("solver", "daqp"), SOLVERS)
    adaptive = checks.flag("adaptive", settings.pop("adaptive", False))
    quiet = not settings.pop("progress", False)
    needed = {name: settings.pop(name, None) for name in Requirements._fields}
    log, task = procedure.log_and_task(data, inputs, outputs, settings)
    if task.terms:
        raise InputError(
            "The design tunes only the task's own weights, so it takes no terms. Add them to its "
            "result, with design.agent.retune(terms=...), and review that again."
        )
    needs = Requirements.of(task, **needed)
    windows = {name: getattr(task, name) for name in settings if name in ("past", "future")}
    # The tuner scales one weight that the user left open. Without a set-point it scales none.
    free = next((name for name in ("change_weight", "error_weight") if name not in settings), None)
    if not task.error_weight.any():
        task, free = task.replace(change_weight=settings.get("change_weight", 0.0)), None
    experiments = checked_experiments(log, task)
    with one_thread():
        plant = identify_plant(experiments, 1 if windows else None, log.output_period)
        spec = Specification(plant, task, needs, windows, free, response, adaptive, solver)
        if not settings.keys() & {"input_weight", "input_price"} and (
            rest := resting_weights(spec)
        ):
            spec = replace(spec, task=task.replace(**rest))
        channels = procedure.channels_of(log)
        paths = start_path_fits(spec, channels.sample_time or 1.0)
        best, *rivals = ranked_choices(spec, controller_kinds(spec), quiet)
        agent = best.candidate.agent(best.tuning)
        if task.banded.any() and "output_limit_weight" not in settings:
            agent.retune(
                **output_limit_weights(spec, best, agent.task, "change_weight" not in settings)
            )
        agent = with_nonlinearities(plant.curves, agent)
        agent.channels, agent.output_period = channels, log.output_period
        reviewed = partial(review_on_models, agent, log, experiments, plant.models, needs, True)
        review = reviewed()
        if "set_point_rate" not in settings:
            review = _with_ramp_if_needed(agent, review, reviewed, plant.models.is_unstable)
    basis = Supplements(spec, best, experiments, agent, review, paths)
    review = basis.final_review()
    record_verdict(agent, review)
    choices = schedule_facts(agent, spec) + explain_choices(agent, best, rivals, spec)
    return Design(agent, review, log, choices, basis)


def _with_ramp_if_needed(
    agent: PredictiveAgent, review: Review, reviewed: Callable[[], Review], is_unstable: bool
) -> Review:
    """Limit the set-points' rate if large steps are a danger, and return the agent's final review.

    They are if they outrun the log on an unstable plant, which may not come back from where the
    models are wrong, or if a ramp improves the verdict. `reviewed` reviews the agent as it then is.
    """
    may_help = is_unstable or (review.risk and review.verdict != "go")
    if not (may_help and review.set_point_rate and agent.task.error_weight.any()):
        return review
    agent.retune(set_point_rate=[float(f"{rate:.2g}") for rate in review.set_point_rate])
    ramped = reviewed()
    if is_unstable or VERDICTS.index(ramped.verdict) < VERDICTS.index(review.verdict):
        return ramped
    agent.retune(set_point_rate=None)
    return review
