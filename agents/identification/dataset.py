"""Checked experiments, and their Hankel matrix in compressed form."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agents.identification.coordinates import Coordinates
from agents.linalg import decompose, triangle
from ddpc_gym import DDPCWarning, InputError, Task, Trajectory, checks
from ddpc_gym.checks import Array

Data = Trajectory | Sequence[Trajectory]
_BLOCK_COLUMNS = 2048


class Dataset:
    """One or more experiments in working coordinates. No window spans two experiments."""

    def __init__(self, data: Data, task: Task, constant: bool | None, offset_free: bool) -> None:
        if offset_free and task.past < 2:
            raise InputError("offset_free works on increments, so it needs past of at least 2.")
        self.task = task
        self.recorded = _usable_experiments(data, task)
        u = np.concatenate([experiment.u for experiment in self.recorded])
        y = np.concatenate([experiment.y for experiment in self.recorded])
        u_scale, y_scale = _scale(u), _scale(y)
        if constant is None:
            # The outputs cannot tell: those of an integrating plant wander far from zero anyway.
            constant = bool((np.abs(u.mean(axis=0)) > u_scale).any())
        # Increments have no operating point.
        constant = constant and not offset_free
        self.coordinates = Coordinates(
            task,
            u_scale=u_scale,
            y_scale=y_scale,
            u_centre=u.mean(axis=0) * constant,
            y_centre=y.mean(axis=0) * constant,
            constant=constant,
            offset_free=offset_free,
        )
        self.experiments = [self.coordinates.signals(run.u, run.y) for run in self.recorded]

    def columns(self, future: int) -> int:
        """The number of Hankel columns with `future` samples after the past window."""
        return sum(len(u) - self.coordinates.past - future + 1 for u, _ in self.experiments)

    def blocks(self, future: int) -> Iterator[Array]:
        """The transposed Hankel matrix [1, U_p, Y_p, U_f, Y_f]', a few columns at a time."""
        past = self.coordinates.past
        for experiment in self.experiments:
            u, y = (sliding_window_view(s, past + future, axis=0).mT for s in experiment)
            for start in range(0, len(u), _BLOCK_COLUMNS):
                us, ys = u[start : start + _BLOCK_COLUMNS], y[start : start + _BLOCK_COLUMNS]
                ones = np.ones((len(us), int(self.coordinates.constant)))
                parts = [ones, us[:, :past], ys[:, :past], us[:, past:], ys[:, past:]]
                yield np.hstack([part.reshape(len(us), -1) for part in parts])

    def compressed(self, future: int, extra_rows: Callable[[int], Array] | None = None) -> Array:
        """L of the LQ factorisation [Z; Y_f; extra] = L Q', where Z = [1; U_p; Y_p; U_f].

        L has at most as many columns as rows, and stands in for the Hankel matrix wherever only
        the span and the 2-norm of g matter. `extra_rows(n)` gives the next n columns, transposed.
        """
        factor = None
        for block in self.blocks(future):
            rows = np.hstack([block, extra_rows(len(block))]) if extra_rows else block
            factor = triangle(rows if factor is None else np.vstack([factor, rows]))
        assert factor is not None
        self._warn_of_poor_excitation(factor.T, future)
        return factor.T

    def hankel(self) -> tuple[Array, Array]:
        """The compressed Z and Y_f for the task's horizon."""
        factor = self.compressed(self.task.future)
        z, y_future = np.vsplit(factor, [self.regressors(self.task.future)])
        return z, y_future

    def regressors(self, future: int) -> int:
        """The number of rows of Z."""
        return self.coordinates.known + future * self.task.inputs

    def _warn_of_poor_excitation(self, factor: Array, future: int) -> None:
        columns, needed = self.columns(future), self.regressors(future)
        first, known = int(self.coordinates.constant), self.coordinates.known
        u_past = slice(first, first + self.coordinates.past * self.task.inputs)
        inputs = factor[np.r_[u_past, known:needed]]
        if columns < needed:
            problem = (
                f"{columns} Hankel columns are too few for persistent excitation; record at "
                f"least {needed - columns} more samples, or shorten past and future."
            )
        elif (rank := decompose(inputs)[1].shape[1]) < len(inputs):
            problem = (
                f"The inputs are not persistently exciting: their Hankel matrix has rank {rank} "
                f"of {len(inputs)}. Excite each input with its own noise or PRBS signal."
            )
        else:
            return
        warnings.warn(problem, DDPCWarning, stacklevel=2)


def _usable_experiments(data: Any, task: Task) -> list[Trajectory]:
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given or not all(isinstance(experiment, Trajectory) for experiment in given):
        raise InputError("The data must be a ddpc_gym.Trajectory(u, y), or a list of them.")
    for experiment in given:
        checks.signal("The data's u", experiment.u, (len(experiment), task.inputs))
        checks.signal("The data's y", experiment.y, (len(experiment), task.outputs))
    needed = task.past + task.future
    usable = [experiment for experiment in given if len(experiment) >= needed]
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
    varies = np.any([np.ptp(experiment.u, axis=0) > 0 for experiment in usable], axis=0)
    if not varies.all():
        raise InputError(
            f"Input {np.argmin(varies) + 1} never varies, so the data cannot show its effect. "
            "Record data in which every input is excited."
        )
    return usable


def _scale(signal: Array) -> Array:
    """Each channel's standard deviation; for a flat channel its size, or else 1."""
    size = np.abs(signal).max(axis=0)
    if (size > 1e100).any():
        raise InputError("The data holds values beyond 1e100; remove them, or change the units.")
    return np.where(np.ptp(signal, axis=0) > 0, signal.std(axis=0), np.where(size > 0, size, 1.0))
