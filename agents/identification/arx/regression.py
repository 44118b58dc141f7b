"""Preparation of a log for ARX fitting at one sample rate and past window.

`identify_plant` and the Hammerstein-Wiener fit both start from a `Regression`. It settles all that
their candidate models have in common, mostly by heuristic rules:

1. The past window is limited to what the log can support.
2. A long log is cut to its most excited segments, and step tests get a period of rest in front.
3. Correlation within one sample is treated as feedback, not as feedthrough, if an input looks like
   a controller's response to the same sample's measurement.
4. One trial ARX model for each output gives the dead times and any slow drift.
5. An output with almost no noise gets a noise floor, which is a ridge penalty on its lags.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from agents.identification import hankel
from agents.identification.arx.candidates import best_delays, trial_structure
from agents.identification.arx.nuisance import NuisanceTerms
from agents.identification.arx.order_selection import ArxOrderSelection
from agents.identification.dataset import Dataset
from agents.identification.diagnostics.causality import JUMP_KURTOSIS, has_same_sample_feedback
from agents.identification.diagnostics.excitation import most_excited
from agents.models.quantiser import MIN_RESOLUTION
from agents.significance import SETTLING_BAND
from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array

# Models have at most this order. Coloured noise can need it even on a fast plant, and more lags
# would fit the noise.
MAX_ORDER = 24
# The window takes at most this fraction of the log, because its length is lost to the fit. It may
# take twice the fraction to reach `MAX_ORDER`.
_WINDOW_FRACTION = 1 / 8
# A step test from rest is padded in front, and loses no rows to the window. The window may then
# take this fraction of the time after the first step, so as to cover a long dead time.
_STEP_TEST_WINDOW_FRACTION = 1 / 2
# The order times the number of channels is at most this. The work of a fit grows with the square of
# its terms, and many outputs show much of the state without many lags.
_MAX_TERMS = 100
# The noise floor is this fraction of an output's standard deviation. Without noise, a smooth signal
# is predicted best by mere extrapolation, and such a model says nothing about the plant.
_NOISE_FLOOR = 3e-3
# A step test has at most this many moves for each input: up, down and back.
_MAX_MOVES_PER_INPUT = 3


class Regression:
    """A scaled log with its dead times, drift and noise floor, ready for models to be fitted.

    Args:
        experiments: The unbroken parts of the log.
        stride: The number of samples that are averaged into one step.
        lags: The desired past window in steps. A short log gets a shorter one.
        steps: The approximate maximum number of steps to use.
        harmonics: Whether terms in the outputs' powers may be fitted along, as in `NuisanceTerms`.

    Attributes:
        dataset: The scaled and centred data.
        search: The fitter of ARX and ARMAX models for that data, with the drift projected out.
        inputs: The number of inputs, without the measured disturbances.
        max_order: The highest model order to try.
        delays: The dead times in steps, by output and input.
        structures: A trial structure for each output.
        drift: The drift's regressors, in shape (sample, term).
        noise_floor: The standard deviation of each output's floor in scaled signals, or 0 for none.
        own_noise: For each output, the standard deviation of the log's own noise, as a fraction of
            that of the noise and the floor together.
    """

    def __init__(
        self,
        experiments: Sequence[Trajectory],
        stride: int,
        lags: int,
        steps: int,
        harmonics: bool = False,
    ) -> None:
        first, window = experiments[0], min(lags, longest_window(experiments, stride))
        task = Task(first.u.shape[1], first.y.shape[1], window, 1, disturbances=first.d.shape[1])
        runs = prepend_rest(most_excited(experiments, steps * stride), window * stride)
        self.dataset, self.inputs = Dataset(runs, task, True, False, stride), task.inputs
        channels = task.inputs + task.disturbances + task.outputs
        self.max_order = min(MAX_ORDER, max(_MAX_TERMS // channels, 2))
        self._feedthrough = False if has_same_sample_feedback(self.dataset, self.inputs) else None
        self._nuisance = NuisanceTerms(self.dataset, lags, harmonics)
        self.own_noise = np.ones(task.outputs)
        has_harmonics = self._fit_trial_structures(np.zeros(task.outputs))
        equations = np.array([self.search.arx(structure).error for structure in self.structures])
        rms = np.linalg.norm(self.search.factor @ equations.T, axis=0) / self.search.samples**0.5
        squares = np.square(self.signals(equations))
        is_gaussian = np.square(squares).mean(axis=0) < JUMP_KURTOSIS * squares.mean(axis=0) ** 2
        # Small residuals need no floor if they are sensor noise: near Gaussian and above round-off.
        is_sensor_noise = is_gaussian & (rms > MIN_RESOLUTION) & (not has_harmonics)
        if (needs_floor := (rms < _NOISE_FLOOR) & ~is_sensor_noise).any():
            self._fit_trial_structures(needs_floor * _NOISE_FLOOR)
            self.own_noise[needs_floor] = rms[needs_floor] / np.hypot(
                rms[needs_floor], _NOISE_FLOOR
            )

    def _fit_trial_structures(self, noise_floor: Array) -> bool:
        """Build the fitter with the given noise floor, and estimate the dead times and drift.

        Returns whether the log needs the terms in the outputs' powers.
        """
        search = self.search = ArxOrderSelection(
            self.dataset, self._feedthrough, self.max_order, self._nuisance.columns, noise_floor
        )
        self.noise_floor = noise_floor
        self.delays = [best_delays(search, output) for output in range(len(noise_floor))]
        self.structures = [trial_structure(search, *each) for each in enumerate(self.delays)]
        self.drift, has_harmonics = self._nuisance.select(search, self.structures)
        return has_harmonics

    def signals(self, terms: Array) -> Array:
        """Apply the rows `terms` to every one-step Hankel column, and remove the drift.

        The result has shape (sample, term).
        """
        blocks = hankel.blocks(self.dataset.experiments, self.dataset.scaling, 1)
        signals = np.vstack([block @ terms.T for block in blocks])
        return signals - self.drift @ np.linalg.lstsq(self.drift, signals)[0]


def longest_window(experiments: Sequence[Trajectory], stride: int) -> int:
    """Return the longest past window, in steps, that the log supports.

    Each experiment loses its first window as initial conditions, so it must hold a few windows.
    """
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    nominal = _WINDOW_FRACTION * steps
    window = min(max(nominal, min(2 * nominal, MAX_ORDER)), longest / 4)
    rests = [*itertools.takewhile(bool, map(_rows_at_rest, experiments))]
    if len(rests) == len(experiments):
        after = max(len(run) - rest for run, rest in zip(experiments, rests, strict=True))
        window = max(window, _STEP_TEST_WINDOW_FRACTION * after / stride)
    return max(1, int(window))


def prepend_rest(experiments: Sequence[Trajectory], window: int) -> list[Trajectory]:
    """Prepend `window` samples of steady state to each step test that starts from rest.

    A model learns nothing from the first window of an experiment. The padding is added only if more
    than half of some input's movement would be lost there.
    """
    moves = [np.abs(np.diff(run.u, axis=0)) for run in experiments]
    early, whole = (sum(m[:rows].sum(axis=0) for m in moves) for rows in (window, None))
    if not np.any(2 * early > whole):
        return list(experiments)
    return [_pad_with_rest(run, window) for run in experiments]


def _pad_with_rest(run: Trajectory, window: int) -> Trajectory:
    """Prepend `window` copies of the mean of the initial rest, if the run has one."""
    if not (rows := _rows_at_rest(run)):
        return run
    signals = vars(run).values()
    return Trajectory(
        *(np.vstack([np.tile(s[:rows].mean(axis=0), (window, 1)), s]) for s in signals)
    )


def _rows_at_rest(run: Trajectory) -> int:
    """Count the rows before the first step of a step test from rest. Any other run gives 0.

    At rest, each output stays within about `SETTLING_BAND` of its range in the run, noise aside.
    """
    steps = np.flatnonzero(np.diff(run.u, axis=0).any(axis=1))
    if len(run) < 3 or not 0 < len(steps) <= _MAX_MOVES_PER_INPUT * run.u.shape[1]:
        return 0
    # The median magnitude of a second difference of white noise is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(run.y, 2, axis=0)), axis=0) / 1.65
    moved = (
        run.y[: steps[0] + 1].std(axis=0) > SETTLING_BAND / 2 * np.ptp(run.y, axis=0) + 2 * noise
    )
    return 0 if moved.any() else int(steps[0]) + 1
