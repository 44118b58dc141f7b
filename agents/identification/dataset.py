"""The `Dataset`: recorded experiments, validated and scaled for identification.

Every predictive agent builds a `Dataset` in `fit`, and its `identify` method sees only that. Each
channel s is standardised, so that no method depends on the plant's units:

    (s_k - centre) / scale,    or the increments (s_k - s_{k-1}) / scale if `offset_free`

The scale is the channel's standard deviation. The centre is its mean around an operating point, and
otherwise 0. With a `stride`, the signals are first downsampled by the means of that many samples.
The module also holds the limits on data and iterations that the fitters share.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.identification import hankel
from agents.models.scaling import SignalScaling, model_task
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array
from ddpc_gym.trajectory import Transitions

Data = Trajectory | Sequence[Trajectory]
# These limits on the time steps of data bound the computing time. An iterative fit or a diagnostic
# test uses about `MAX_SEARCH_STEPS` at most, and a fit that needs few passes `MAX_FIT_STEPS`.
MAX_SEARCH_STEPS, MAX_FIT_STEPS = 3000, 20_000
# A subsample of this size gives the range and RMS of a longer signal to a few per cent.
SUBSAMPLE = 1000
# An iterative fit of a few parameters stops after this many iterations. Most need far fewer.
MAX_ITERATIONS = 30
# A regression needs this many rows for each coefficient, so that it does not overfit.
ROWS_PER_TERM = 8


class Dataset:
    """Recorded data as a method sees it: scaled, and centred or differenced as the options ask.

    The controller undoes these transformations, so a method need not know of them. Measured
    disturbances appear as further inputs. An experiment that is too short is left out, with a
    `DDPCWarning`.

    Args:
        data: A `Trajectory` in the plant's units, or a list of them from separate experiments.
        task: The channel counts, and the windows `past` and `future` in steps.
        constant: Whether the data lies around an unknown operating point, as for an agent's
            `operating_point`. If so, the signals are centred and the regressor includes a 1. None
            assumes so if the magnitude of an input's mean exceeds its standard deviation.
        offset_free: Whether to work on increments. They need no constant, and the past window holds
            one fewer of them than `past`.
        stride: The number of samples that are averaged into one step.
        shortest: The minimum length of an experiment, in steps. The default is `past + future`.

    Attributes:
        task: The channel counts and the windows, with the disturbances counted as inputs.
        control_task: The task as it was given, with its limits and disturbances.
        experiments: The scaled (u, y) of each unbroken experiment, each in shape (time, channel).
        runs: The same experiments in the plant's units, downsampled but not differenced.
        scaling: The map between the scaled signals and the plant's.
        last_window: The data's final `past` steps as one vector [u_p, y_p], in the plant's units.
        has_feedthrough: Whether y_k is known to follow u_k, as in data from `from_gymnasium`.

    Raises:
        InputError: If the data does not match the task's channels, no experiment is long enough, an
            input or disturbance never varies, or a value exceeds 1e100 in magnitude. Also if
            `stride` is not a positive integer, or `offset_free` has a `past` below 2.
    """

    def __init__(
        self,
        data: Data,
        task: Task,
        constant: bool | None = None,
        offset_free: bool = False,
        stride: int = 1,
        *,
        shortest: int | None = None,
    ) -> None:
        if offset_free and task.past < 2:
            raise InputError("offset_free works on increments, so it needs past of at least 2.")
        stride = checks.count("stride", stride)
        self._given, self._shortest = (data, task, constant, offset_free, stride), shortest
        runs = self.runs = _usable_experiments(data, task, stride, shortest)
        self.has_feedthrough = all(isinstance(run, Transitions) for run in as_experiments(data))
        u, y = (np.concatenate(signals) for signals in zip(*runs, strict=True))
        u_scale, y_scale = scale_of(u), scale_of(y)
        if constant is None:
            # The outputs cannot tell: those of an integrating plant wander far from zero anyway.
            constant = bool((np.abs(u.mean(axis=0)) > u_scale).any())
        centred = constant or offset_free
        self.control_task, self.task = task, model_task(task)
        self.scaling = SignalScaling(
            self.task,
            u_scale=u_scale,
            y_scale=y_scale,
            u_centre=u.mean(axis=0) if centred else np.zeros_like(u_scale),
            y_centre=y.mean(axis=0) if centred else np.zeros_like(y_scale),
            constant=constant and not offset_free,  # increments have no operating point
            offset_free=offset_free,
            stride=stride,
        )
        self.experiments = [self.scaling.signals(*run) for run in runs]
        self.last_window = np.concatenate([s[-task.past :] for s in runs[-1]], axis=None)

    @property
    def coordinates(self) -> SignalScaling:
        """An alias of `scaling`, which is kept for compatibility."""
        return self.scaling

    def with_task(self, task: Task) -> "Dataset":
        """Build the same dataset for a task with other weights or limits."""
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):
            return Dataset(self._given[0], task, *self._given[2:], shortest=self._shortest)

    def of_whole_windows(self) -> "Dataset | None":
        """Build the same dataset from only the experiments of at least `past + future` steps.

        Returns:
            The dataset with the default `shortest`, or None if that would lose more than half of
            the samples.
        """
        lengths = np.array([len(u) for u, _ in self.runs])
        if 2 * lengths[lengths >= self.task.past + self.task.future].sum() < lengths.sum():
            return None
        with warnings.catch_warnings(action="ignore", category=DDPCWarning):
            return Dataset(*self._given)

    def hankel(self) -> tuple[Array, Array]:
        """Return the block Hankel matrices of the scaled data, compressed by an LQ factorisation.

        The regressor matrix is Z = [1; U_p; Y_p; U_f], where U_p and Y_p hold the past inputs and
        outputs and U_f the future inputs. The row of ones is there only around an operating point.
        Y_f holds the future outputs. Compression keeps Z Z', Y_f Z' and Y_f Y_f', and so every
        least-squares fit. A `DDPCWarning` reports inputs that are not persistently exciting.

        Returns:
            Z in shape (`regressors()`, n) and Y_f in shape (future * outputs, n). The number n of
            columns is at most the number of rows of both together.
        """
        factor = hankel.lq_factor(self.experiments, self.scaling, self.task.future)
        z, y_future = np.vsplit(factor, [self.regressors()])
        return z, y_future

    def columns(self, future: int | None = None) -> int:
        """Return the number of Hankel columns before compression: one for each window of data.

        Args:
            future: The number of steps after the past window. The default is the task's `future`.
        """
        return hankel.columns(self.experiments, self.scaling, future or self.task.future)

    def regressors(self, future: int | None = None) -> int:
        """Return the number of rows of the regressor matrix Z = [1; U_p; Y_p; U_f].

        Args:
            future: The number of steps in U_f. The default is the task's `future`.
        """
        return self.scaling.known + (future or self.task.future) * self.task.inputs


def as_experiments(data: Any) -> list[Trajectory]:
    """Return a `Trajectory`, or a list or tuple of them, as a list; else raise `InputError`."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given or not all(isinstance(experiment, Trajectory) for experiment in given):
        raise InputError(
            "The data must be a ddpc_gym.Trajectory(u, y), or a list of them, such as a log's "
            "`experiments`."
        )
    return given


def last_samples(data: Any, samples: int) -> list[Trajectory]:
    """Return the experiments that hold the data's last `samples`, with the first one cut short."""
    kept: list[Trajectory] = []
    for run in reversed(as_experiments(data)):
        if samples > 0:
            kept.insert(0, run.last(min(samples, len(run))))
        samples -= len(run)
    return kept


def pages(data: Any, length: int) -> list[Trajectory]:
    """Cut each experiment into windows that do not overlap, the columns of a Page matrix.

    Left-over samples at the start are dropped. An experiment shorter than `length` stays as it is.
    """
    return [
        run[start : start + length]
        for run in as_experiments(data)
        for start in range(len(run) % length, len(run), length) or [0]
    ]


def block_means(signal: Array, stride: int) -> Array:
    """Downsample by the mean of every `stride` rows. Left-over rows at the start are dropped."""
    if stride == 1:
        return signal
    steps = len(signal) // stride
    return signal[len(signal) % stride :].reshape(steps, stride, *signal.shape[1:]).mean(axis=1)


def stretches(mask: np.ndarray) -> list[tuple[int, int]]:
    """Return (start, stop) of each run of True in a mask, with `stop` exclusive."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _usable_experiments(
    data: Any, task: Task, stride: int, shortest: int | None
) -> list[tuple[Array, Array]]:
    """Validate the data, and return the downsampled ([u, d], y) of each long enough experiment."""
    given = as_experiments(data)
    for experiment in given:
        checks.signal("The data's u", experiment.u, (len(experiment), task.inputs))
        checks.signal("The data's y", experiment.y, (len(experiment), task.outputs))
        if experiment.d.shape[1] != task.disturbances:
            raise InputError(
                f"The data has {experiment.d.shape[1]} measured disturbances and the task "
                f"{task.disturbances}. Give Trajectory(u, y, d) and Task(disturbances=n) the same."
            )
    needed = (shortest or task.past + task.future) * stride
    usable = [
        (block_means(np.hstack([run.u, run.d]), stride), block_means(run.y, stride))
        for run in given
        if len(run) >= needed
    ]
    if not usable:
        raise InputError(
            f"The data has {max(map(len, given))} samples in a row, but past + future = {needed} "
            "is the least that will do. Record more, or shorten the windows."
        )
    if len(usable) < len(given):
        warnings.warn(
            f"{len(given) - len(usable)} of {len(given)} experiments are shorter than "
            f"past + future = {needed} samples and are not used.",
            DDPCWarning,
            stacklevel=2,
        )
    varies = np.any([np.ptp(u, axis=0) > 0 for u, _ in usable], axis=0)
    if not varies.all():
        channel = int(np.argmin(varies)) + 1
        name = (
            f"Input {channel}" if channel <= task.inputs else f"Disturbance {channel - task.inputs}"
        )
        raise InputError(
            f"{name} never varies, so the data cannot show its effect. "
            "Record data in which every input is excited."
        )
    return usable


def scale_of(signal: Array) -> Array:
    """Return each column's standard deviation. A constant column gets its magnitude, or 1 if 0."""
    magnitude = np.abs(signal).max(axis=0)
    if (magnitude > 1e100).any():
        raise InputError("The data holds values beyond 1e100; remove them, or change the units.")
    return np.where(
        np.ptp(signal, axis=0) > 0, signal.std(axis=0), np.where(magnitude > 0, magnitude, 1.0)
    )
