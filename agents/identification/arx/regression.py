"""A log at one rate and window, ready for models to be fitted, with its delays and drift."""

import itertools
from collections.abc import Sequence

import numpy as np

from agents.identification import hankel
from agents.identification.arx.candidates import best_delays, trial_structure
from agents.identification.arx.model_average import ArxOrderSelection
from agents.identification.arx.nuisance import Nuisance
from agents.identification.dataset import Dataset
from agents.identification.diagnostics.causality import answers_at_once
from agents.identification.diagnostics.excitation import most_excited
from agents.models.quantiser import Quantiser
from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array

# The highest order. Coloured noise can need it on a fast plant too; more lags would fit noise.
MOST_ORDER = 24
# A window costs its length in rows, so it gets this share of them; twice that, up to the order.
_WINDOW_SHARE = 1 / 8
# Step tests from rest lose no rows to it. It must outlast their dead time, and end before they do.
_STEP_TEST_SHARE = 1 / 2
# Noise that is added, as a share of an output's size: always the first, against round-off; and the
# second where the log has less. Smooth signals are predicted best by mere extrapolation, and a
# model that does so has no bearing on the plant.
_TRACE, _ENOUGH = 1e-4, 3e-3
# Errors with a larger kurtosis than this are no sensor's noise.
_NOISE_LIKE = 4.5
# An output is at rest if it drifts by less than this share of its range in the log, noise aside.
_AT_REST = 0.05
# For each input of a step test: up, down and back.
_FEW_STEPS = 3


class Regression:
    """Of at most about `steps` steps. `powers` is as for `Nuisance`.

    Attributes:
        inputs: Their number, without the measured disturbances.
        delays: By output and input.
        structures: A trial structure for each output.
        drift: Its terms, by sample.
        own_noise: By output: the share of the noise, in amplitude, that was not added here.
    """

    def __init__(
        self,
        experiments: Sequence[Trajectory],
        stride: int,
        lags: int,
        steps: int,
        powers: bool,
        least_noise: float = _TRACE,
    ) -> None:
        self._window, self._powers = lags, powers
        first, lags = experiments[0], min(lags, longest_window(experiments, stride))
        task = Task(first.u.shape[1], first.y.shape[1], lags, 1, disturbances=first.d.shape[1])
        runs = after_rest(most_excited(experiments, steps * stride), lags * stride)
        self.dataset, self.inputs = Dataset(runs, task, True, False, stride), task.inputs
        self._rng, self.own_noise = np.random.default_rng(0), np.ones(task.outputs)
        self._feedthrough = False if answers_at_once(self.dataset, self.inputs) else None
        y = np.vstack([y for _, y in self.dataset.experiments])
        # Without noise of a quarter of its steps, the models would fit a staircase.
        has_powers = self._fit_with(np.maximum(Quantiser.of(y).step / 4, least_noise))
        equations = np.array([self.search.arx(structure).error for structure in self.structures])
        size = np.linalg.norm(self.search.factor @ equations.T, axis=0) / self.search.samples**0.5
        squares = np.square(self.signals(equations))
        kurtosis = np.square(squares).mean(axis=0) / squares.mean(axis=0) ** 2
        is_noise = (size > 2 * _TRACE) & (kurtosis < _NOISE_LIKE)
        if (lacks := (size < _ENOUGH) & (has_powers | ~is_noise)).any():
            self._fit_with(lacks * _ENOUGH)
            self.own_noise[lacks] = size[lacks] / np.hypot(size[lacks], _ENOUGH)

    def _fit_with(self, noise: Array) -> bool:
        """Returns whether the log asks for the powers."""
        for _, y in self.dataset.experiments:
            y += noise * self._rng.standard_normal(y.shape)
        nuisance = Nuisance(self.dataset, self._window, self._powers)
        search = self.search = ArxOrderSelection(
            self.dataset, self._feedthrough, MOST_ORDER, nuisance.columns
        )
        self.delays = [best_delays(search, output) for output in range(len(noise))]
        self.structures = [trial_structure(search, *each) for each in enumerate(self.delays)]
        self.drift, has_powers = nuisance.leave_out(search, self.structures)
        return has_powers

    def signals(self, terms: Array) -> Array:
        """By (sample, term): linear functions of the one-step Hankel columns, without drift."""
        blocks = hankel.blocks(self.dataset.experiments, self.dataset.scaling, 1)
        signals = np.vstack([block @ terms.T for block in blocks])
        return signals - self.drift @ np.linalg.lstsq(self.drift, signals)[0]


def longest_window(experiments: Sequence[Trajectory], stride: int) -> int:
    """In steps. Each experiment loses one window, so it must hold a few."""
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    share = _WINDOW_SHARE * steps
    window = min(max(share, min(2 * share, MOST_ORDER)), longest / 4)
    rests = [*itertools.takewhile(bool, map(_rows_at_rest, experiments))]
    if len(rests) == len(experiments):
        after = max(len(run) - rest for run, rest in zip(experiments, rests, strict=True))
        window = max(window, _STEP_TEST_SHARE * after / stride)
    return max(1, int(window))


def after_rest(experiments: Sequence[Trajectory], window: int) -> list[Trajectory]:
    """With a window of rest before each step test that has too little of it.

    A model learns nothing from the first window, in which such a log has most of an input's moves.
    """
    moves = [np.abs(np.diff(run.u, axis=0)) for run in experiments]
    early, whole = (sum(m[:rows].sum(axis=0) for m in moves) for rows in (window, None))
    if not np.any(2 * early > whole):
        return list(experiments)
    return [_after_rest(run, window) for run in experiments]


def _after_rest(run: Trajectory, window: int) -> Trajectory:
    if not (rows := _rows_at_rest(run)):
        return run
    signals = vars(run).values()
    return Trajectory(
        *(np.vstack([np.tile(s[:rows].mean(axis=0), (window, 1)), s]) for s in signals)
    )


def _rows_at_rest(run: Trajectory) -> int:
    """Those before the first step of a step test; 0 for any other run."""
    steps = np.flatnonzero(np.diff(run.u, axis=0).any(axis=1))
    if len(run) < 3 or not 0 < len(steps) <= _FEW_STEPS * run.u.shape[1]:
        return 0
    # The median size of a second difference of white noise is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(run.y, 2, axis=0)), axis=0) / 1.65
    moved = run.y[: steps[0] + 1].std(axis=0) > _AT_REST / 2 * np.ptp(run.y, axis=0) + 2 * noise
    return 0 if moved.any() else int(steps[0]) + 1
