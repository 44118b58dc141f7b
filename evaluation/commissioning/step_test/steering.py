"""Take the outputs to a level by one step, and turn back in time if they stray from the plan.

Signals are scaled as in `OnlineEstimate`. The generators yield an input for each sample.
"""

from collections.abc import Iterator

import numpy as np

from agents.models.miso_process import OutputModel
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.planning import Aim, planned

# Of the band. No move aims closer to an edge, and a forecast that comes much closer is an alert.
EDGE, _ALERT = 0.04, 0.01
# An output goes beyond what it has seen by this share of its room, and of the band, at most.
_ADVANCE, _STRIDE = 0.65, 0.3
# So does an input by this many times what it has seen, and this share of its range.
_GROWTH, NEW_GROUND = 2.0, 0.15
# The gain margin of a move. It is twice the last forecast's relative error, within these.
_MARGINS = (1.1, 2.5)
# In time scales. A shorter hold takes a stronger input, and relies on the model's timing too.
_BRIEF, _MARGIN_IF_BRIEF = 0.7, 1.6
# In time scales: how far a plan looks beyond its hold.
_TAIL = 3
# Of the band. A deviation from the forecast that is worth a new fit.
_SURPRISE = 0.05

Steps = Iterator[Array]


class Steering:
    """It keeps the margin and the time scale from move to move.

    Attributes:
        limits, rates: The inputs' ends in two rows, and their largest change in a sample.
        time_scale: The model's, but within a factor of two of the last move's.
    """

    def __init__(
        self, known: OnlineEstimate, limits: Array, rates: Array, rng: np.random.Generator
    ) -> None:
        self._known, self.limits, self.rates, self._rng = known, limits, rates, rng
        self.moves, self.time_scale, self._margin = 0, float(known.time_scale), _MARGINS[1]

    def distrust(self, time_scale: float) -> None:
        """For a model that has yet to predict anything."""
        self.time_scale, self._margin = time_scale, _MARGINS[1]

    def move(
        self, level: Array, weight: Array | float, scales: float, explores: bool, least: float = 0
    ) -> Steps:
        """For so many time scales, and `least` samples. Only some moves go to new ground."""
        known, last = self._known, self.time_scale
        self.time_scale = scale = float(np.clip(known.time_scale, last / 2, last * 2))
        margin = max(self._margin, _MARGIN_IF_BRIEF if scales < _BRIEF else 1.0)
        start, hold, tail = (
            known.samples,
            round(max(scales * scale, least, 3)),
            round(_TAIL * scale),
        )
        aim = self._aim(level, weight, margin, hold, explores or scales < _BRIEF)
        before, plan, channels = known.models.copy(), None, [*range(len(self.rates))]
        while (left := start + hold - known.samples) > 0:
            if plan is None or self.excess_of(np.repeat(plan, [left, tail], 0)) > 0:
                # What is left may be too short to undo anything but by a jolt.
                left, now = max(left, min(hold, round(scale / 2))), known.u[-1]
                coasting = self._forecast(known.simulated(np.tile(now, (left + tail, 1))))
                plan = planned(known.models, now, coasting, left, aim)
            yield from self.watch(np.repeat(plan, [left, tail], 0), start + hold, _SURPRISE)
            known.refit(channels)
        relaxed = max(_MARGINS[0], self._margin**0.5)
        self._margin = float(np.clip(1 + 2 * self._miss(before, start), relaxed, _MARGINS[1]))
        self.moves += 1

    def watch(self, ahead: Array, end: float, surprise: float) -> Steps:
        """Hold the first of these inputs until `end`, or until the plan needs another look."""
        known = self._known
        simulated, start = known.simulated(ahead), known.samples
        expected = self._forecast(simulated)
        surprising = surprise + 4 * known.noise / known.window**0.5
        allowed = max(_excess(expected) + _ALERT, 0.0)
        if allowed > 2 * _ALERT:  # the plan knows no way to stay inside, so look again soon
            end = min(end, start + max(self.time_scale / 5, 2))
        yield ahead[0]
        while known.samples < end:
            forecast = self._forecast(simulated)
            strays = np.abs(forecast[0] - expected[known.samples - start]) > surprising
            if strays.any() or _excess(forecast) > allowed:
                return
            yield ahead[0]

    def excess_of(self, ahead: Array) -> float:
        """Above 0 if these inputs would take an output too close to an edge."""
        return _excess(self._forecast(self._known.simulated(ahead)))

    def _aim(
        self, level: Array, weight: Array | float, margin: float, hold: int, explores: bool
    ) -> Aim:
        known, sides = self._known, np.array([[-1], [1]])
        reach = known.seen + sides * (_ADVANCE * known.room).clip(0, _STRIDE)
        inside = reach.clip(EDGE, 1 - EDGE)
        # An output that has yet to enter its band need not be there at once.
        outputs = np.array(
            [np.minimum(inside[0], known.seen[1]), np.maximum(inside[1], known.seen[0])]
        )
        tried = np.array([known.u.min(axis=0), known.u.max(axis=0)])
        growth = np.minimum(_GROWTH * np.ptp(tried, axis=0), NEW_GROUND)
        inputs = (tried + sides * growth / self._margin ** (1 if explores else 4)).clip(
            *self.limits
        )
        inputs = inputs * known.effects.any(axis=0)
        inputs = inputs.clip(*(known.u[-1] + sides * self.rates * hold / 3))
        wish = self._rng.uniform(*tried).clip(*inputs)
        return Aim(level.clip(*inside).clip(*reach), weight, wish, outputs, inputs, margin)

    def _miss(self, models: list[OutputModel], start: int) -> float:
        """How far those models missed the outputs since `start`, as a share of their motion."""
        known = self._known
        y, foreseen = known.smoothed()[start - 1 :], []
        for model, first in zip(models, y[0], strict=True):
            z = model.simulate(known.u)[start - 1 :]
            foreseen.append(model.curve.inverse(z - z[0] + model.curve(first)))
        miss = np.abs(y - np.transpose(foreseen)).max(axis=0) - 2 * known.noise
        return float(miss.max() / (np.ptp(y, axis=0).max() + _SURPRISE))

    def _forecast(self, simulated: Array) -> Array:
        """The model's outputs ahead, plus its present error.

        An error that grows goes on for a third of the lag, up to three times its size.
        """
        known = self._known
        now, width, curves = known.samples, known.window, known.curves
        recent = slice(now - 2 * width, now)
        errors = curves.forward(known.y[recent]) - simulated[recent]
        earlier, later = np.median(np.nan_to_num(errors).reshape(2, width, -1), axis=1)
        change, unsure = later - earlier, 3 * known.noise / width**0.5
        slope = (change - change.clip(-unsure, unsure)) / width
        lag = max(min(known.time_scale, self.time_scale) - known.dead_time, 0)
        times = np.minimum(np.arange(len(simulated) - now) + (width + 1) / 2, width + lag / 3)
        growth = (slope * times[:, None]).clip(-3 * np.abs(later), 3 * np.abs(later))
        return curves.inverse(simulated[now:] + later + growth)


def _excess(forecast: Array) -> float:
    return float(max(forecast.max() - 1, -forecast.min())) + _ALERT
