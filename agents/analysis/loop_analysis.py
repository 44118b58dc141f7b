"""The closed-loop figures on which the review of a controller bases its verdict.

This module combines the frequency-domain analysis of `linear_loop` with the simulations of
`time_domain`. The main figure is a Monte Carlo estimate over models drawn from the posterior:

    risk = the fraction of the drawn models on which the loop is unstable, fails the stress test
           (large set-point steps with limits) or fails the band test (return to the output limits).

The gain margins, the delay margin and the input noise are those of the nominal model, without
limits. The model set holds that model first, and then the draws. A gain-scheduled controller is
analysed region by region, with the scheduling variable frozen.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.analysis.extrapolation import Extrapolation
from agents.analysis.frequency_response import FrequencyResponses
from agents.analysis.linear_loop import LinearLoop
from agents.analysis.pid_loop import AnyController, PidController
from agents.analysis.requirements import MODEL_COUNT, tracked_outputs
from agents.analysis.responses import Response, percentile_band
from agents.analysis.time_domain import TimeDomainTests
from agents.channels import Channels
from agents.control.hammerstein_wiener import curves_of
from agents.control.mpc import MPC
from agents.identification.diagnostics.coverage import disturbance_range, visited_range
from agents.identification.plant_models import identify_plant
from agents.models.quantiser import Quantiser
from agents.models.uncertainty.model_set import ModelSet
from agents.models.uncertainty.varying_set import Region, VaryingModelSet, visited_regions
from agents.significance import EXTREME_MOVE
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# Most loops settle within `_SETTLING_TIME_SCALES` times the plant's time scale (the time to half of
# its step response). A step is simulated for that long, within the two bounds in controller steps.
_SETTLING_TIME_SCALES, _MIN_STEPS, _MAX_STEPS = 8, 80, 400
# A quantised sensor's limit cycle (hunting) is not reported below this fraction of an input's
# standard deviation in the log. Rounding to the log's last digit alone causes that much.
_MIN_HUNTING = 0.01


class LoopAnalysis:
    """The risk, margins, noise and step responses of one controller's loop on a model set.

    All are computed on construction. Attributes that are not listed, such as `risk`, `delay_margin`
    and `input_noise`, are as in `Review`.

    Attributes:
        is_stable: Whether the loop without limits is stable on the nominal model.
        nominal_fails: Whether the loop is unstable or fails a test on the nominal model.
        band_risk: The part of the risk that only the band test finds.
        gain_margins: The lower and the upper gain margin. Both are 1 for an unstable loop.
        logged: The experiments, in the user's units. The models are of the linearised signals.
        rows: The total number of samples in the experiments.
        open_loop: The models' own step responses, in scaled signals.
        u_scale: Each input's standard deviation in the log, in the user's units.
        tracked: The indices of the outputs that follow a set-point.
        range: The output levels that the log visited.
        disturbance_range: The same for the measured disturbances, or None without any.
        extrapolation: How far the largest steps go beyond the log; None unless `is_stable`.
        is_scheduled: Whether the figures are those of a gain-scheduled controller.
        sensor: The quantisation of the logged outputs.
        hunts: Whether the limit cycle between two quantisation levels of the sensor moves each
            input more than noise does.
    """

    def __init__(
        self,
        controller: AnyController,
        channels: Channels,
        experiments: Sequence[Trajectory],
        models: ModelSet,
        banded: MPC | None = None,
        steps: int | None = None,
        region: tuple[int, Region] | None = None,
    ) -> None:
        """Analyse the loop.

        Args:
            controller: The controller, set to track a set-point without output limits.
            channels: The names of the signals.
            experiments: The logged data, in the user's units.
            models: The plants that the data allows. They are identified afresh if their step
                does not divide the controller's.
            banded: The same controller with its output limits, if it has any.
            steps: The length of each simulated step in controller steps. The default lets most
                loops settle.
            region: The index of a measured disturbance, and the part of its range for which the
                controller is meant. The default is all of the logged range.
        """
        task, stride = controller.task, controller.scaling.stride
        self.controller, self.channels, self.rows = controller, channels, sum(map(len, experiments))
        self.logged, self.models, self.open_loop = experiments, models, models.step_responses
        self.tracked, self.range = tracked_outputs(task), visited_range(experiments)
        curves = self._curves = curves_of(controller)
        slopes = curves.inputs.typical_slopes(task.inputs)
        self.u_scale = models.scaling.u_scale[: task.inputs] / slopes
        if stride % models.stride:
            linearised = [*map(curves.trajectory, experiments)]
            models = identify_plant(linearised, divides=stride, linear=True).models
        self.disturbance_range, self.is_scheduled = disturbance_range(experiments), bool(region)
        if region and isinstance(models, VaryingModelSet) and models.lifting.channel == region[0]:
            models = models.within(region[1])
        models = models.with_gain_errors(task.inputs)
        hold, scale = stride // models.stride, self.open_loop.time_scale / stride
        steps = steps or int(np.clip(_SETTLING_TIME_SCALES * scale, _MIN_STEPS, _MAX_STEPS))
        # The frequency grid must resolve a slow pole, and span the controller's window and hold.
        points = np.clip(32 * scale, 2048, 8192) * min(hold, 4)
        points = max(points, hold * max(64, 2 * task.past + 2))
        loop = LinearLoop(controller, FrequencyResponses(models, task.inputs, hold, points))
        stable = loop.stable()
        fails = ~stable
        self.extrapolation: Extrapolation | None = None
        if stable.any():
            test = TimeDomainTests(controller, models[stable], steps).stress_test(
                models, self.range
            )
            fails[stable] = test.fails
            if stable[0]:
                self.extrapolation = Extrapolation.of(
                    test, experiments, curves, self.tracked, stride, self.open_loop.time_scale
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
            tests = TimeDomainTests(controller, models[np.flatnonzero(stable)[:MODEL_COUNT]], steps)
            self.set_point_responses, self.load_responses = tests.responses(channels)
            self.gain_margins, self.delay_margin = loop.gain_margins(), loop.delay_margin()
            noise = loop.noise(window=max(2 * scale, 10))[0] * models.misfit.own_noise.max()
            if self.sensor.step.any():
                hunting = tests.hunting(self.sensor)
        self.hunts = hunting > np.maximum(noise, _MIN_HUNTING)
        typical = np.maximum(noise, hunting) * models.scaling.u_scale[: task.inputs] / slopes
        by_level = typical * curves.noise_factors(task)
        if isinstance(controller, PidController):
            # A PID's gains suit the steepest part of the static nonlinearities at every level.
            by_level[:] = by_level[0]
        self.input_noise, self.input_noise_range = by_level[1], by_level[::2]

    @classmethod
    def over_regions(
        cls,
        controller: MPC,
        channels: Channels,
        experiments: Sequence[Trajectory],
        models: ModelSet,
        banded: MPC | None = None,
    ) -> "LoopAnalysis":
        """Analyse an MPC in each region of its gain schedule that the log visits, if it has one.

        The responses are those of the middle region, as is `input_noise`. The rest are the worst.
        """
        if not (schedule := controller.schedule):
            return cls(controller, channels, experiments, models, banded)
        levels = np.concatenate([run.d[:, schedule.channel] for run in experiments])
        loops = []
        for index, region in visited_regions(schedule, levels).items():
            own, limited = controller.frozen(index), banded and banded.frozen(index)
            at = schedule.channel, region
            loops.append(cls(own, channels, experiments, models, limited, region=at))
        worst = loops[len(loops) // 2]
        for other in loops:
            worst._take_worse(other)
        return worst

    def _take_worse(self, other: "LoopAnalysis") -> None:
        """Replace each figure by that of another analysis, where that is worse."""
        self.risk, self.band_risk = max((a.risk, a.band_risk) for a in (self, other))
        self.is_stable &= other.is_stable
        self.nominal_fails |= other.nominal_fails
        down, up = zip(self.gain_margins, other.gain_margins, strict=True)
        self.gain_margins = max(down), min(up)
        self.delay_margin = min(self.delay_margin, other.delay_margin)
        self.hunts = self.hunts | other.hunts
        ends = np.vstack([self.input_noise_range, other.input_noise_range])
        self.input_noise_range = np.stack([ends.min(axis=0), ends.max(axis=0)])
        both = filter(None, (self.extrapolation, other.extrapolation))
        self.extrapolation = max(both, key=lambda found: found.speed_ratio, default=None)

    @property
    def steady_error(self) -> float:
        """The largest final error after a set-point step, as a fraction of the step.

        It is 0 with more tracked outputs than inputs, where no controller could remove the error.
        """
        fractions = (
            abs(response.final_error[output] / response.size)
            for output, response in zip(self.tracked, self.set_point_responses, strict=False)
            if response.size and len(self.tracked) <= self.controller.task.inputs
        )
        return max(fractions, default=0.0)

    def step_responses(self) -> list[Response]:
        """Return the plant's open-loop response to a step of each input and measured disturbance.

        A response is cut off where an output reaches ten of its standard deviations in the log,
        as that of an unstable plant does.
        """
        y, scales = self.open_loop.y, self.models.scaling
        within = np.abs(y[0]).max(axis=(1, 2)) < EXTREME_MOVE
        y = y[:, : max(len(within) if within.all() else within.argmin(), 3)]
        samples = np.arange(y.shape[1], dtype=float) * scales.stride
        f, g = self._curves.inputs, self._curves.outputs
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
