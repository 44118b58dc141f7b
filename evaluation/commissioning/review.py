"""Will this controller hold on the plant that this data came from?"""

import copy
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agents import PredictiveAgent
from agents.channels import Channels
from agents.control import foresight
from agents.control.controller import Controller
from agents.identification.dataset import Data, Dataset, as_experiments
from agents.linalg import one_thread
from ddpc_gym import InputError, Task, Trajectory
from ddpc_gym.checks import Array
from ddpc_gym.storage import plain
from evaluation.commissioning import reasons
from evaluation.commissioning.linear_loop import LinearLoop, Plants
from evaluation.commissioning.models import Models
from evaluation.commissioning.reasons import Case, Finding
from evaluation.commissioning.survey import Survey, survey
from evaluation.commissioning.trials import Bench, goes_wrong
from evaluation.logs.log import Log
from evaluation.ranking.tables import printable
from evaluation.report.bands import Response

# A step is followed for this many rise times, within these numbers of the controller's steps.
_RISE_TIMES, _FEWEST_STEPS, _MOST_STEPS = 8, 80, 400
# Responses are simulated for so many inputs and outputs, on so many models.
_MOST_CHANNELS, _BAND_MODELS = 4, 11
_LEAST_ROWS = 8


@dataclass(frozen=True)
class Review:
    """What the data says about a controller's loop. Printing it gives the verdict and reasons.

    Attributes:
        verdict: "go", "caution" or "stop".
        risk: The estimated chance that the loop is unstable or oscillates against its limits.
        reasons: Plain sentences, the worst first, each with its cure.
        gain_margin, gain_margin_down: The factors on the plant's gain between which the loop stays
            stable on the most probable model. Both are 1 if it is unstable.
        delay_margin: The extra dead time that it bears, in samples of the log.
        input_noise: The standard deviation that noise gives each input.
        set_point_responses, load_responses: For a step of each set-point, and of an unmeasured
            load on each input. Empty if the loop is unstable on the most probable model.
        step_responses: The plant's own, for each input and measured disturbance.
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

    @property
    def steady_error(self) -> dict[str, list[list[float]]]:
        """Each output's error at the end of each "set_point" and "load" response."""
        responses = {"set_point": self.set_point_responses, "load": self.load_responses}
        return {name: [r.final_error for r in group] for name, group in responses.items()}

    def figures(self) -> dict[str, Any]:
        """What `--json` prints. A margin without bound is null."""
        numbers = {name: v for name, v in vars(self).items() if not name.endswith("responses")}
        return plain(numbers | {"steady_error": self.steady_error})

    def details(self, channels: Channels) -> str:
        """The margins and the noise as one line, in the log's own terms."""
        if not self.set_point_responses:
            return f"{'Margins:':14}none: the loop is unstable on the most probable model"
        noise = ", ".join(
            f"{n} {size:.3g}" for n, size in zip(channels.inputs, self.input_noise, strict=True)
        )
        delay = channels.duration(self.delay_margin) if math.isfinite(self.delay_margin) else "any"
        gain = f"{self.gain_margin_down:.2g} to {self.gain_margin:.2g} times"
        return printable(f"{'Margins:':14}gain {gain}; delay {delay}; input noise {noise}")

    def __str__(self) -> str:
        lines = [f"{'Verdict:':14}{self.verdict} (risk {self.risk:.0%})"]
        wrapper = textwrap.TextWrapper(100, f"{'-':>13} ", " " * 14, break_on_hyphens=False)
        return "\n".join(lines + [wrapper.fill(printable(reason)) for reason in self.reasons])


def review_controller(agent: PredictiveAgent, data: Data | Log) -> Review:
    """Close a fitted agent's loop, limits included, on plants that the data allows.

    The models are the review's own, with their own windows and rate. An agent that goes on
    learning is judged as it is now. The agent is not changed.

    Args:
        data: A `Trajectory` or a list of them, sampled as the agent's own data was.
    """
    if not isinstance(agent, PredictiveAgent):
        raise InputError(f"A review needs a fitted predictive agent; got a {type(agent).__name__}.")
    experiments = checked_experiments(data, agent.task)
    with one_thread():
        found = survey(experiments)
        return reviewed(agent._controller, agent.channels, experiments, found)


def checked_experiments(data: Data | Log, task: Task) -> list[Trajectory]:
    experiments = as_experiments(data.without_faults() if isinstance(data, Log) else data)
    if (longest := max(map(len, experiments))) < _LEAST_ROWS:
        raise InputError(
            f"The data has {longest} samples in a row, too few to judge a loop. Record about "
            "30 times the plant's rise time."
        )
    experiments = [run for run in experiments if len(run) > 2]
    Dataset(experiments, task.replace(past=1, future=1), False, False)  # refuses what does not suit
    return experiments


def reviewed(
    controller: Controller,
    channels: Channels,
    experiments: Sequence[Trajectory],
    found: Survey,
    designed: bool = False,
) -> Review:
    controller, notes = _reviewable(controller)
    task, stride, models = controller.task, controller.coordinates.stride, found.models
    if stride % models.stride:
        models = survey(experiments, divides=stride).models
    hold, rise = stride // models.stride, found.time_scale / stride
    steps = int(np.clip(_RISE_TIMES * rise, _FEWEST_STEPS, _MOST_STEPS))
    points = max(
        np.clip(32 * rise, 2048, 8192) * min(hold, 4), 64 * hold, 2 * hold * (task.past + 1)
    )
    loop = LinearLoop(controller, Plants.of(models, task.inputs, hold, points))
    stable = loop.stable()
    fails = ~stable
    if stable.any():
        fails[stable] = _stress_test(Bench(controller, models.only(stable)), models, steps)
    set_point: list[Response] = []
    load: list[Response] = []
    down, up, delay = 1.0, 1.0, 0.0
    noise = np.full(task.inputs, np.inf)
    if stable[0]:
        shown = models.only(np.flatnonzero(stable)[:_BAND_MODELS])
        set_point, load = _responses(controller, shown, channels, steps)
        (down, up), delay = loop.gain_margins(), loop.delay_margin() * models.stride
        noise = loop.noise(window=max(2 * rise, 10))[0]
    # With more outputs than inputs, some error is always left.
    tracked = [
        i for i in range(len(set_point)) if task.error_weight[i, i] and task.outputs <= task.inputs
    ]
    case = Case(
        controller,
        found,
        channels,
        rows=sum(map(len, experiments)),
        risk=float(fails[1:].mean()),
        nominal_fails=bool(fails[0]),
        self_defeating=bool(fails[0]) and not foresight.is_stable(controller),
        gain_margin=min(up, 1 / down if down else math.inf) if stable[0] else math.inf,
        steady_error=max((_share_left(set_point[i], i) for i in tracked), default=0.0),
        chatter=noise if stable[0] else np.zeros(task.inputs),
        designed=designed,
    )
    findings = [*reasons.findings(case), *notes]
    verdict = max((f.verdict for f in findings), key=reasons.VERDICTS.index, default="go")
    sentences = [finding.reason for finding in findings]
    if verdict == "go":
        sentences.insert(
            0, f"The loop holds on {1 - case.risk:.0%} of the plants that the data allows."
        )
    noise = noise * models.coordinates.u_scale[: task.inputs]
    own = _step_responses(found, channels)
    return Review(
        verdict, case.risk, sentences, up, down, delay, noise.tolist(), set_point, load, own
    )


def _reviewable(controller: Controller) -> tuple[Controller, list[Finding]]:
    """A copy that tracks a set-point with a quadratic cost, and what that leaves unreviewed."""
    task, predictor, coordinates = controller.task, controller.predictor, controller.coordinates
    # Output limits would only move the set-points that are tried.
    task, notes = task.replace(output_min=None, output_max=None, scheduled_bands=False), []
    if predictor.sparse:
        response = predictor.response[:, : predictor.response.shape[1] - predictor.free]
        predictor = replace(predictor, response=response, penalty=None, free=0, sparse=None)
        reason = "A 1-norm cost is too slow to simulate, so only the predictor was reviewed."
        notes.append(Finding("caution", f"{reason} Use a quadratic regulariser."))
    if not task.error_weight.any():
        weights = (1 / coordinates.y_scale**2, 1 / coordinates.u_scale[: task.inputs] ** 2)
        task = task.replace(error_weight=weights[0], change_weight=weights[1], input_price=None)
        reason = "The task has no set-point, so its predictor was reviewed as if it tracked one."
        notes.append(Finding("go", reason))
    controller = copy.copy(controller)
    controller.solver = "daqp"
    return controller.changed(task, predictor, controller.terminal), notes


def _step_sizes(bench: Bench, models: Models, size: float) -> Array:
    """Set-point steps of `size` times the data's, or as large as the inputs can hold."""
    u, y = models.set_point_steps(len(bench.headroom))
    needed = (np.abs(u) / np.maximum(bench.headroom / 2, 0.1)).max(axis=1, keepdims=True)
    return y / np.maximum(needed, 1 / size)


def _stress_test(bench: Bench, models: Models, steps: int) -> NDArray[np.bool_]:
    """With noise, all set-points go up by twice the data's size, and then as far down."""
    sizes = _step_sizes(bench, models, 2.0)
    together = sizes.sum(axis=0) / math.sqrt(len(sizes))
    set_points = np.repeat([together, -together], steps, axis=0)
    run = bench.run(set_points, np.zeros((2 * steps, len(bench.headroom))), noisy=True)
    return goes_wrong(run, set_points, steps)


def _responses(
    controller: Controller, models: Models, channels: Channels, steps: int
) -> tuple[list[Response], list[Response]]:
    bench, task, scales = Bench(controller, models), controller.task, models.coordinates
    u_scale, samples = (
        scales.u_scale[: task.inputs],
        np.arange(steps, dtype=float) * controller.coordinates.stride,
    )

    def response(name: str, size: float, set_point: Array, load: Array) -> Response:
        run = bench.run(np.tile(set_point, (steps, 1)), np.tile(load, (steps, 1)))
        y, u = run.y * scales.y_scale, run.u * u_scale
        return Response.of(name, size, samples, y, u, set_point * scales.y_scale)

    set_points = _step_sizes(bench, models, 1.0)[:_MOST_CHANNELS]
    loads = np.diag(np.clip(bench.headroom / 2, 0.1, 1.0))[:_MOST_CHANNELS]
    return (
        [
            response(channels.outputs[i], r[i] * scales.y_scale[i], r, 0 * loads[0])
            for i, r in enumerate(set_points)
        ],
        [
            response(channels.inputs[i], w[i] * u_scale[i], 0 * set_points[0], w)
            for i, w in enumerate(loads)
        ],
    )


def _share_left(response: Response, output: int) -> float:
    return abs(response.final_error[output] / response.size) if response.size else 0.0


def _step_responses(found: Survey, channels: Channels) -> list[Response]:
    scales, responses = found.models.coordinates, found.effects.responses
    # An unstable plant is followed only as far as the data's range.
    within = np.abs(responses[0]).max(axis=(1, 2)) < 10
    responses = responses[:, : max(len(within) if within.all() else within.argmin(), 3)]
    samples = np.arange(responses.shape[1], dtype=float) * found.models.stride
    return [
        Response.of(name, scales.u_scale[i], samples, responses[..., i] * scales.y_scale)
        for i, name in enumerate([*channels.inputs, *channels.disturbances])
    ]
