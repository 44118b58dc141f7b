"""DeePC's vector g, the weights of the Hankel columns, recovered from a planned trajectory.

The DeePC methods eliminate g before they run. With quadratic regularisers, it can be found again as
the solution of least norm of the data equation, within the span of any instruments Z:

    H g = [u_p; y_p; u_f; y_f] + slack,    g = Z' (some vector)

This needs the uncompressed Hankel matrix H, which is built only when a user reads `plan.g`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agents.identification import hankel
from agents.linalg import pinv_and_subspaces
from agents.models.scaling import SignalScaling
from ddpc_gym import InputError
from ddpc_gym.checks import Array

# An uncompressed Hankel matrix has at most this many entries, which take 160 MB.
MAX_HANKEL_VALUES = 20_000_000


@dataclass(frozen=True, eq=False)
class ColumnWeights:
    """The function that a `Predictor` holds as `column_weights`.

    Attributes:
        data: The scaled experiments, or the transposed Hankel matrix itself.
        steps: The number of samples after the past window in a Hankel column. If that is less than
            the horizon, each step of the plan has its own g.
        equations: The indices of the Hankel rows that g must reproduce. By default all.
        instruments: A function that gives Z'. By default g lies in the span of `equations`.
    """

    data: hankel.Experiments | Array
    scaling: SignalScaling
    steps: int
    equations: Any = None
    instruments: Callable[[], Array] | None = None

    def __call__(self, w: Array, y: Array, slack: Array | None) -> Array:
        """Return g for the inputs and outputs of the past window and the plan, in plant units."""
        w, y = self.scaling.signals(w, y)
        if slack is not None:
            y[: len(slack)] += slack / self.scaling.y_scale
        g = self._solver @ self._selected(next(hankel.blocks([(w, y)], self.scaling, self.steps))).T
        return g[:, 0] if self.steps == self.scaling.task.future else g

    @cached_property
    def _solver(self) -> Array:
        """The matrix from the equations' right-hand side to g."""
        data, task = self.data, self.scaling.task
        if not isinstance(data, np.ndarray):
            rows = self.scaling.known + self.steps * (task.inputs + task.outputs)
            values = hankel.columns(data, self.scaling, self.steps) * rows
            if values > MAX_HANKEL_VALUES:
                raise InputError(
                    f"plan.g needs the whole Hankel matrix, whose {values:,} entries are above the "
                    f"limit of {MAX_HANKEL_VALUES:,}. Fit to fewer samples, as data.last(n)."
                )
            data = hankel.transposed(data, self.scaling, self.steps)
        if self.instruments is None:
            return pinv_and_subspaces(self._selected(data))[0].T
        span = self.instruments()
        span = span @ pinv_and_subspaces(span)[1]  # the columns are now orthogonal
        span /= np.linalg.norm(span, axis=0)
        return span @ pinv_and_subspaces(self._selected(data).T @ span)[0]

    def _selected(self, columns: Array) -> Array:
        return columns if self.equations is None else columns[:, self.equations]
