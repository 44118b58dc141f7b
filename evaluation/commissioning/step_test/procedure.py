"""The sequence of stages of the automatic step test, which decides what to do next and when to end.

The test is an adaptive identification experiment. It knows only the inputs' limits and each
output's band, the range to cover, and it refits a rough model as it goes. Its rules are heuristics:

1. "listening": hold the inputs, to measure the noise and let the outputs settle.
2. "probing": step each input to alternate sides, doubling the step until an output responds.
3. "raising" and "lowering": take each output to both ends of its band, in cautious moves.
4. "visiting": move between random levels with random hold times, until there has been a move or
   two for each parameter of the model, and another would hardly improve the model.

`StepTest` applies the inputs to the rig, and `Steering` carries out each move: one planned step,
held for a given time. The generators here yield one input per sample, and expect its reading to be
in the estimate when they resume. An input is a change from the start as a fraction of its range,
and an output's band runs from 0 to 1. The time scale is roughly the number of samples to 63% of a
step response.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from agents.identification.diagnostics.coverage import MIN_LEVELS
from agents.significance import is_significant
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.band import (
    CLEAR_RESPONSE,
    EDGE_CLEARANCE,
    LARGE_RESPONSE,
    LEVEL_TOLERANCE,
    MIN_RESPONSE,
)
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.steering import MAX_INPUT_ADVANCE, Steering, Steps

# The shortest hold, in samples, gives the noise's standard deviation to within a sixth. Listening
# repeats it, and waits at most `_MAX_LISTENING_SAMPLES` for the plant to settle.
_MIN_HOLD, _MAX_LISTENING_SAMPLES = 20, 1000
# The first probe is this fraction of the input's range, held for `_MIN_HOLD`. Each
# doubling holds 1.4 times as long, so a dead time of 100 samples ends before the probe passes 4%.
FIRST_PROBE_SIZE = 0.005
# A probe with a clear response needs repeating rather than enlarging. It still grows by this
# fraction of a doubling, because a load disturbance may have caused the response.
_DOUBLINGS_IF_CLEAR = 0.1
# These hold times are in time scales. `_HOLD` shows most of a response, and serves probes and moves
# towards an end of the band. Visits draw theirs log-uniformly from the range `_VISIT_HOLDS`.
_HOLD, _VISIT_HOLDS = 1.3, (0.35, 2.2)
# An end of the band is given up after this many moves that reach nothing new. A move in which the
# output makes no progress at all counts twice.
_MAX_STALLS = 8
# The test goes on while another move would lower the model's relative error by this amount. A late
# fault raises that error, which gives the supervisor more time to detect it.
_MIN_IMPROVEMENT = 2e-3


class Procedure:
    """The state of one step test: its stage, and its progress on each input and output.

    Args:
        estimate: The data and the model so far. The caller adds each sample, and the procedure
            refits the model.
        limits: The lower and upper limits of the scaled inputs, of shape (2, inputs).
        rates: The maximum change of each scaled input in one sample.
        seed: The seed of the random levels and hold times.
        closed_loop: Whether the user's controller holds the plant.

    Attributes:
        stage: "listening", "probing", "raising", "lowering" or "visiting".
        subject: The index of the input that is probed, or of the output that is raised or lowered.
        steering: The `Steering` that carries out the moves.
    """

    def __init__(
        self, estimate: OnlineEstimate, limits: Array, rates: Array, seed: int, closed_loop: bool
    ) -> None:
        self._estimate, self._rng = estimate, np.random.default_rng(seed)
        self._closed_loop = closed_loop
        self.steering = Steering(estimate, limits, rates, self._rng)
        self.stage, self.subject, self._visits = "listening", 0, 0
        self._doublings, self._probed = np.zeros(len(rates)), np.zeros((2, len(rates)))
        self._sides = np.where(limits[1] >= -limits[0], 1, 0)
        self._stalls = np.zeros((2, len(estimate.models)), dtype=int)

    def steps(self) -> Steps:
        """Yield the scaled input for each sample, until the test is complete.

        The stage is chosen afresh after each probe or move, so the test can return to an earlier
        one.
        """
        estimate, levels = self._estimate, self._levels()
        yield from self._listen()
        while True:
            if (unknown := ~estimate.effects.any(axis=0) & self._unprobed().any(axis=0)).any():
                yield from self._probe(int(unknown.argmax()))
            elif ends := self._open_ends():
                yield from self._approach_end(*ends[0])
            elif estimate.effects.any() and self.moves_left > 0:
                self.stage, self._visits = "visiting", self._visits + 1
                scales = np.exp(self._rng.uniform(*np.log(_VISIT_HOLDS)))
                yield from self.steering.move(next(levels), 1.0, scales, explores=False)
            else:
                return

    @property
    def moves_left(self) -> int:
        """The number of moves that the test still needs. It is complete at 0 or less.

        As a heuristic, each parameter of the largest output model takes one move, and those of the
        largest model from one input to one output take a second as a check. There are also at least
        `MIN_LEVELS` - 1 visits, since the moves to the ends have passed through a level. Beyond
        that, the relative error is taken to be c / sqrt(n) after n moves, and the test goes on
        until its slope c / (2 n^1.5) is down to `_MIN_IMPROVEMENT`.
        """
        counts, moves = self._estimate.parameter_counts, self.steering.moves
        c = self._estimate.relative_error * moves**0.5
        worthwhile = (c / (2 * _MIN_IMPROVEMENT)) ** (2 / 3)
        needed = max(counts.sum(axis=1).max() + counts.max(), worthwhile)
        return int(np.ceil(max(MIN_LEVELS - 1 - self._visits, needed - moves)))

    def _listen(self) -> Steps:
        """Hold the inputs until the outputs have settled, or would soon drift out of their band.

        In closed loop a drift is the controller's own transient, so it does not end the wait. It
        would be mistaken for the response to the first probes.
        """
        estimate = self._estimate
        while estimate.samples < _MAX_LISTENING_SAMPLES:
            end = estimate.samples + _MIN_HOLD
            while estimate.samples < end or np.isnan(estimate.y).all(axis=0).any():
                yield np.zeros(len(self._sides))
            level, change = estimate.measure_noise(_MIN_HOLD)
            leaves = np.where(change > 0, 1 - level, level) < 10 * np.abs(change)
            is_urgent = leaves[change != 0].any() and not self._closed_loop
            if is_urgent or (np.abs(change) < MIN_RESPONSE / 2).all():
                break
        estimate.refit([])
        # The first probe may go the wrong way, so it is smaller if an output is close to an edge.
        edge_distance = np.abs(np.append(level, 1 - level)).min()
        self._doublings += np.log2(np.clip(edge_distance / CLEAR_RESPONSE, 0.25, 1.0))
        self._drift, self._listening_end = change / _MIN_HOLD, estimate.samples

    def _unprobed(self) -> NDArray[np.bool_]:
        """Whether the probes have yet to reach each input's lower and upper limit: (2, inputs)."""
        return (self.steering.limits - self._probed) * [[-1], [1]] > 0

    def _probe(self, channel: int) -> Steps:
        """Apply one probing step to an input, and set the size of its next one."""
        estimate, steering = self._estimate, self.steering
        self.stage, self.subject = "probing", channel
        size = FIRST_PROBE_SIZE * 2 ** self._doublings[channel]
        hold, probes = _hold_for(size), np.zeros((2, len(self._sides)))
        probes[:, channel] = np.clip([-size, size], *steering.limits[:, channel])
        side = self._choose_side(channel, probes, hold)
        u, self._sides[channel] = probes[side], 1 - side
        self._probed[side, channel] = u[channel]
        start, before = estimate.samples, estimate.smoothed_outputs()[-1]
        # A probe ends once an output has moved clearly, or half way to an edge.
        threshold = (np.abs([before, 1 - before]) / 2).clip(
            MIN_RESPONSE, CLEAR_RESPONSE
        ) + 2 * estimate.noise
        # However noisy an output is, it must get no closer to an edge than a move would take it.
        threshold = np.minimum(
            threshold, (np.abs([before, 1 - before]) - EDGE_CLEARANCE).clip(min=MIN_RESPONSE)
        )
        end, minimum, is_clear = float(start + hold), 0.0, False
        while estimate.samples < end and not is_clear:
            refit_at = min(end, estimate.samples + hold // 2)
            yield from steering.hold_input(np.tile(u, (hold, 1)), refit_at, MIN_RESPONSE)
            estimate.refit([channel])
            if estimate.effects[:, channel].any():
                # The response may be to an earlier probe. If so, this probe's comes within a hold.
                minimum = minimum or estimate.samples + 0.7 * hold
                end = max(minimum, start + min(_HOLD * estimate.time_scale, 3 * hold))
            moved = (
                estimate.smoothed_outputs()[-1] - before - self._drift * (estimate.samples - start)
            )
            is_clear = (np.array([-moved, moved]) > threshold).any()
        self._doublings[channel] += _DOUBLINGS_IF_CLEAR if is_clear else 1.0
        steering.reset_margin((estimate.samples - start) / _HOLD)

    def _choose_side(self, channel: int, probes: Array, hold: int) -> int:
        """Choose the direction of a probe: 0 for down, 1 for up.

        The sides alternate, unless one has reached its limit or seems to lead out of the band.
        """
        side, is_open = int(self._sides[channel]), self._unprobed()[:, channel]
        if not is_open.all():
            return int(is_open.argmax())
        # Evidence that is significant, if too weak to count as a detection, can choose a side.
        if not is_significant(self._estimate.evidence[:, channel].max()):
            return side
        excess = [self.steering.predicted_excess(np.tile(u, (hold, 1))) for u in probes]
        return 1 - side if excess[side] > 0 > excess[1 - side] else side

    def _open_ends(self) -> list[tuple[int, int]]:
        """List the ends of the bands that remain to be reached, as (end, output).

        End 0 is the lower and end 1 the upper. The present goal comes first, and then the farthest.
        """
        edge_distance, is_moved = self._estimate.edge_distance, self._estimate.effects.any(axis=1)
        is_open = (
            (edge_distance > EDGE_CLEARANCE + LEVEL_TOLERANCE)
            & (self._stalls < _MAX_STALLS)
            & is_moved
        )
        ends = [(end, output) for end, output in np.argwhere(is_open).tolist()]
        goal = ({"lowering": 0, "raising": 1}.get(self.stage), self.subject)
        return sorted(ends, key=lambda pair: (pair != goal, -edge_distance[pair]))

    def _approach_end(self, end: int, output: int) -> Steps:
        """Make one move of an output towards an end of its band, and count it if it stalls.

        The other outputs get random targets within the range that they have already covered.
        """
        estimate, steering = self._estimate, self.steering
        self.stage, self.subject = ("lowering", "raising")[end], output
        level = self._rng.uniform(*estimate.output_range.clip(EDGE_CLEARANCE, 1 - EDGE_CLEARANCE))
        level[output], span, start = end, np.ptp(estimate.u, axis=0), estimate.samples
        edge_distance = estimate.edge_distance[end, output]
        weight = np.where(np.arange(len(level)) == output, 1.0, 0.2)
        # A small response may be only the start of a slow one, so the holds go on growing.
        is_small = (estimate.edge_distance.sum(axis=0) > 1 - LARGE_RESPONSE).all()
        minimum = is_small * min((start - self._listening_end) / 3, _hold_for(span.max()))
        yield from steering.move(level, weight, _HOLD, explores=True, minimum=minimum)
        y = (2 * end - 1) * estimate.smoothed_outputs()[start:, output]
        widened = np.ptp(estimate.u, axis=0) > span + np.minimum(span, MAX_INPUT_ADVANCE) / 3
        if (
            not widened.any()
            and estimate.edge_distance[end, output] > edge_distance - LEVEL_TOLERANCE / 2
        ):
            self._stalls[end, output] += 1 if y.max() > y[0] + LEVEL_TOLERANCE / 2 else 2

    def _levels(self) -> Iterator[Array]:
        """Yield target levels by Latin hypercube sampling of the range that has been covered.

        Each round takes every output through all its levels in a random order, with random jitter.
        """
        while True:
            orders = [self._rng.permutation(MIN_LEVELS) for _ in self._estimate.models]
            for places in np.transpose(orders):
                fractions = (places + self._rng.uniform(-0.5, 0.5, len(places))) / (MIN_LEVELS - 1)
                low, high = (
                    self._estimate.output_range + np.array([[-LEVEL_TOLERANCE], [LEVEL_TOLERANCE]])
                ).clip(EDGE_CLEARANCE, 1 - EDGE_CLEARANCE)
                yield low + fractions.clip(0, 1) * (high - low)


def _hold_for(size: float) -> int:
    """The hold time of a probe in samples, which grows as the square root of its size."""
    return round(_MIN_HOLD * (size / FIRST_PROBE_SIZE) ** 0.5)
