"""Block Hankel matrices of recorded data, and their compression by an LQ factorisation.

SPC, DeePC, subspace identification and the ARX fits all start from the matrix

    H = [1; U_p; Y_p; U_f; Y_f]

Each column is one window of the data: `past` samples of the inputs and outputs (U_p, Y_p), then
`future` samples (U_f, Y_f). The row of ones is present only if the model has a constant term. An
experiment is a pair (u, y) of arrays in shape (time, channel), and no window spans two of them. H
is built and factorised a block of columns at a time, so memory does not grow with the data.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agents.linalg import pinv_and_subspaces, r_factor
from agents.models.scaling import SignalScaling
from ddpc_gym import DDPCWarning, InputError
from ddpc_gym.checks import Array

Experiments = Sequence[tuple[Array, Array]]
# This many Hankel columns are built at a time, which bounds the memory that long data needs.
_BLOCK_COLUMNS = 2048


def columns(experiments: Experiments, scaling: SignalScaling, future: int) -> int:
    """Count the Hankel columns that have `future` samples after the past window."""
    return sum(max(len(u) - scaling.past - future + 1, 0) for u, _ in experiments)


def windows(signal: Array, depth: int) -> Iterator[Array]:
    """Yield all sliding windows of one signal, in blocks of shape (windows, depth, channel)."""
    if len(signal) < depth:
        return iter(())
    views = sliding_window_view(signal, depth, axis=0).mT
    return (views[k : k + _BLOCK_COLUMNS] for k in range(0, len(views), _BLOCK_COLUMNS))


def blocks(experiments: Experiments, scaling: SignalScaling, future: int) -> Iterator[Array]:
    """Yield the transposed Hankel matrix in blocks, with one row for each window."""
    past = scaling.past
    for experiment in experiments:
        for u, y in zip(*(windows(s, past + future) for s in experiment), strict=True):
            ones = np.ones((len(u), int(scaling.constant)))
            parts = [ones, u[:, :past], y[:, :past], u[:, past:], y[:, past:]]
            yield np.hstack([part.reshape(len(u), -1) for part in parts])


def transposed(experiments: Experiments, scaling: SignalScaling, future: int) -> Array:
    """Return the whole transposed Hankel matrix, whose memory grows with the data."""
    return np.vstack(list(blocks(experiments, scaling, future)))


def row_reader(rows: Array) -> Callable[[int], Array]:
    """Return `extra_rows` for `lq_factor`: a function that gives the next n rows on each call."""

    def next_rows(count: int) -> Array:
        nonlocal rows
        taken, rows = rows[:count], rows[count:]
        return taken

    return next_rows


def lq_factor(
    experiments: Experiments,
    scaling: SignalScaling,
    future: int,
    extra_rows: Callable[[int], Array] | None = None,
) -> Array:
    """Return L of the LQ factorisation [Hankel matrix; extra rows] = L Q'.

    L has at most as many columns as rows. It can replace the Hankel matrix H in any product H g
    where only the span of H and the 2-norm of g matter. `extra_rows(n)` gives the next n columns of
    the extra rows, transposed. A `DDPCWarning` reports inputs that are not persistently exciting.
    """
    factor = None
    for block in blocks(experiments, scaling, future):
        rows = np.hstack([block, extra_rows(len(block))]) if extra_rows else block
        factor = r_factor(rows if factor is None else np.vstack([factor, rows]))
    if factor is None:
        raise InputError(
            "No experiment is as long as past + future, so there is no Hankel matrix. Record "
            "longer ones, or shorten the windows."
        )
    count = columns(experiments, scaling, future)
    if problem := _excitation_warning(factor.T, count, scaling, future):
        warnings.warn(problem, DDPCWarning, stacklevel=2)
    return factor.T


def _excitation_warning(factor: Array, count: int, scaling: SignalScaling, future: int) -> str:
    """Return why the inputs are not persistently exciting, or "" if they are."""
    known, channels = scaling.known, scaling.task.inputs
    needed, first = known + future * channels, int(scaling.constant)
    if count < needed:
        return (
            f"{count} Hankel columns are too few for persistent excitation, which needs {needed}. "
            "Use more data, or shorten past and future. Each further sample adds a column, or with "
            "a Page matrix each further window of past + future."
        )
    inputs = factor[np.r_[first : first + scaling.past * channels, known:needed]]
    if (rank := pinv_and_subspaces(inputs)[1].shape[1]) < len(inputs):
        return (
            f"The inputs are not persistently exciting: their Hankel matrix has rank {rank} "
            f"of {len(inputs)}. Excite each input with its own noise or PRBS signal."
        )
    return ""
