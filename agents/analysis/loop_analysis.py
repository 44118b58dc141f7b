"""All that is measured of one controller's loop on a model set.

risk = the share of the drawn models on which the loop is unstable, or fails the stress test or
the band test.

Margins and noise are those of the nominal model, without limits.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.linear_loop import LinearLoop
from agents.analysis.pid_loop import AnyController, PidController
from agents.analysis.requirements import tracked_outputs
from agents.analysis.responses import Response, percentile_band
from agents.analysis.time_domain import TimeDomainTests
from agents.channels import Channels
from agents.control.controller import Controller
from agents.identification.diagnostics.coverage import visited_range
from agents.identification.plant_models import identify_plant
from agents.models.quantiser import Quantiser
from agents.models.uncertainty.model_set import ModelSet
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# A step is followed for this many time scales, within these numbers of the controller's steps.
_SETTLING_TIME_SCALES, _MIN_STEPS, _MAX_STEPS = 8, 80, 400
# Enough to read off a 10th and a 90th percentile.
_BAND_MODELS = 11
# Of an input's size in the log. A log's last digit causes so little hunting, which needs no word.
_MIN_HUNTING = 0.01


class LoopAnalysis:
    """Its attributes mean what those of a `Review` do.

    Attributes:
        nominal_fails: The loop is unstable or fails the stress test on the nominal model.
        band_risk: The part of the risk that only the band test finds.
        logged: The experiments, in the user's units. The models are of the straightened signals.
        u_scale: Each input's size in the log.
        tracked, range: The outputs that follow a set-point, and the levels that the log visited.
        hunts: By input: whether switching between the `sensor`'s steps moves it more than noise.
    """

    def __init__(
        self,
        controller: AnyController,
        channels: Channels,
        experiments: Sequence[Trajectory],
        models: ModelSet,
        banded: Controller | None = None,
        steps: int | None = None,
    ) -> None:
        """`controller` tracks a set-point without output limits. `banded` has those, if any.

        Each step test is followed for so many `steps`: by default, until most loops have settled.
        """
        task, stride = controller.task, controller.scaling.stride
        self.controller, self.channels, self.rows = controller, channels, sum(map(len, experiments))
        self.logged, self.models, self.open_loop = experiments, models, models.step_responses
        self.tracked, self.range = tracked_outputs(task), visited_range(experiments)
        curves, slopes = controller.curves, controller.curves.inputs.typical_slopes(task.inputs)
        self.u_scale = models.scaling.u_scale[: task.inputs] / slopes
        if stride % models.stride:
            linearised = [*map(curves.trajectory, experiments)]
            models = identify_plant(linearised, divides=stride, linear=True).models
        models = models.widened(task.inputs)
        hold, scale = stride // models.stride, self.open_loop.time_scale / stride
        steps = steps or int(np.clip(_SETTLING_TIME_SCALES * scale, _MIN_STEPS, _MAX_STEPS))
        # Frequencies enough to resolve a slow pole, and both the controller's window and its hold.
        points = np.clip(32 * scale, 2048, 8192) * min(hold, 4)
        points = max(points, hold * max(64, 2 * task.past + 2))
        loop = LinearLoop(controller, FrequencyResponses(models, task.inputs, hold, points))
        stable = loop.stable()
        fails = ~stable
        if stable.any():
            fails[stable] = TimeDomainTests(controller, models[stable], steps).fails_stress_test(
                models
            )
        self.band_risk, passed = 0.0, ~fails
        if banded and passed.any():
            fails[passed] = TimeDomainTests(controller, models[passed], steps).fails_band_test(
                banded, models
            )
            self.band_risk = float((fails & passed)[1:].mean())
        self.risk, self.nominal_fails = float(fails[1:].mean()), bool(fails[0])

        self.is_stable = bool(stable[0])
        self.gain_margins, self.delay_margin = (1.0, 1.0), 0.0
        self.sensor = Quantiser.of(np.vstack([run.y for run in experiments]))
        noise: Array = np.full(task.inputs, math.inf)
        hunting: Array = np.zeros(task.inputs)
        self.set_point_responses: list[Response] = []
        self.load_responses: list[Response] = []
        if self.is_stable:
            tests = TimeDomainTests(
                controller, models[np.flatnonzero(stable)[:_BAND_MODELS]], steps
            )
            self.set_point_responses, self.load_responses = tests.responses(channels)
            self.gain_margins, self.delay_margin = loop.gain_margins(), loop.delay_margin()
            noise = loop.noise(window=max(2 * scale, 10))[0] * models.misfit.own_noise.max()
            if self.sensor.step.any():
                hunting = tests.hunting(self.sensor)
        self.hunts = hunting > np.maximum(noise, _MIN_HUNTING)
        typical = np.maximum(noise, hunting) * models.scaling.u_scale[: task.inputs] / slopes
        by_level = typical * curves.noise_factors(task)
        if isinstance(controller, PidController):
            by_level[:] = by_level[0]  # its gains are at all levels those of the steepest
        self.input_noise, self.input_noise_range = by_level[1], by_level[::2]

    @property
    def steady_error(self) -> float:
        """The worst share of a set-point step that is left, where the inputs could remove it."""
        fractions = (
            abs(response.final_error[output] / response.size)
            for output, response in zip(self.tracked, self.set_point_responses, strict=False)
            if response.size and len(self.tracked) <= self.controller.task.inputs
        )
        return max(fractions, default=0.0)

    def step_responses(self) -> list[Response]:
        """The plant's own. An unstable one is followed to ten times the outputs' size at most."""
        y, scales = self.open_loop.y, self.models.scaling
        within = np.abs(y[0]).max(axis=(1, 2)) < 10
        y = y[:, : max(len(within) if within.all() else within.argmin(), 3)]
        samples = np.arange(y.shape[1], dtype=float) * scales.stride
        f, g = self.controller.curves.inputs, self.controller.curves.outputs
        sizes, names = f.change(scales.u_centre - scales.u_scale / 2, scales.u_scale), self.channels
        return [
            Response(
                name,
                float(sizes[i]),
                samples,
                percentile_band(g.change(scales.y_centre, y[..., i] * scales.y_scale)),
            )
            for i, name in enumerate([*names.inputs, *names.disturbances])
        ]
