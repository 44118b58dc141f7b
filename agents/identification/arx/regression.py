"""A log at one rate and window, ready for models to be fitted, with its delays and drift."""

import itertools
from collections.abc import Sequence

import numpy as np

from agents.identification import hankel
from agents.identification.arx.candidates import best_delays, trial_structure
from agents.identification.arx.drift import Drift
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.dataset import Dataset
from agents.identification.diagnostics.causality import answers_at_once
from agents.identification.diagnostics.excitation import most_excited
from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array

# The highest order. Coloured noise can need it on a fast plant too; more lags would fit noise.
MAX_ORDER = 24
# A window costs its length in rows, so it gets this share of them; twice that, up to the order.
_WINDOW_FRACTION = 1 / 8
# Step tests from rest lose no rows to it. It must outlast their dead time, and end before they do.
_STEP_TEST_WINDOW_FRACTION = 1 / 2
# The work of a fit grows with the square of its terms, and many outputs show much of the state, so
# the order times the channels is at most this.
_MAX_TERMS = 100
# The noise floor, as a fraction of an output's standard deviation. Without noise, a smooth signal
# is predicted best by mere extrapolation, and such a model says nothing of the plant. Residuals
# below the floor are accepted only if they look like a sensor's noise, and exceed the second.
NOISE_FLOOR, _MIN_SENSOR_NOISE = 3e-3, 2e-4
# Errors with a larger kurtosis than this are no sensor's noise.
_MAX_NOISE_KURTOSIS = 4.5
# An output is at rest if it drifts by less than this share of its range in the log, noise aside.
_REST_TOLERANCE = 0.05
# For each input of a step test: up, down and back.
_MAX_MOVES_PER_INPUT = 3


class Regression:
    """Of at most about `steps` steps.

    Attributes:
        inputs: Their number, without the measured disturbances.
        delays: By output and input.
        structures: A trial structure for each output.
        drift: Its terms, by sample.
        own_noise: By output: the share of the noise, in amplitude, that is the log's own and not
            the `noise_floor`.
    """

    def __init__(
        self, experiments: Sequence[Trajectory], stride: int, lags: int, steps: int
    ) -> None:
        first, window = experiments[0], min(lags, longest_window(experiments, stride))
        task = Task(first.u.shape[1], first.y.shape[1], window, 1, disturbances=first.d.shape[1])
        runs = after_rest(most_excited(experiments, steps * stride), window * stride)
        self.dataset, self.inputs = Dataset(runs, task, True, False, stride), task.inputs
        channels = task.inputs + task.disturbances + task.outputs
        self.max_order = min(MAX_ORDER, max(_MAX_TERMS // channels, 2))
        self._feedthrough = False if answers_at_once(self.dataset, self.inputs) else None
        self._drift, self.own_noise = Drift(self.dataset, lags), np.ones(task.outputs)
        self._fit_trial_structures(np.zeros(task.outputs))
        equations = np.array([self.search.arx(structure).error for structure in self.structures])
        rms = np.linalg.norm(self.search.factor @ equations.T, axis=0) / self.search.samples**0.5
        squares = np.square(self.signals(equations))
        is_gaussian = (
            np.square(squares).mean(axis=0) < _MAX_NOISE_KURTOSIS * squares.mean(axis=0) ** 2
        )
        if (needs_floor := (rms < NOISE_FLOOR) & ~(is_gaussian & (rms > _MIN_SENSOR_NOISE))).any():
            self._fit_trial_structures(needs_floor * NOISE_FLOOR)
            self.own_noise[needs_floor] = rms[needs_floor] / np.hypot(rms[needs_floor], NOISE_FLOOR)

    def _fit_trial_structures(self, noise_floor: Array) -> None:
        search = self.search = ArxOrderSelection(
            self.dataset, self._feedthrough, self.max_order, self._drift.columns, noise_floor
        )
        self.noise_floor = noise_floor
        self.delays = [best_delays(search, output) for output in range(len(noise_floor))]
        self.structures = [trial_structure(search, *each) for each in enumerate(self.delays)]
        self.drift = self._drift.select_spline(search, self.structures)

    def signals(self, terms: Array) -> Array:
        """By (sample, term): linear functions of the one-step Hankel columns, without drift."""
        blocks = hankel.blocks(self.dataset.experiments, self.dataset.scaling, 1)
        signals = np.vstack([block @ terms.T for block in blocks])
        return signals - self.drift @ np.linalg.lstsq(self.drift, signals)[0]


def longest_window(experiments: Sequence[Trajectory], stride: int) -> int:
    """In steps. Each experiment loses one window, so it must hold a few."""
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    nominal = _WINDOW_FRACTION * steps
    window = min(max(nominal, min(2 * nominal, MAX_ORDER)), longest / 4)
    rests = [*itertools.takewhile(bool, map(_rows_at_rest, experiments))]
    if len(rests) == len(experiments):
        after = max(len(run) - rest for run, rest in zip(experiments, rests, strict=True))
        window = max(window, _STEP_TEST_WINDOW_FRACTION * after / stride)
    return max(1, int(window))


def after_rest(experiments: Sequence[Trajectory], window: int) -> list[Trajectory]:
    """With a window of rest before each step test that has too little of it.

    A model learns nothing from the first window, in which such a log has most of an input's moves.
    """
    moves = [np.abs(np.diff(run.u, axis=0)) for run in experiments]
    early, whole = (sum(m[:rows].sum(axis=0) for m in moves) for rows in (window, None))
    if not np.any(2 * early > whole):
        return list(experiments)
    return [_pad_with_rest(run, window) for run in experiments]


def _pad_with_rest(run: Trajectory, window: int) -> Trajectory:
    if not (rows := _rows_at_rest(run)):
        return run
    signals = vars(run).values()
    return Trajectory(
        *(np.vstack([np.tile(s[:rows].mean(axis=0), (window, 1)), s]) for s in signals)
    )


def _rows_at_rest(run: Trajectory) -> int:
    """Those before the first step of a step test; 0 for any other run."""
    steps = np.flatnonzero(np.diff(run.u, axis=0).any(axis=1))
    if len(run) < 3 or not 0 < len(steps) <= _MAX_MOVES_PER_INPUT * run.u.shape[1]:
        return 0
    # The median size of a second difference of white noise is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(run.y, 2, axis=0)), axis=0) / 1.65
    moved = (
        run.y[: steps[0] + 1].std(axis=0) > _REST_TOLERANCE / 2 * np.ptp(run.y, axis=0) + 2 * noise
    )
    return 0 if moved.any() else int(steps[0]) + 1
