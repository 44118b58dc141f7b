"""DeePC with instrumental variables, and its baseline with random instruments."""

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
    """DeePC on data multiplied by instruments Z (van Wingerden et al. 2022):

        [U_p; Y_p; U_f] Z' g = [u_p; y_p; u_f],  y_f = Y_f Z' g

    Z' is replaced by an orthonormal basis of its span. That changes only the coordinates of g, but
    avoids Z Z', which squares the condition number and is singular without noise. With more
    instruments than equations, the least g in that basis is taken: two-stage least squares.

    Attributes:
        instruments: Shape (instruments, Hankel columns). By default Z = [U_p; Y_p; U_f].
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
        # Instruments belong to the data, which a saved controller leaves behind.
        return super()._settings() | {"instruments": None}


@dataclass(eq=False, kw_only=True)
class AveragedDeePC(PredictiveAgent):
    """The paper's baseline: the equations of `IVDeePC`, with Gaussian random instruments.

    Z has as many rows as [U_p; Y_p; U_f], which makes the averaged data matrix square.

    Attributes:
        seed: Fixes the instruments. It is the agent's own, unrelated to any episode's.
    """

    seed: int = 0

    _stored_as = "deepc-averaged"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.seed = checks.count("seed", self.seed, least=0)

    def identify(self, dataset: Dataset) -> Predictor:
        # A stream of its own: seed 0 must not replay the excitation of episode 0.
        rng = np.random.default_rng(self.seed).spawn(1)[0]
        rows = dataset.regressors(dataset.task.future)
        return _streamed_iv_predictor(dataset, lambda count: rng.standard_normal((count, rows)))


def _streamed_iv_predictor(dataset: Dataset, next_columns: Callable[[int], Array]) -> Predictor:
    task = dataset.task
    rows = dataset.regressors(task.future)
    factor = hankel.compressed(dataset.experiments, dataset.scaling, task.future, next_columns)
    return _iv_predictor(*np.vsplit(factor, [rows, rows + task.future * task.outputs]))


def _iv_predictor(data: Array, y_future: Array, instruments: Array) -> Predictor:
    _, basis, _ = pinv_and_subspaces(instruments)
    g_of_z, _, _ = pinv_and_subspaces(data @ basis)
    return Predictor(y_future @ basis @ g_of_z)
