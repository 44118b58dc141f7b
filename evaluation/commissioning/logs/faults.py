"""Detection of sensor faults in a recorded log: sentinel values, spikes and frozen readings.

`Log.faults` lists what is found here, and `Log.without_faults` removes those rows before a model is
fitted. The three detectors are heuristics:

    sentinel    An extreme value far from all others, such as the -9999 of a failed reading.
    spike       A brief excursion from the running median, found by a variant of the Hampel filter.
    freeze      A constant reading where the noise or the inputs should have moved it.

Outputs get all three tests, and inputs and disturbances only the first. An excursion that the
inputs explain is not a fault. Throughout, `causes` holds the inputs and measured disturbances in
shape (time, channel), and a "move" is the absolute change from one sample to the next.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from agents.identification.dataset import stretches
from agents.identification.diagnostics.spikes import (
    MAX_SPIKE_LENGTH,
    Mask,
    bridge_gaps,
    find_spikes,
    running_median,
)
from ddpc_gym import Trajectory
from ddpc_gym.checks import Array

# A spike or sentinel must jump by this many times a high quantile (90% or 99%) of the moves.
_JUMP_FACTOR = 8.0
# A freeze lasts at least this many samples. Shorter experiments are not checked for any fault.
_MIN_FREEZE_SAMPLES = 20
# A pulse of an input can explain a spike of an output for this many samples afterwards.
_PULSE_RESPONSE_SAMPLES = 100
# A move below this fraction of the value is floating-point round-off, and not a change of reading.
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Fault:
    """Consecutive faulty readings on one channel.

    Attributes:
        channel: The name of the channel.
        what: The description of the fault, such as "is frozen".
        experiment: The index of the experiment.
        start: The first faulty row of that experiment.
        stop: The row after the last faulty one.
        where: The same rows in the terms of the log's file, for messages.
    """

    channel: str
    what: str
    experiment: int
    start: int
    stop: int
    where: str = ""

    def __str__(self) -> str:
        return f"{self.channel} {self.what} on {self.where}"


def find_faults(experiments: Sequence[Trajectory], names: Sequence[str]) -> Iterator[Fault]:
    """Yield the faults in a log. `names` lists the inputs, outputs and disturbances, in order."""
    for number, run in enumerate(experiments):
        if len(run) < _MIN_FREEZE_SAMPLES:
            continue
        causes, signals = np.hstack([run.u, run.d]), np.hstack([run.u, run.y, run.d])
        for channel, (name, signal) in enumerate(zip(names, signals.T, strict=True)):
            if 0 <= channel - run.u.shape[1] < run.y.shape[1]:
                faulty = _sentinels(signal, causes, min_gap=1.0)
                repaired = bridge_gaps(signal, faulty)
                faulty |= _spikes(repaired, causes)
                frozen = _frozen(bridge_gaps(signal, faulty), causes) & ~faulty
            else:  # an input may jump freely, but not to a value far from all its others
                faulty, frozen = _sentinels(signal, None, min_gap=20.0), np.zeros(len(signal), bool)
            for start, stop in stretches(faulty):
                yield Fault(name, f"has a sensor fault ({signal[start]:.6g})", number, start, stop)
            for start, stop in stretches(frozen):
                yield Fault(name, "is frozen", number, start, stop)


def _large_move(signal: Array, probability: float = 0.99) -> float:
    """Return a high quantile of the signal's moves, but at least its resolution."""
    moves = _moves(signal)
    return max(float(np.quantile(moves, probability)), _resolution(moves))


def _moves(signal: Array) -> Array:
    """Return the absolute differences between neighbouring samples, with round-off set to 0."""
    moves = np.abs(np.diff(signal))
    return np.where(moves > _ROUND_OFF * np.abs(signal[1:]), moves, 0.0)


def _resolution(moves: Array) -> float:
    """Estimate the quantisation step, of which nearly all moves are multiples.

    Without such a step, the result is the smallest move. It is infinite if nothing moves.
    """
    if not (moves := moves[moves > 0]).size:
        return np.inf
    steps = moves / (step := np.quantile(moves, 0.1, method="higher"))
    return float(step if np.quantile(np.abs(steps - steps.round()), 0.9) < 0.1 else moves.min())


def _sentinels(signal: Array, causes: Array | None, min_gap: float) -> Mask:
    """Mark extreme values that lie further from all others than `min_gap` times the others' range.

    Up to two values are found at each end. `causes` is None if the signal is itself an input.
    """
    faulty = np.zeros(len(signal), dtype=bool)
    for extreme in (np.max, np.min) * 2:
        at = signal == extreme(signal[~faulty])
        others = signal[~faulty & ~at]
        if len(others) < len(signal) / 2 or not np.ptp(others):
            continue
        gap = np.abs(others - signal[at][0]).min()
        if gap <= min_gap * np.ptp(others) or gap <= _JUMP_FACTOR * _large_move(others, 0.9):
            continue
        # A fast plant may jump to a level at which it saturates. The inputs then show when.
        if causes is None or at.sum() <= MAX_SPIKE_LENGTH or not _coincides_with_inputs(at, causes):
            faulty |= at
    return faulty & ~_after_pulse(causes, faulty) if causes is not None else faulty


def _coincides_with_inputs(mask: Mask, causes: Array) -> bool:
    """Whether some input is at a clearly different level inside the mask than outside it."""
    inside, outside = causes[mask], causes[~mask]
    distance = np.abs(inside.mean(axis=0) - outside.mean(axis=0))
    return bool((distance > 2 * (inside.std(axis=0) + outside.std(axis=0))).any())


def _spikes(signal: Array, causes: Array) -> Mask:
    """Mark only spikes far larger than the signal's own moves, as removal splits the experiment."""
    large = max(_large_move(running_median(signal)), _large_move(signal, 0.9))
    faulty = find_spikes(signal, min_height=_JUMP_FACTOR * large)
    return faulty & ~_after_pulse(causes, faulty)


def _after_pulse(causes: Array, faulty: Mask) -> Mask:
    """Mark the samples after an isolated pulse of an input, where a spike is a true response.

    The search is skipped if `faulty` marks nothing.
    """
    after = np.zeros(len(causes), dtype=bool)
    for cause in causes.T if faulty.any() else ():
        pulses = np.flatnonzero(np.abs(cause - running_median(cause)) > np.ptp(cause) / 2)
        for pulse in pulses if len(pulses) < len(cause) / _PULSE_RESPONSE_SAMPLES * 2 else ():
            after[pulse : pulse + _PULSE_RESPONSE_SAMPLES] |= _coincides_with_inputs(
                np.arange(len(cause)) == pulse, cause[:, None]
            )
    return after


def _frozen(signal: Array, causes: Array) -> Mask:
    """Mark long constant stretches, short of the signal's extremes, that should have moved.

    A stretch counts if the signal is noisy on both sides of it. It also counts if an input moves in
    its first half, it ends with a jump, and it is much longer than the other constant stretches.
    """
    frozen, still = np.zeros(len(signal), dtype=bool), _moves(signal) == 0
    runs = stretches(still)
    lengths = np.array([stop - start for start, stop in runs])
    moves = np.abs(np.diff(signal))[~still]
    for index in np.flatnonzero(lengths >= _MIN_FREEZE_SAMPLES)[:1000]:
        start, stop = runs[index][0], runs[index][1] + 1
        if not signal.min() < signal[start] < signal.max():
            continue  # saturated, or at rest
        sides = (
            signal[max(start - _MIN_FREEZE_SAMPLES, 0) : start],
            signal[stop : stop + _MIN_FREEZE_SAMPLES],
        )
        was_noisy = all(_is_noisy(side, _resolution(moves)) for side in sides if len(side) > 10)
        driven = (np.ptp(causes[start : (start + stop) // 2], axis=0) > causes.std(axis=0)).any()
        catches_up = stop == len(signal) or abs(signal[stop] - signal[start]) > 3 * np.quantile(
            moves, 0.9
        )
        is_unusual = lengths[index] > 5 * np.quantile(np.append(np.delete(lengths, index), 0), 0.9)
        if was_noisy or (driven and catches_up and is_unusual):
            frozen[start:stop] = True
    return frozen


def _is_noisy(signal: Array, resolution: float) -> bool:
    """Whether third differences mostly alternate in sign, and are too large for quantisation."""
    third = np.diff(signal, 3)  # quantisation alone makes these at most 4 times the resolution
    return bool(
        np.median(np.abs(third)) > 4.5 * resolution and np.mean(third[1:] * third[:-1] < 0) > 0.5
    )
