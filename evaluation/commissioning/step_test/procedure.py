"""The course of a test: listen, probe each input, climb to each end of the band, visit levels.

Signals are scaled as in `OnlineEstimate`. The generators yield an input for each sample.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from agents.significance import is_significant
from ddpc_gym.checks import Array
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.steering import EDGE, NEW_GROUND, Steering, Steps

# In samples: enough to know the noise within a sixth, and the longest wait for a rig to settle.
_LISTENING, _LONGEST_LISTENING = 20, 1000
# Of the input's range, and in samples. Twice the step is held 1.4 times as long, so a dead time of
# 100 samples has ended before the step passes 4%.
FIRST_PROBE, _FIRST_HOLD = 0.005, 20
# Of the band. A probe ends once it has moved an output so far, or half way to an edge.
_LOUD, _AUDIBLE = 0.1, 0.02
# A loud probe needs repeating and not enlarging. It grows a little, since a load may be the cause.
_IF_LOUD = 0.1
# Of the band. Until an output has crossed so much, its model says little of larger steps.
_FAINT = 0.25
# In time scales: a hold that shows most of a response, and the range of those between levels.
_HOLD, _HOLDS = 1.3, (0.35, 2.2)
# Of the band. An end is reached this close to the last aim.
NEAR = 0.05
# An end is given up after so many moves that reach nothing new. One that stands still counts twice.
_STALLS = 8
# Fewer levels cannot show a curve. The climbs have passed through some of them.
_LEVELS, _LEAST_VISITS = 5, 4
# The test ends when another move would lower the model's relative error by less than this.
_WORTH = 2e-3


class Procedure:
    """`limits` and `rates` are as for `Steering`.

    Attributes:
        stage: "listening", "probing", "raising", "lowering" or "visiting".
        subject: The input that is probed, or the output that is raised or lowered.
    """

    def __init__(self, known: OnlineEstimate, limits: Array, rates: Array, seed: int) -> None:
        self._known, self._rng = known, np.random.default_rng(seed)
        self.steering = Steering(known, limits, rates, self._rng)
        self.stage, self.subject, self._visits = "listening", 0, 0
        self._doublings, self._probed = np.zeros(len(rates)), np.zeros((2, len(rates)))
        self._sides = np.where(limits[1] >= -limits[0], 1, 0)
        self._stalls = np.zeros((2, len(known.models)), dtype=int)

    def steps(self) -> Steps:
        known, levels = self._known, self._levels()
        yield from self._listen()
        while True:
            if (unknown := ~known.effects.any(axis=0) & self._unprobed().any(axis=0)).any():
                yield from self._probe(int(unknown.argmax()))
            elif ends := self._open_ends():
                yield from self._climb(*ends[0])
            elif known.effects.any() and self.moves_left > 0:
                self.stage, self._visits = "visiting", self._visits + 1
                scales = np.exp(self._rng.uniform(*np.log(_HOLDS)))
                yield from self.steering.move(next(levels), 1.0, scales, explores=False)
            else:
                return

    @property
    def moves_left(self) -> int:
        """Each unknown takes a move, and those of the richest path a second one to check them.

        Beyond those, the doubt falls as 1 / sqrt(moves).
        """
        known, moves = self._known, self.steering.moves
        worthwhile = (known.doubt * moves**0.5 / (2 * _WORTH)) ** (2 / 3)
        needed = max(known.unknowns.sum(axis=1).max() + known.unknowns.max(), worthwhile)
        return int(np.ceil(max(_LEAST_VISITS - self._visits, needed - moves)))

    def _listen(self) -> Steps:
        """Until the outputs have settled, or would soon drift out of their band."""
        known = self._known
        while known.samples < _LONGEST_LISTENING:
            end = known.samples + _LISTENING
            while known.samples < end or np.isnan(known.y).all(axis=0).any():
                yield np.zeros(len(self._sides))
            level, change = known.hear(_LISTENING)
            leaves = np.where(change > 0, 1 - level, level) < 10 * np.abs(change)
            if leaves[change != 0].any() or (np.abs(change) < _AUDIBLE / 2).all():
                break
        known.refit([])
        # Close to an edge, the first probe may go the wrong way.
        room = np.abs(np.append(level, 1 - level)).min()
        self._doublings += np.log2(np.clip(room / _LOUD, 0.25, 1.0))
        self._drift, self._rested = change / _LISTENING, known.samples

    def _unprobed(self) -> NDArray[np.bool_]:
        """By end of each input's range."""
        return (self.steering.limits - self._probed) * [[-1], [1]] > 0

    def _probe(self, channel: int) -> Steps:
        """One of the steps that double, to either side in turn, until an output answers."""
        known, steering = self._known, self.steering
        self.stage, self.subject = "probing", channel
        size = FIRST_PROBE * 2 ** self._doublings[channel]
        hold, probes = _hold_for(size), np.zeros((2, len(self._sides)))
        probes[:, channel] = np.clip([-size, size], *steering.limits[:, channel])
        side = self._side(channel, probes, hold)
        u, self._sides[channel] = probes[side], 1 - side
        self._probed[side, channel] = u[channel]
        start, before = known.samples, known.smoothed()[-1]
        loud = (np.abs([before, 1 - before]) / 2).clip(_AUDIBLE, _LOUD) + 2 * known.noise
        # However noisy an output is, it gets no closer to an edge than a move would take it.
        loud = np.minimum(loud, (np.abs([before, 1 - before]) - EDGE).clip(min=_AUDIBLE))
        end, least, is_loud = float(start + hold), 0.0, False
        while known.samples < end and not is_loud:
            look = min(end, known.samples + hold // 2)
            yield from steering.watch(np.tile(u, (hold, 1)), look, _AUDIBLE)
            known.refit([channel])
            if known.effects[:, channel].any():
                # The answer may be to an earlier probe. Then the next one's comes within a hold.
                least = least or known.samples + 0.7 * hold
                end = max(least, start + min(_HOLD * known.time_scale, 3 * hold))
            moved = known.smoothed()[-1] - before - self._drift * (known.samples - start)
            is_loud = (np.array([-moved, moved]) > loud).any()
        self._doublings[channel] += _IF_LOUD if is_loud else 1.0
        steering.distrust((known.samples - start) / _HOLD)

    def _side(self, channel: int, probes: Array, hold: int) -> int:
        """The one whose turn it is, unless that is done or seems to lead out of the band."""
        side, is_open = int(self._sides[channel]), self._unprobed()[:, channel]
        if not is_open.all():
            return int(is_open.argmax())
        # A single test is too lenient to plan by, but will do for choosing a side.
        if not is_significant(self._known.evidence[:, channel].max()):
            return side
        excess = [self.steering.excess_of(np.tile(u, (hold, 1))) for u in probes]
        return 1 - side if excess[side] > 0 > excess[1 - side] else side

    def _open_ends(self) -> list[tuple[int, int]]:
        """(end, output), with the present goal first, and then the farthest."""
        room, is_moved = self._known.room, self._known.effects.any(axis=1)
        is_open = (room > EDGE + NEAR) & (self._stalls < _STALLS) & is_moved
        ends = [(end, output) for end, output in np.argwhere(is_open).tolist()]
        goal = ({"lowering": 0, "raising": 1}.get(self.stage), self.subject)
        return sorted(ends, key=lambda pair: (pair != goal, -room[pair]))

    def _climb(self, end: int, output: int) -> Steps:
        """One move towards an end. The other outputs go anywhere that they have been."""
        known, steering = self._known, self.steering
        self.stage, self.subject = ("lowering", "raising")[end], output
        level = self._rng.uniform(*known.seen.clip(EDGE, 1 - EDGE))
        level[output], span, start = end, np.ptp(known.u, axis=0), known.samples
        room = known.room[end, output]
        weight = np.where(np.arange(len(level)) == output, 1.0, 0.2)
        # A faint answer may be only the start of a slower one, so the holds go on growing.
        is_faint = (known.room.sum(axis=0) > 1 - _FAINT).all()
        least = is_faint * min((start - self._rested) / 3, _hold_for(span.max()))
        yield from steering.move(level, weight, _HOLD, explores=True, least=least)
        y = (2 * end - 1) * known.smoothed()[start:, output]
        widened = np.ptp(known.u, axis=0) > span + np.minimum(span, NEW_GROUND) / 3
        if not widened.any() and known.room[end, output] > room - NEAR / 2:
            self._stalls[end, output] += 1 if y.max() > y[0] + NEAR / 2 else 2

    def _levels(self) -> Iterator[Array]:
        """In rounds, each with every level in a random order, and shifted a little."""
        while True:
            orders = [self._rng.permutation(_LEVELS) for _ in self._known.models]
            for places in np.transpose(orders):
                shares = (places + self._rng.uniform(-0.5, 0.5, len(places))) / (_LEVELS - 1)
                low, high = (self._known.seen + np.array([[-NEAR], [NEAR]])).clip(EDGE, 1 - EDGE)
                yield low + shares.clip(0, 1) * (high - low)


def _hold_for(size: float) -> int:
    return round(_FIRST_HOLD * (size / FIRST_PROBE) ** 0.5)
