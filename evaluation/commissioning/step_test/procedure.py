"""The course of a test: listen, probe each input, climb to each end of the band, visit levels.

Signals are scaled as in `OnlineEstimate`. The generators yield an input for each sample.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from agents.significance import is_significant
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.steering import (
    EDGE_CLEARANCE,
    MAX_INPUT_ADVANCE,
    Steering,
    Steps,
)

# In samples: enough to know the noise within a sixth, and the longest wait for a rig to settle.
_LISTENING_SAMPLES, _MAX_LISTENING_SAMPLES = 20, 1000
# Of the input's range, and in samples. Twice the step is held 1.4 times as long, so a dead time of
# 100 samples has ended before the step passes 4%.
FIRST_PROBE_SIZE, _FIRST_HOLD = 0.005, 20
# Of the band. A probe ends once it has moved an output so far, or half way to an edge.
_LARGE_RESPONSE, _MIN_RESPONSE = 0.1, 0.02
# A loud probe needs repeating and not enlarging. It grows a little, since a load may be the cause.
_DOUBLINGS_IF_LARGE = 0.1
# Of the band. Until an output has crossed so much, its model says little of larger steps.
_SMALL_SPAN = 0.25
# In time scales: a hold that shows most of a response, and the range of those between levels.
_HOLD, _VISIT_HOLDS = 1.3, (0.35, 2.2)
# Of the band. An end is reached this close to the last aim.
END_TOLERANCE = 0.05
# An end is given up after so many moves that reach nothing new. One that stands still counts twice.
_MAX_STALLS = 8
# Fewer levels cannot show a curve. The climbs have passed through some of them.
_LEVELS, _MIN_VISITS = 5, 4
# The test ends when another move would lower the model's relative error by less than this.
_MIN_IMPROVEMENT = 2e-3


class Procedure:
    """`limits` and `rates` are as for `Steering`.

    Attributes:
        stage: "listening", "probing", "raising", "lowering" or "visiting".
        subject: The input that is probed, or the output that is raised or lowered.
    """

    def __init__(self, estimate: OnlineEstimate, limits: Array, rates: Array, seed: int) -> None:
        self._estimate, self._rng = estimate, np.random.default_rng(seed)
        self.steering = Steering(estimate, limits, rates, self._rng)
        self.stage, self.subject, self._visits = "listening", 0, 0
        self._doublings, self._probed = np.zeros(len(rates)), np.zeros((2, len(rates)))
        self._sides = np.where(limits[1] >= -limits[0], 1, 0)
        self._stalls = np.zeros((2, len(estimate.models)), dtype=int)

    def steps(self) -> Steps:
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
        """Each unknown takes a move, and those of the richest path a second one to check them.

        Beyond those, the doubt falls as 1 / sqrt(moves).
        """
        estimate, moves = self._estimate, self.steering.moves
        worthwhile = (estimate.relative_error * moves**0.5 / (2 * _MIN_IMPROVEMENT)) ** (2 / 3)
        needed = max(
            estimate.parameter_counts.sum(axis=1).max() + estimate.parameter_counts.max(),
            worthwhile,
        )
        return int(np.ceil(max(_MIN_VISITS - self._visits, needed - moves)))

    def _listen(self) -> Steps:
        """Until the outputs have settled, or would soon drift out of their band."""
        estimate = self._estimate
        while estimate.samples < _MAX_LISTENING_SAMPLES:
            end = estimate.samples + _LISTENING_SAMPLES
            while estimate.samples < end or np.isnan(estimate.y).all(axis=0).any():
                yield np.zeros(len(self._sides))
            level, change = estimate.measure_noise(_LISTENING_SAMPLES)
            leaves = np.where(change > 0, 1 - level, level) < 10 * np.abs(change)
            if leaves[change != 0].any() or (np.abs(change) < _MIN_RESPONSE / 2).all():
                break
        estimate.refit([])
        # Close to an edge, the first probe may go the wrong way.
        edge_distance = np.abs(np.append(level, 1 - level)).min()
        self._doublings += np.log2(np.clip(edge_distance / _LARGE_RESPONSE, 0.25, 1.0))
        self._drift, self._listening_end = change / _LISTENING_SAMPLES, estimate.samples

    def _unprobed(self) -> NDArray[np.bool_]:
        """By end of each input's range."""
        return (self.steering.limits - self._probed) * [[-1], [1]] > 0

    def _probe(self, channel: int) -> Steps:
        """One of the steps that double, to either side in turn, until an output answers."""
        estimate, steering = self._estimate, self.steering
        self.stage, self.subject = "probing", channel
        size = FIRST_PROBE_SIZE * 2 ** self._doublings[channel]
        hold, probes = _hold_for(size), np.zeros((2, len(self._sides)))
        probes[:, channel] = np.clip([-size, size], *steering.limits[:, channel])
        side = self._choose_side(channel, probes, hold)
        u, self._sides[channel] = probes[side], 1 - side
        self._probed[side, channel] = u[channel]
        start, before = estimate.samples, estimate.smoothed_outputs()[-1]
        threshold = (np.abs([before, 1 - before]) / 2).clip(
            _MIN_RESPONSE, _LARGE_RESPONSE
        ) + 2 * estimate.noise
        # However noisy an output is, it gets no closer to an edge than a move would take it.
        threshold = np.minimum(
            threshold, (np.abs([before, 1 - before]) - EDGE_CLEARANCE).clip(min=_MIN_RESPONSE)
        )
        end, minimum, is_large = float(start + hold), 0.0, False
        while estimate.samples < end and not is_large:
            refit_at = min(end, estimate.samples + hold // 2)
            yield from steering.hold_input(np.tile(u, (hold, 1)), refit_at, _MIN_RESPONSE)
            estimate.refit([channel])
            if estimate.effects[:, channel].any():
                # The answer may be to an earlier probe. Then the next one's comes within a hold.
                minimum = minimum or estimate.samples + 0.7 * hold
                end = max(minimum, start + min(_HOLD * estimate.time_scale, 3 * hold))
            moved = (
                estimate.smoothed_outputs()[-1] - before - self._drift * (estimate.samples - start)
            )
            is_large = (np.array([-moved, moved]) > threshold).any()
        self._doublings[channel] += _DOUBLINGS_IF_LARGE if is_large else 1.0
        steering.reset_margin((estimate.samples - start) / _HOLD)

    def _choose_side(self, channel: int, probes: Array, hold: int) -> int:
        """The one whose turn it is, unless that is done or seems to lead out of the band."""
        side, is_open = int(self._sides[channel]), self._unprobed()[:, channel]
        if not is_open.all():
            return int(is_open.argmax())
        # A single test is too lenient to plan by, but will do for choosing a side.
        if not is_significant(self._estimate.evidence[:, channel].max()):
            return side
        excess = [self.steering.predicted_excess(np.tile(u, (hold, 1))) for u in probes]
        return 1 - side if excess[side] > 0 > excess[1 - side] else side

    def _open_ends(self) -> list[tuple[int, int]]:
        """(end, output), with the present goal first, and then the farthest."""
        edge_distance, is_moved = self._estimate.edge_distance, self._estimate.effects.any(axis=1)
        is_open = (
            (edge_distance > EDGE_CLEARANCE + END_TOLERANCE)
            & (self._stalls < _MAX_STALLS)
            & is_moved
        )
        ends = [(end, output) for end, output in np.argwhere(is_open).tolist()]
        goal = ({"lowering": 0, "raising": 1}.get(self.stage), self.subject)
        return sorted(ends, key=lambda pair: (pair != goal, -edge_distance[pair]))

    def _approach_end(self, end: int, output: int) -> Steps:
        """One move towards an end. The other outputs go anywhere that they have been."""
        estimate, steering = self._estimate, self.steering
        self.stage, self.subject = ("lowering", "raising")[end], output
        level = self._rng.uniform(*estimate.output_range.clip(EDGE_CLEARANCE, 1 - EDGE_CLEARANCE))
        level[output], span, start = end, np.ptp(estimate.u, axis=0), estimate.samples
        edge_distance = estimate.edge_distance[end, output]
        weight = np.where(np.arange(len(level)) == output, 1.0, 0.2)
        # A faint answer may be only the start of a slower one, so the holds go on growing.
        is_small = (estimate.edge_distance.sum(axis=0) > 1 - _SMALL_SPAN).all()
        minimum = is_small * min((start - self._listening_end) / 3, _hold_for(span.max()))
        yield from steering.move(level, weight, _HOLD, explores=True, minimum=minimum)
        y = (2 * end - 1) * estimate.smoothed_outputs()[start:, output]
        widened = np.ptp(estimate.u, axis=0) > span + np.minimum(span, MAX_INPUT_ADVANCE) / 3
        if (
            not widened.any()
            and estimate.edge_distance[end, output] > edge_distance - END_TOLERANCE / 2
        ):
            self._stalls[end, output] += 1 if y.max() > y[0] + END_TOLERANCE / 2 else 2

    def _levels(self) -> Iterator[Array]:
        """In rounds, each with every level in a random order, and shifted a little."""
        while True:
            orders = [self._rng.permutation(_LEVELS) for _ in self._estimate.models]
            for places in np.transpose(orders):
                fractions = (places + self._rng.uniform(-0.5, 0.5, len(places))) / (_LEVELS - 1)
                low, high = (
                    self._estimate.output_range + np.array([[-END_TOLERANCE], [END_TOLERANCE]])
                ).clip(EDGE_CLEARANCE, 1 - EDGE_CLEARANCE)
                yield low + fractions.clip(0, 1) * (high - low)


def _hold_for(size: float) -> int:
    return round(_FIRST_HOLD * (size / FIRST_PROBE_SIZE) ** 0.5)
