"""The Hankel matrix [1; U_p; Y_p; U_f; Y_f] of several experiments. No window spans two."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agents.linalg import pinv_and_subspaces, r_factor
from agents.models.scaling import SignalScaling
from ddpc_gym import DDPCWarning
from ddpc_gym.checks import Array

Experiments = Sequence[tuple[Array, Array]]
_BLOCK_COLUMNS = 2048


def columns(experiments: Experiments, scaling: SignalScaling, future: int) -> int:
    """The number of columns with `future` samples after the past window."""
    return sum(len(u) - scaling.past - future + 1 for u, _ in experiments)


def windows(signal: Array, depth: int) -> Iterator[Array]:
    """All windows of one signal, in blocks of shape (windows, depth, channel)."""
    views = sliding_window_view(signal, depth, axis=0).mT
    return (views[k : k + _BLOCK_COLUMNS] for k in range(0, len(views), _BLOCK_COLUMNS))


def blocks(experiments: Experiments, scaling: SignalScaling, future: int) -> Iterator[Array]:
    """The transposed matrix, a few columns at a time."""
    past = scaling.past
    for experiment in experiments:
        for u, y in zip(*(windows(s, past + future) for s in experiment), strict=True):
            ones = np.ones((len(u), int(scaling.constant)))
            parts = [ones, u[:, :past], y[:, :past], u[:, past:], y[:, past:]]
            yield np.hstack([part.reshape(len(u), -1) for part in parts])


def compressed(
    experiments: Experiments,
    scaling: SignalScaling,
    future: int,
    extra_rows: Callable[[int], Array] | None = None,
) -> Array:
    """L of the LQ factorisation [Hankel matrix; extra] = L Q'.

    L has at most as many columns as rows, and stands in for the Hankel matrix wherever only the
    span and the 2-norm of g matter. `extra_rows(n)` gives the next n columns, transposed.
    """
    factor = None
    for block in blocks(experiments, scaling, future):
        rows = np.hstack([block, extra_rows(len(block))]) if extra_rows else block
        factor = r_factor(rows if factor is None else np.vstack([factor, rows]))
    assert factor is not None
    count = columns(experiments, scaling, future)
    if problem := _excitation_warning(factor.T, count, scaling, future):
        warnings.warn(problem, DDPCWarning, stacklevel=2)
    return factor.T


def _excitation_warning(factor: Array, count: int, scaling: SignalScaling, future: int) -> str:
    known, channels = scaling.known, scaling.task.inputs
    needed, first = known + future * channels, int(scaling.constant)
    if count < needed:
        return (
            f"{count} Hankel columns are too few for persistent excitation; record at "
            f"least {needed - count} more samples, or shorten past and future."
        )
    inputs = factor[np.r_[first : first + scaling.past * channels, known:needed]]
    if (rank := pinv_and_subspaces(inputs)[1].shape[1]) < len(inputs):
        return (
            f"The inputs are not persistently exciting: their Hankel matrix has rank {rank} "
            f"of {len(inputs)}. Excite each input with its own noise or PRBS signal."
        )
    return ""
