"""The execution of one move of the step test: take the outputs to a level without leaving the band.

`Procedure` chooses the level, and `Steering` gets there by a form of event-triggered predictive
control. It plans a step with the test's rough model (`plan_move`) and holds it. At every sample it
corrects the forecast by the model's error and its trend. If the outputs deviate from the plan or
head for an edge, it refits the model, and plans again if the old plan would come too close to one.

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
from agents.models.uncertainty.step_responses import RESPONSE_TIME_SCALES
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.band import EDGE_CLEARANCE, LEVEL_TOLERANCE, MIN_RESPONSE
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.planning import MoveGoal, plan_move

# A move takes an output beyond its range so far by at most this fraction of its distance to the
# edge.
_OUTPUT_ADVANCE = 0.65
# A move takes an input beyond its range so far by at most `_INPUT_ADVANCE` times that range, and by
# at most the fraction `MAX_INPUT_ADVANCE` of its full range.
_INPUT_ADVANCE, MAX_INPUT_ADVANCE = 2.0, 0.15
# The gain margin of a move is 1 plus twice the last move's relative prediction error, but within
# these bounds.
_GAIN_MARGINS = (1.1, 2.5)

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
            explores: Whether the inputs should go well beyond those tried so far.
            minimum: The minimum hold time, in samples.
        """
        estimate, last = self._estimate, self.time_scale
        self.time_scale = scale = float(np.clip(estimate.time_scale, last / 2, last * 2))
        start, hold = estimate.samples, round(max(scales * scale, minimum, 3))
        # The plan looks `tail` samples beyond its hold, to see where the outputs come to rest.
        tail = round(RESPONSE_TIME_SCALES * scale)
        goal = self._goal(level, weight, hold, explores)
        before, plan, channels = estimate.models.copy(), None, [*range(len(self.rates))]
        while (left := start + hold - estimate.samples) > 0:
            if plan is None or self.predicted_excess(np.repeat(plan, [left, tail], 0)) > 0:
                # The rest of the hold may be too short for a correction by anything but a jolt.
                left, now = max(left, min(hold, round(scale / 2))), estimate.u[-1]
                free_response = self._forecast(estimate.simulate(np.tile(now, (left + tail, 1))))
                plan = plan_move(estimate.models, now, free_response, left, goal)
            yield from self.hold_input(
                np.repeat(plan, [left, tail], 0), start + hold, LEVEL_TOLERANCE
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
        allowed = max(_excess(expected) + MIN_RESPONSE, 0.0)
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

    def _goal(self, level: Array, weight: Array | float, hold: int, explores: bool) -> MoveGoal:
        """Build a move's goal, with limits a little beyond the inputs and outputs seen so far.

        An input without a detected effect stays at its start. The rate limits must allow each step
        within a third of the hold.
        """
        estimate, sides = self._estimate, np.array([[-1], [1]])
        reach = estimate.output_range + sides * _OUTPUT_ADVANCE * estimate.edge_distance.clip(min=0)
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
            level.clip(*inside).clip(*reach), weight, preferred_input, outputs, inputs, self._margin
        )

    def _prediction_error(self, models: list[OutputModel], start: int) -> float:
        """The models' largest error since sample `start`, relative to the outputs' movement."""
        estimate = self._estimate
        y, predicted = estimate.smoothed_outputs()[start - 1 :], []
        for model, first in zip(models, y[0], strict=True):
            z = model.simulate(estimate.u)[start - 1 :]
            predicted.append(model.curve.inverse(z - z[0] + model.curve(first)))
        error = np.abs(y - np.transpose(predicted)).max(axis=0) - 2 * estimate.noise
        return float(error.max() / (np.ptp(y, axis=0).max() + LEVEL_TOLERANCE))

    def _forecast(self, simulated: Array) -> Array:
        """Forecast the outputs: the simulation of g(y) from now on, plus its present error.

        The error is a median over the last smoothing window. It grows where the plant's gain
        exceeds the model's, and the output would then overshoot the band. So, as a heuristic, a
        trend in it beyond the noise is extrapolated for a third of the plant's lag, by up to three
        times the error itself.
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
    """How much nearer than `MIN_RESPONSE` a forecast comes to an edge; negative if it does not."""
    return float(max(forecast.max() - 1, -forecast.min())) + MIN_RESPONSE
