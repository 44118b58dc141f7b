"""Recorded data cut into segments, for a Kalman filter to run along and for cross-validation.

The data is divided in time into `FOLDS` blocks of equal length. Blocked cross-validation predicts
each block with a model that was fitted to the others. Single samples would not do as the held-out
part, because their neighbours give them away.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.identification.diagnostics.spikes import bridge_gaps
from ddpc_gym.checks import Array

# Each held-out model then has seven eighths of the data. With fewer blocks, it too often lacks a
# rare event such as an overflow; with more, the simulations within a block grow short.
FOLDS = 8
Runs = list[tuple[Array, Array]]


class Segment(NamedTuple):
    """An unbroken stretch of one experiment, within one block.

    Attributes:
        w, y: The inputs with the measured disturbances, and the outputs, by (time, channel).
        fold: The block's index.
        overlap: The number of first samples that belong to the previous segment. They are there to
            give a model its initial state.
    """

    w: Array
    y: Array
    fold: int
    overlap: int

    def with_lags(self, lags: int) -> "Segment":
        """Return the segment with an overlap of at most `lags` samples."""
        extra = max(self.overlap - lags, 0)
        return Segment(self.w[extra:], self.y[extra:], self.fold, self.overlap - extra)

    def for_filter(self, lags: int) -> "Segment":
        """Return `with_lags`, with no reading missing from the rows that give the first state."""
        rest = self.with_lags(lags)
        first = self.bridged()[len(self.y) - len(rest.y) :][:lags]
        return rest._replace(y=np.vstack([first, rest.y[lags:]]))

    def bridged(self) -> Array:
        """Return the outputs with any missing readings, which are NaN, interpolated."""
        return np.column_stack([bridge_gaps(signal, np.isnan(signal)) for signal in self.y.T])


def cut(runs: Runs, lags: int, longest: int, folds: int = FOLDS) -> list[Segment]:
    """Cut experiments (w, y) into segments of up to `longest` samples, and an overlap of `lags`.

    A missing reading is NaN. A segment in which an output has no reading at all is left out.
    """
    total, done, segments = sum(len(w) for w, _ in runs), 0, []
    pieces = folds * -(-total // (folds * longest))
    edges = np.arange(pieces + 1) * total // pieces
    for w, y in runs:
        inner = edges[slice(*edges.searchsorted([done + 1, done + len(w)]))] - done
        for start, end in pairwise(np.unique([0, *inner, len(w)])):
            rows = slice(max(start - lags, 0), end)
            fold = int((done + (start + end) // 2) * folds // total)
            segment = Segment(w[rows], y[rows], fold, int(start - rows.start))
            if not np.isnan(segment.y).all(axis=0).any():
                segments.append(segment)
        done += len(w)
    return segments


def thinned(segments: list[Segment], samples: int) -> list[Segment]:
    """Return evenly spread segments that have about that many `samples` together, or all."""
    total = sum(len(segment.w) - segment.overlap for segment in segments)
    count = min(-(-len(segments) * samples // max(total, 1)), len(segments))
    return [segments[i] for i in np.linspace(0, len(segments) - 1, count).round().astype(int)]
