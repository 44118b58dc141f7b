"""DeePC with instrumental variables (IV), and a baseline with random instruments.

Data-enabled predictive control (DeePC) predicts with linear combinations of recorded trajectories,
and so inherits their noise. Instruments that are correlated with the regressors but not with that
noise remove it as the data grows. Both agents here are from van Wingerden et al. (2022),
"Data-enabled predictive control with instrumental variables: the direct equivalence with subspace
predictive control", whose study `ddpc-gym reproduce` repeats.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from agents.base import PredictiveAgent
from agents.control.mpc import MPC
from agents.identification import hankel
from agents.identification.dataset import Data, Dataset, last_samples
from agents.methods.direct.data_equation import DataEquation, SlidingData
from agents.models.model import Model
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import InputError, Task, checks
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
        sliding_window: The length of a sliding data window, in steps, or None for fixed data. The
            agent starts from that many samples at the end of the data. Each `act` then adds the
            newest sample, drops the oldest, and solves the data equation again. Data from the
            closed loop biases this method, but not `ClosedLoopDeePC`. Nothing keeps the window
            exciting: that is left to the reference and the noise.
    """

    instruments: ArrayLike | None = None
    sliding_window: int | None = None

    _stored_as = "iv-deepc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sliding_window is not None:
            self.sliding_window = checks.count("sliding_window", self.sliding_window)
            if self.instruments is not None or self.page_matrix:
                raise InputError(
                    "A sliding window makes its own Hankel matrix and instruments. Leave out "
                    "either sliding_window, or instruments and page_matrix."
                )
            vars(self)["learns_online"] = True

    def identify(self, dataset: Dataset) -> Predictor:
        return self._solved(self._equation(dataset.scaling, {}), dataset)

    def _equation(self, scaling: SignalScaling, chosen: dict[str, Any]) -> DataEquation:
        """Return the method's data equation, for the settings that it has `chosen`."""
        return DataEquation(scaling, scaling.task.future)

    def _solved(self, equation: DataEquation, dataset: Dataset) -> Predictor:
        if self.instruments is None:
            return equation.solved(dataset)
        given = checks.finite("instruments", self.instruments)
        columns = dataset.columns(equation.steps)
        rows = len(equation.regressors) - int(dataset.scaling.constant)
        if given.ndim != 2 or given.shape[1] != columns or len(given) < min(rows, columns):
            raise InputError(
                f"instruments has shape {given.shape}; it needs at least {rows} rows, and one "
                f"column for each of the {columns} Hankel columns."
            )
        if dataset.scaling.constant:
            given = np.vstack([np.ones(columns), given])
        peak = np.abs(given).max(axis=1)
        scaled = given.T / np.where(peak > 0, peak, 1.0)
        return equation.solved(dataset, hankel.row_reader(scaled), partial(np.asarray, scaled))

    def _data_in_use(self, data: Data, task: Task, stride: int) -> Data:
        if self.sliding_window is None:
            return super()._data_in_use(data, task, stride)
        if self.sliding_window < task.past + task.future:
            raise InputError(
                f"sliding_window is {self.sliding_window} samples, but needs past + future = "
                f"{task.past + task.future} at least. Several times that many are usual."
            )
        return last_samples(data, self.sliding_window * checks.count("stride", stride))

    def _adopt(self, predictor: Predictor | Model, dataset: Dataset, origin: str) -> None:
        learner = None
        if self.sliding_window is not None:
            if not type(self).identify.__module__.startswith("agents."):
                raise InputError(f"sliding_window would bypass {origin}; leave it out.")
            equation = self._equation(dataset.scaling, predictor.chosen)
            columns = hankel.transposed(dataset.experiments, dataset.scaling, equation.steps)
            data = columns, np.hstack(dataset.runs[-1]), dataset.last_window
            learner = SlidingData(equation, dataset.control_task, self.sliding_window, *data)
        super()._adopt(predictor, dataset, origin)
        self._any_controller.learner = learner

    def _distrust_next_sample(self) -> None:
        if learner := self._any_controller.learner:
            cast(SlidingData, learner).skips_next = True

    def _settings(self) -> dict[str, Any]:
        # The instruments belong to the data, which a saved controller does not hold.
        return super()._settings() | {"instruments": None}

    def _memory(self) -> dict[str, Array]:
        learner = self._any_controller.learner
        return cast(SlidingData, learner).to_arrays() if learner else {}

    def _restore(self, controller: MPC, memory: dict[str, Array]) -> None:
        super()._restore(controller, memory)
        if self.sliding_window is not None:
            task, equation = controller.task, self._equation(controller.scaling, controller.chosen)
            channels = task.inputs + task.disturbances + task.outputs
            columns, recent = memory["columns"], memory["recent"]
            data = (
                checks.exact("columns", columns, (len(columns), equation.targets[-1] + 1)),
                checks.exact("recent", recent, (len(recent), channels)),
                checks.exact("last_window", memory["last_window"], (task.past * channels,)),
            )
            controller.learner = SlidingData(equation, task, self.sliding_window, *data)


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
        rng, rows = _stream(self.seed), dataset.regressors()
        everything = partial(_gaussian, self.seed, (dataset.columns(), rows))
        equation = DataEquation(dataset.scaling, dataset.task.future)
        return equation.solved(
            dataset, lambda count: rng.standard_normal((count, rows)), everything
        )


def _stream(seed: int) -> np.random.Generator:
    """Return a spawned generator, so that seed 0 does not replay the excitation of episode 0."""
    return np.random.default_rng(seed).spawn(1)[0]


def _gaussian(seed: int, shape: tuple[int, int]) -> Array:
    return _stream(seed).standard_normal(shape)
