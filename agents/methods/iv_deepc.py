"""DeePC with instrumental variables (IV), and a baseline with random instruments.

Data-enabled predictive control (DeePC) predicts with linear combinations of recorded trajectories,
and so inherits their noise. Instruments that are correlated with the regressors but not with that
noise remove it as the data grows. Both agents here are from van Wingerden et al. (2022),
"Data-enabled predictive control with instrumental variables: the direct equivalence with subspace
predictive control", whose study `ddpc-gym reproduce` repeats.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.base import PredictiveAgent
from agents.identification import hankel
from agents.identification.dataset import Dataset
from agents.linalg import pinv_and_subspaces
from agents.models.predictor import Predictor
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array


@dataclass(eq=False, kw_only=True)
class IVDeePC(PredictiveAgent):
    """DeePC with instrumental variables (van Wingerden et al. 2022).

    DeePC's data equation is multiplied by a matrix Z of instruments, which gives the predictor

        [U_p; Y_p; U_f] Z' g = [u_p; y_p; u_f],    y_f = Y_f Z' g

    Here u_p and y_p are the last `past` inputs and outputs, and u_f and y_f are the next `future`
    ones. U_p, Y_p, U_f and Y_f are the matching block rows of the data's Hankel matrix, and g has
    one entry per instrument. With the default instruments, the predictor equals that of `SPC`.

    Z' is replaced by an orthonormal basis of its span. That changes only the coordinates of g, but
    avoids Z Z', which squares the condition number and is singular without noise. With more
    instruments than equations, the minimum-norm g in that basis is taken, which is two-stage least
    squares. `PredictiveAgent` has the control problem and the other settings.

    Attributes:
        instruments: Z, in shape (instruments, Hankel columns), with at least as many rows as
            [U_p; Y_p; U_f]. None takes Z = [U_p; Y_p; U_f]. A saved controller does not keep them.
    """

    instruments: ArrayLike | None = None

    _stored_as = "iv-deepc"

    def identify(self, dataset: Dataset) -> Predictor:
        if self.instruments is None:
            data, y_future = dataset.hankel()
            return _iv_predictor(data, y_future, instruments=data)
        given = checks.finite("instruments", self.instruments)
        columns = dataset.columns(dataset.task.future)
        rows = dataset.regressors() - int(dataset.scaling.constant)
        if given.ndim != 2 or given.shape[1] != columns or len(given) < min(rows, columns):
            raise InputError(
                f"instruments has shape {given.shape}; it needs at least {rows} rows, and one "
                f"column for each of the {columns} Hankel columns."
            )
        if dataset.scaling.constant:
            given = np.vstack([np.ones(columns), given])
        peak = np.abs(given).max(axis=1)
        remaining = given.T / np.where(peak > 0, peak, 1.0)

        def next_columns(count: int) -> Array:
            nonlocal remaining
            taken, remaining = remaining[:count], remaining[count:]
            return taken

        return _streamed_iv_predictor(dataset, next_columns)

    def _settings(self) -> dict[str, Any]:
        # The instruments belong to the data, which a saved controller does not hold.
        return super()._settings() | {"instruments": None}


@dataclass(eq=False, kw_only=True)
class AveragedDeePC(PredictiveAgent):
    """DeePC on randomly averaged data, the baseline for IVDeePC.

    The predictor is

        [U_p; Y_p; U_f] Z' g = [u_p; y_p; u_f],    y_f = Y_f Z' g

    with the symbols of `IVDeePC`, but the entries of Z are independent standard normal numbers. Z
    has as many rows as [U_p; Y_p; U_f], which makes the averaged data matrix square. Such
    instruments are uncorrelated with the regressors, so more data does not remove the noise. This
    is the baseline of van Wingerden et al. (2022), and is meant for comparison only.

    Attributes:
        seed: The seed of Z, a whole number from 0. It is unrelated to the seed of any episode.
    """

    seed: int = 0

    _stored_as = "deepc-averaged"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.seed = checks.count("seed", self.seed, least=0)

    def identify(self, dataset: Dataset) -> Predictor:
        # Spawn a separate stream, so that seed 0 does not replay the excitation of episode 0.
        rng = np.random.default_rng(self.seed).spawn(1)[0]
        rows = dataset.regressors(dataset.task.future)
        return _streamed_iv_predictor(dataset, lambda count: rng.standard_normal((count, rows)))


def _streamed_iv_predictor(dataset: Dataset, next_columns: Callable[[int], Array]) -> Predictor:
    """The IV predictor, with the instruments compressed block by block along with the data.

    `next_columns(n)` gives the instruments' next n columns, in shape (n, instruments).
    """
    task = dataset.task
    rows = dataset.regressors(task.future)
    factor = hankel.lq_factor(dataset.experiments, dataset.scaling, task.future, next_columns)
    return _iv_predictor(*np.vsplit(factor, [rows, rows + task.future * task.outputs]))


def _iv_predictor(data: Array, y_future: Array, instruments: Array) -> Predictor:
    """The predictor y_future V (data V)^+, for an orthonormal basis V of the instruments' rows."""
    _, basis, _ = pinv_and_subspaces(instruments)
    g_of_z, _, _ = pinv_and_subspaces(data @ basis)
    return Predictor(y_future @ basis @ g_of_z)
