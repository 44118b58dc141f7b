"""The execution of one move of the step test: take the outputs to a level without leaving the band.

`Procedure` chooses the level, and `Steering` gets there by a form of event-triggered predictive
control. It plans a step with the test's rough model (`plan_move`) and holds it. At every sample it
corrects the forecast by the model's present error. If the outputs deviate from the plan or head for
an edge, it refits the model, and plans again if the old plan would come too close to an edge.

Two heuristics allow for a poor model. Each move may go only a little beyond the inputs and outputs
seen so far, as in a trust region. It must also stay in the band with a gain margin that grows with
the last move's prediction error.

The generators yield one input per sample. An input is a change from the start as a fraction of its
range, and an output's band, the range to cover, runs from 0 to 1. The time scale is roughly the
number of samples to 63% of a step response.
"""

from collections.abc import Iterator

import numpy as np

from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.planning import MoveGoal, plan_move

# No move aims closer to an edge than the first fraction of the band. A forecast that comes within
# the second calls for a new plan.
EDGE_CLEARANCE, _ALERT_DISTANCE = 0.04, 0.01
# A move takes an output beyond its range so far by at most the first fraction of its distance to
# the edge, and at most the second fraction of the band.
_OUTPUT_ADVANCE, _MAX_OUTPUT_ADVANCE = 0.65, 0.3
# A move takes an input beyond its range so far by at most the first multiple of that range, and at
# most the second fraction of its full range.
_INPUT_ADVANCE, MAX_INPUT_ADVANCE = 2.0, 0.15
# The gain margin of a move is 1 plus twice the last move's relative prediction error, but within
# these bounds.
_GAIN_MARGINS = (1.1, 2.5)
# A hold below this many time scales needs at least this gain margin, because it takes a stronger
# input and relies on the model's timing too.
_BRIEF_HOLD, _MARGIN_IF_BRIEF = 0.7, 1.6
# A plan looks this many time scales beyond its hold, to see where the outputs come to rest.
_TAIL = 3
# A deviation from the forecast by this fraction of the band, beyond the noise, calls for a refit.
_REFIT_DEVIATION = 0.05

Steps = Iterator[Array]


class Steering:
    """The controller of the test's moves, which adapts its gain margin and time scale between them.

    Attributes:
        limits: The lower and upper limits of the scaled inputs, of shape (2, inputs).
        rates: The maximum change of each scaled input in one sample.
        moves: The number of moves completed.
        time_scale: The model's time scale in samples, but within a factor of two of the last
            move's.
    """

    def __init__(
        self, estimate: OnlineEstimate, limits: Array, rates: Array, rng: np.random.Generator
    ) -> None:
        self._estimate, self.limits, self.rates, self._rng = estimate, limits, rates, rng
        self.moves, self.time_scale, self._margin = 0, float(estimate.time_scale), _GAIN_MARGINS[1]

    def reset_margin(self, time_scale: float) -> None:
        """Set the time scale and the largest gain margin, for a model that is still untested."""
        self.time_scale, self._margin = time_scale, _GAIN_MARGINS[1]

    def move(
        self, level: Array, weight: Array | float, scales: float, explores: bool, minimum: float = 0
    ) -> Steps:
        """Yield the inputs of one move, and then adapt the gain margin to its prediction error.

        Args:
            level: The target of each output.
            weight: The weight of each output's tracking error.
            scales: The hold time, in time scales.
            explores: Whether the inputs should go well beyond those tried so far. A brief move may
                always do so.
            minimum: The minimum hold time, in samples.
        """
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
                # The rest of the hold may be too short for a correction by anything but a jolt.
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
        """Yield the first input of a plan until sample `end`, or until the plan needs a review.

        A review is due if the forecast comes too close to an edge, or an output deviates from it.

        Args:
            ahead: The planned inputs, of shape (samples, inputs).
            end: The number of samples since the test's start at which the hold ends.
            tolerance: The deviation that is allowed beyond the noise, as a fraction of the band.
        """
        estimate = self._estimate
        simulated, start = estimate.simulate(ahead), estimate.samples
        expected = self._forecast(simulated)
        threshold = tolerance + 4 * estimate.noise / estimate.window**0.5
        allowed = max(_excess(expected) + _ALERT_DISTANCE, 0.0)
        if (
            allowed > 2 * _ALERT_DISTANCE
            # The plan has found no way to stay inside the band, so review it soon.
        ):
            end = min(end, start + max(self.time_scale / 5, 2))
        yield ahead[0]
        while estimate.samples < end:
            forecast = self._forecast(simulated)
            deviates = np.abs(forecast[0] - expected[estimate.samples - start]) > threshold
            if deviates.any() or _excess(forecast) > allowed:
                return
            yield ahead[0]

    def predicted_excess(self, ahead: Array) -> float:
        """Return a positive number if the inputs `ahead` would take an output too near an edge."""
        return _excess(self._forecast(self._estimate.simulate(ahead)))

    def _goal(
        self, level: Array, weight: Array | float, margin: float, hold: int, explores: bool
    ) -> MoveGoal:
        """Build a move's goal, with limits a little beyond the inputs and outputs seen so far.

        An input without a detected effect stays at its start. The rate limits must allow each step
        within a third of the hold.
        """
        estimate, sides = self._estimate, np.array([[-1], [1]])
        reach = estimate.output_range + sides * (_OUTPUT_ADVANCE * estimate.edge_distance).clip(
            0, _MAX_OUTPUT_ADVANCE
        )
        inside = reach.clip(EDGE_CLEARANCE, 1 - EDGE_CLEARANCE)
        # An output that is still outside its band need not enter it in one move.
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
        """The models' largest error since sample `start`, relative to the outputs' movement."""
        estimate = self._estimate
        y, predicted = estimate.smoothed_outputs()[start - 1 :], []
        for model, first in zip(models, y[0], strict=True):
            z = model.simulate(estimate.u)[start - 1 :]
            predicted.append(model.curve.inverse(z - z[0] + model.curve(first)))
        error = np.abs(y - np.transpose(predicted)).max(axis=0) - 2 * estimate.noise
        return float(error.max() / (np.ptp(y, axis=0).max() + _REFIT_DEVIATION))

    def _forecast(self, simulated: Array) -> Array:
        """Forecast the outputs: the simulation of g(y) from now on, plus its present error.

        The error is a median over the last smoothing window. A trend in it that exceeds the noise
        is extrapolated for a third of the plant's lag, by up to three times the error itself.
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
    """How far a forecast intrudes into the alert zone at the band's edges; negative if not."""
    return float(max(forecast.max() - 1, -forecast.min())) + _ALERT_DISTANCE
