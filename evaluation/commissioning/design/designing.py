"""`design`: model the log, search for the best linear loop, and review that with its limits."""

from dataclasses import dataclass, field
from typing import Any

from agents import PredictiveAgent
from agents.analysis.requirements import Requirements
from agents.base import with_nonlinearities
from agents.control.optimisers.solvers import SOLVERS
from agents.identification.plant_models import identify_plant
from agents.linalg import one_thread
from agents.tuning.mpc import ranked_choices
from agents.tuning.specification import RESPONSES, Specification
from ddpc_gym import NotReadyError, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath
from evaluation.commissioning import procedure
from evaluation.commissioning.design.candidates import controller_kinds
from evaluation.commissioning.design.channel_text import path_figures
from evaluation.commissioning.design.explanation import Facts, explained, named_curves
from evaluation.commissioning.design.linear_model import LinearModel
from evaluation.commissioning.design.output_limits import band_weights
from evaluation.commissioning.design.pid_text import pid_figures
from evaluation.commissioning.design.supplements import Basis, begun_paths
from evaluation.commissioning.experiments import checked_experiments
from evaluation.commissioning.logs.log import Columns, Log
from evaluation.commissioning.review.verdict import Review, reviewed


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
    choices: Facts = field(repr=False)
    _basis: Basis | None = field(default=None, repr=False)

    @property
    def model(self) -> LinearModel:
        """(A, B, C, D, dt) in the log's units, as `control.ss(*design.model)` takes them.

        With curves, it is the model between them: that of the straightened signals.
        """
        if self._basis is None:
            raise NotReadyError("Only a design from design_controller has a model.")
        return self._basis.model

    def figures(self) -> dict[str, Any]:
        """What `ddpc-gym design --json` prints."""
        agent = self.agent
        own = {"stride": agent.stride, "task": agent.task.to_dict(), "chosen": agent.chosen}
        own["curves"] = {
            name: {"signal": curve.knots, "straightened": curve.values}
            for name, curve in named_curves(agent).items()
        }
        if basis := self._basis:
            own["paths"] = path_figures(basis.paths, agent.channels)
            own["model"], own["pid"] = basis.model._asdict(), pid_figures(basis.pid, agent)
        return procedure.figures(
            self.log, self.review, sample_time=agent.channels.sample_time, **own
        )

    def write_page(self, path: FilePath) -> None:
        """Write the review as one HTML page that needs no network."""
        from evaluation.commissioning.design.page import write_page

        write_page(path, self.agent, self.review, self.log, self.choices, self._basis)

    def __str__(self) -> str:
        parts = (procedure.table(self.choices, width=17), self._basis, self.review)
        return "\n\n".join(str(part) for part in parts if part)


def design_controller(
    data: Any, inputs: Columns | None = None, outputs: Columns | None = None, **settings: Any
) -> Design:
    """Choose the curves, rate, windows, method, integral action and weights, by closed-loop error.

    Bad stretches of the data are left out. The same data gives the same controller.

    Args:
        data: A `Trajectory` or a list of them; or anything that `read_log` takes, with its
            `inputs` and `outputs`.
        settings: `response` is "calm", "normal" or "fast". `adaptive=True` gives a controller that
            goes on learning. Limits and weights are as for `Task`; they, `past` and `future` are
            kept if given, and count in samples of the log. `input_noise_max` bounds the standard
            deviation that noise gives each input. `set_point_min` and `set_point_max` are as for
            `review_controller`. Also `solver`, `progress`, and the keywords of `read_log`.
    """
    own = ("response", "adaptive", "past", "future", "solver", "progress", *Requirements._fields)
    procedure.check_names(settings, *own)
    settings = {name: value for name, value in settings.items() if value is not None}
    lookup("response", response := settings.pop("response", "normal"), RESPONSES)
    lookup("solver", solver := settings.pop("solver", "daqp"), SOLVERS)
    adaptive = checks.flag("adaptive", settings.pop("adaptive", False))
    quiet = not settings.pop("progress", False)
    needed = {name: settings.pop(name, None) for name in Requirements._fields}
    log, task = procedure.log_and_task(data, inputs, outputs, settings)
    needs = Requirements.of(task, **needed)
    windows = {name: getattr(task, name) for name in settings if name in ("past", "future")}
    free = next((name for name in ("change_weight", "error_weight") if name not in settings), None)
    if not task.error_weight.any():
        task, free = task.replace(change_weight=settings.get("change_weight", 0.0)), None
    experiments = checked_experiments(log, task)
    with one_thread():
        plant = identify_plant(experiments, 1 if windows else None, log.output_period)
        spec = Specification(plant, task, needs, windows, free, response, adaptive, solver)
        channels = procedure.channels_of(log)
        paths = begun_paths(spec, channels.sample_time or 1.0)
        best, *rivals = ranked_choices(spec, controller_kinds(spec), quiet)
        agent = best.candidate.agent(best.tuning)
        if task.banded.any() and "output_limit_weight" not in settings:
            agent.retune(**band_weights(spec, best, agent.task, "change_weight" not in settings))
        agent = with_nonlinearities(plant.curves, agent)
        agent.channels, agent.output_period = channels, log.output_period
        review = reviewed(agent, experiments, plant.models, needs, designed=True)
    agent.set_point_range, agent.verdict = review.set_point_range, review.verdict
    basis = Basis(spec, best.bounds, experiments, agent, review, paths)
    return Design(agent, review, log, explained(agent, best, rivals, spec), basis)
