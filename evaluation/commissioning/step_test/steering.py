"""Take the outputs to a level by one step, and turn back in time if they stray from the plan.

Signals are scaled as in `OnlineEstimate`. The generators yield an input for each sample.
"""

from collections.abc import Iterator

import numpy as np

from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.planning import MoveGoal, plan_move

# Of the band. No move aims closer to an edge, and a forecast that comes much closer is an alert.
EDGE_CLEARANCE, _ALERT_DISTANCE = 0.04, 0.01
# An output goes beyond what it has seen by this share of its room, and of the band, at most.
_OUTPUT_ADVANCE, _MAX_OUTPUT_ADVANCE = 0.65, 0.3
# So does an input by this many times what it has seen, and this share of its range.
_INPUT_ADVANCE, MAX_INPUT_ADVANCE = 2.0, 0.15
# The gain margin of a move. It is twice the last forecast's relative error, within these.
_GAIN_MARGINS = (1.1, 2.5)
# In time scales. A shorter hold takes a stronger input, and relies on the model's timing too.
_BRIEF_HOLD, _MARGIN_IF_BRIEF = 0.7, 1.6
# In time scales: how far a plan looks beyond its hold.
_TAIL = 3
# Of the band. A deviation from the forecast that is worth a new fit.
_REFIT_DEVIATION = 0.05

Steps = Iterator[Array]


class Steering:
    """It keeps the margin and the time scale from move to move.

    Attributes:
        limits, rates: The inputs' ends in two rows, and their largest change in a sample.
        time_scale: The model's, but within a factor of two of the last move's.
    """

    def __init__(
        self, estimate: OnlineEstimate, limits: Array, rates: Array, rng: np.random.Generator
    ) -> None:
        self._estimate, self.limits, self.rates, self._rng = estimate, limits, rates, rng
        self.moves, self.time_scale, self._margin = 0, float(estimate.time_scale), _GAIN_MARGINS[1]

    def reset_margin(self, time_scale: float) -> None:
        """For a model that has yet to predict anything."""
        self.time_scale, self._margin = time_scale, _GAIN_MARGINS[1]

    def move(
        self, level: Array, weight: Array | float, scales: float, explores: bool, minimum: float = 0
    ) -> Steps:
        """For so many time scales, and `least` samples. Only some moves go to new ground."""
        estimate, last = self._estimate, self.time_scale
        self.time_scale = scale = float(np.clip(estimate.time_scale, last / 2, last * 2))
        margin = max(self._margin, _MARGIN_IF_BRIEF if scales < _BRIEF_HOLD else 1.0)
        start, hold, tail = (
            estimate.samples,
            round(max(scales * scale, minimum, 3)),
            round(_TAIL * scale),
        )
        goal = self._goal(level, weight, margin, hold, explores or scales < _BRIEF_HOLD)
        before, plan, channels = estimate.models.copy(), None, [*range(len(self.rates))]
        while (left := start + hold - estimate.samples) > 0:
            if plan is None or self.predicted_excess(np.repeat(plan, [left, tail], 0)) > 0:
                # What is left may be too short to undo anything but by a jolt.
                left, now = max(left, min(hold, round(scale / 2))), estimate.u[-1]
                free_response = self._forecast(estimate.simulate(np.tile(now, (left + tail, 1))))
                plan = plan_move(estimate.models, now, free_response, left, goal)
            yield from self.hold_input(
                np.repeat(plan, [left, tail], 0), start + hold, _REFIT_DEVIATION
            )
            estimate.refit(channels)
        relaxed = max(_GAIN_MARGINS[0], self._margin**0.5)
        self._margin = float(
            np.clip(1 + 2 * self._prediction_error(before, start), relaxed, _GAIN_MARGINS[1])
        )
        self.moves += 1

    def hold_input(self, ahead: Array, end: float, tolerance: float) -> Steps:
        """Hold the first of these inputs until `end`, or until the plan needs another look."""
        estimate = self._estimate
        simulated, start = estimate.simulate(ahead), estimate.samples
        expected = self._forecast(simulated)
        threshold = tolerance + 4 * estimate.noise / estimate.window**0.5
        allowed = max(_excess(expected) + _ALERT_DISTANCE, 0.0)
        if (
            allowed > 2 * _ALERT_DISTANCE
        ):  # the plan knows no way to stay inside, so look again soon
            end = min(end, start + max(self.time_scale / 5, 2))
        yield ahead[0]
        while estimate.samples < end:
            forecast = self._forecast(simulated)
            deviates = np.abs(forecast[0] - expected[estimate.samples - start]) > threshold
            if deviates.any() or _excess(forecast) > allowed:
                return
            yield ahead[0]

    def predicted_excess(self, ahead: Array) -> float:
        """Above 0 if these inputs would take an output too close to an edge."""
        return _excess(self._forecast(self._estimate.simulate(ahead)))

    def _goal(
        self, level: Array, weight: Array | float, margin: float, hold: int, explores: bool
    ) -> MoveGoal:
        estimate, sides = self._estimate, np.array([[-1], [1]])
        reach = estimate.output_range + sides * (_OUTPUT_ADVANCE * estimate.edge_distance).clip(
            0, _MAX_OUTPUT_ADVANCE
        )
        inside = reach.clip(EDGE_CLEARANCE, 1 - EDGE_CLEARANCE)
        # An output that has yet to enter its band need not be there at once.
        outputs = np.array(
            [
                np.minimum(inside[0], estimate.output_range[1]),
                np.maximum(inside[1], estimate.output_range[0]),
            ]
        )
        tried = np.array([estimate.u.min(axis=0), estimate.u.max(axis=0)])
        growth = np.minimum(_INPUT_ADVANCE * np.ptp(tried, axis=0), MAX_INPUT_ADVANCE)
        inputs = (tried + sides * growth / self._margin ** (1 if explores else 4)).clip(
            *self.limits
        )
        inputs = inputs * estimate.effects.any(axis=0)
        inputs = inputs.clip(*(estimate.u[-1] + sides * self.rates * hold / 3))
        preferred_input = self._rng.uniform(*tried).clip(*inputs)
        return MoveGoal(
            level.clip(*inside).clip(*reach), weight, preferred_input, outputs, inputs, margin
        )

    def _prediction_error(self, models: list[OutputModel], start: int) -> float:
        """How far those models missed the outputs since `start`, as a share of their motion."""
        estimate = self._estimate
        y, predicted = estimate.smoothed_outputs()[start - 1 :], []
        for model, first in zip(models, y[0], strict=True):
            z = model.simulate(estimate.u)[start - 1 :]
            predicted.append(model.curve.inverse(z - z[0] + model.curve(first)))
        error = np.abs(y - np.transpose(predicted)).max(axis=0) - 2 * estimate.noise
        return float(error.max() / (np.ptp(y, axis=0).max() + _REFIT_DEVIATION))

    def _forecast(self, simulated: Array) -> Array:
        """The model's outputs ahead, plus its present error.

        An error that grows goes on for a third of the lag, up to three times its size.
        """
        estimate = self._estimate
        now, width, curves = estimate.samples, estimate.window, estimate.curves
        recent = slice(now - 2 * width, now)
        errors = curves.forward(estimate.y[recent]) - simulated[recent]
        earlier, later = np.median(np.nan_to_num(errors).reshape(2, width, -1), axis=1)
        change, noise_bound = later - earlier, 3 * estimate.noise / width**0.5
        slope = (change - change.clip(-noise_bound, noise_bound)) / width
        lag = max(min(estimate.time_scale, self.time_scale) - estimate.dead_time, 0)
        times = np.minimum(np.arange(len(simulated) - now) + (width + 1) / 2, width + lag / 3)
        growth = (slope * times[:, None]).clip(-3 * np.abs(later), 3 * np.abs(later))
        return curves.inverse(simulated[now:] + later + growth)


def _excess(forecast: Array) -> float:
    return float(max(forecast.max() - 1, -forecast.min())) + _ALERT_DISTANCE
