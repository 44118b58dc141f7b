"""A log at one rate and window, ready for models to be fitted, with its delays and drift."""

from collections.abc import Sequence

import numpy as np

from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.identification.model_average import Search
from ddpc_gym import Task, Trajectory
from ddpc_gym.checks import Array
from evaluation.commissioning.modelling.excitation import most_excited
from evaluation.commissioning.modelling.nuisance import Nuisance
from evaluation.commissioning.modelling.structures import best_delays, trial_structure

# The highest order. Coloured noise can need it on a fast plant too; more lags would fit noise.
MOST_ORDER = 24
# A window costs its length in rows, so it gets this share of them; twice that, up to the order.
_WINDOW_SHARE = 1 / 8
# No sensor is exact. Without this much noise, as a share of an output's size, models fit round-off.
_LEAST_NOISE = 1e-4
# An output is at rest if it drifts by less than this share of its range in the log, noise aside.
_AT_REST = 0.05


class Regression:
    """Of at most about `steps` steps. `powers` is as for `Nuisance`.

    Attributes:
        inputs: Their number, without the measured disturbances.
        delays: By output and input.
        structures: A trial structure for each output.
        drift: Its terms, by sample.
    """

    def __init__(
        self, experiments: Sequence[Trajectory], stride: int, lags: int, steps: int, powers: bool
    ) -> None:
        first, lags = experiments[0], min(lags, longest_window(experiments, stride))
        task = Task(first.u.shape[1], first.y.shape[1], lags, 1, disturbances=first.d.shape[1])
        runs = after_rest(most_excited(experiments, steps * stride), lags * stride)
        dataset = self.dataset = Dataset(runs, task, True, False, stride)
        self.inputs = task.inputs
        rng = np.random.default_rng(0)
        for _, y in dataset.experiments:
            y += _missing_noise(y) * rng.standard_normal(y.shape)
        nuisance = Nuisance(dataset, powers)
        search = self.search = Search(dataset, None, MOST_ORDER, nuisance.columns)
        self.delays = [best_delays(search, output) for output in range(task.outputs)]
        self.structures = [trial_structure(search, *each) for each in enumerate(self.delays)]
        self.drift = nuisance.leave_out(search, self.structures)

    def signals(self, terms: Array) -> Array:
        """By (sample, term): linear functions of the one-step Hankel columns, without drift."""
        blocks = hankel.blocks(self.dataset.experiments, self.dataset.coordinates, 1)
        signals = np.vstack([block @ terms.T for block in blocks])
        return signals - self.drift @ np.linalg.lstsq(self.drift, signals)[0]


def _missing_noise(y: Array) -> Array:
    """A reading that mostly repeats has less noise than its resolution, and gets half of that.

    Otherwise the models would fit the staircase.
    """
    moves = np.abs(np.diff(y, axis=0))
    resolution = np.where(moves > _LEAST_NOISE, moves, moves.max(axis=0)).min(axis=0)
    is_staircase = ((moves == 0).mean(axis=0) > 0.5) & (resolution < 0.5)
    return np.maximum(is_staircase * resolution / 2, _LEAST_NOISE)


def longest_window(experiments: Sequence[Trajectory], stride: int) -> int:
    """In steps. Each experiment loses one window, so it must hold a few."""
    steps, longest = sum(map(len, experiments)) // stride, max(map(len, experiments)) // stride
    share = _WINDOW_SHARE * steps
    return max(1, int(min(max(share, min(2 * share, MOST_ORDER)), longest / 4)))


def after_rest(experiments: Sequence[Trajectory], window: int) -> list[Trajectory]:
    """With a window of rest before each step test that has too little of it.

    A model learns nothing from the first window, in which such a test has most of an input's moves.
    """
    return [_after_rest(run, window) for run in experiments]


def _after_rest(run: Trajectory, window: int) -> Trajectory:
    moves = np.abs(np.diff(run.u, axis=0))
    if not (2 * moves[:window].sum(axis=0) > moves.sum(axis=0)).any():
        return run
    rest = run[: int(moves.any(axis=1).argmax()) + 1]
    # The median size of a second difference of white noise is 1.65 standard deviations.
    noise = np.median(np.abs(np.diff(run.y, 2, axis=0)), axis=0) / 1.65
    if (rest.y.std(axis=0) > _AT_REST / 2 * np.ptp(run.y, axis=0) + 2 * noise).any():
        return run
    pairs = zip(vars(rest).values(), vars(run).values(), strict=True)
    return Trajectory(
        *(np.vstack([np.tile(s.mean(axis=0), (window, 1)), whole]) for s, whole in pairs)
    )
