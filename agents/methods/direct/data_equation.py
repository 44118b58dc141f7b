"""The data equation of DeePC with instrumental variables, on fixed data or on a sliding window.

With Z as the instruments, one equation predicts `steps` samples from a past window:

    [U_p; Y_p; U_f] Z' g = [u_p; y_p; u_f],    y_f = Y_f Z' g

`IVDeePC` takes one equation for the whole horizon. `ClosedLoopDeePC` takes one for each step, and
feeds each prediction into the next past window. Either way g is eliminated, which leaves a linear
`Predictor`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.control.window import Window
from agents.identification import hankel
from agents.identification.column_weights import MAX_HANKEL_VALUES, ColumnWeights
from agents.identification.dataset import Dataset
from agents.identification.recursive.sliding_window import SlidingRegression
from agents.linalg import pinv_and_subspaces
from agents.models.arx import ArxRollOut
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import InputError, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import DIVERGENCE_LIMIT


class DataEquation:
    """The layout of one data equation, and the predictor that follows from its solution.

    Args:
        steps: The number of samples that it predicts: 1, or the whole horizon.
        feedthrough: Whether the future inputs are among its regressors.

    Attributes:
        regressors, targets: The Hankel rows on its left-hand side, and those of Y_f.
    """

    def __init__(self, scaling: SignalScaling, steps: int, feedthrough: bool = True) -> None:
        task = scaling.task
        self.scaling, self.steps, self._size = scaling, steps, scaling.known + steps * task.inputs
        self.regressors = np.arange(self._size if feedthrough else scaling.known)
        self.targets = self._size + np.arange(steps * task.outputs)
        self._roll_out = ArxRollOut(scaling) if steps == 1 else None

    def solved(
        self,
        dataset: Dataset,
        next_columns: Callable[[int], Array] | None = None,
        instruments: Callable[[], Array] | None = None,
    ) -> Predictor:
        """Return the predictor for a dataset. By default the regressors are the instruments.

        Other instruments are compressed block by block along with the data: `next_columns(n)` gives
        their next n columns, transposed. `instruments()` gives all of them, for `plan.g`.

        Z' is replaced by an orthonormal basis V of its span, so y_f = Y_f V (data V)^+ z.
        """
        factor = hankel.lq_factor(dataset.experiments, self.scaling, self.steps, next_columns)
        data, y_future, extra = np.vsplit(factor, [self._size, self.targets[-1] + 1])
        data = data[: len(self.regressors)]
        _, basis, _ = pinv_and_subspaces(extra if next_columns else data)
        coefficients = y_future @ basis @ pinv_and_subspaces(data @ basis)[0]
        return self.predictor(coefficients, dataset.experiments, instruments)

    def predictor(
        self,
        coefficients: Array,
        data: hankel.Experiments | Array,
        instruments: Callable[[], Array] | None = None,
    ) -> Predictor:
        """Return the predictor for y_f = `coefficients` regressors; the rest is for `plan.g`."""
        weights = ColumnWeights(data, self.scaling, self.steps, self.regressors, instruments)
        if self._roll_out is None:
            return Predictor(coefficients, column_weights=weights)
        one_step = np.zeros((len(coefficients), self._size))
        one_step[:, self.regressors] = coefficients
        return Predictor(self._roll_out(one_step), one_step=one_step, column_weights=weights)


class SlidingData:
    """The MPC's `Learner` that solves a `DataEquation` on the last `window` samples at each step.

    A new Hankel column needs an unbroken run of measured samples. After a gap between observations
    or a lost reading, the old columns stay until there is such a run again.

    Args:
        task: The controller's task.
        columns: The transposed Hankel matrix of the data so far.
        recent: The last unbroken samples [w, y] in the plant's units, where w holds the inputs and
            the measured disturbances.
        last_window: The last past window, as in `Dataset`.
    """

    def __init__(
        self,
        equation: DataEquation,
        task: Task,
        window: int,
        columns: Array,
        recent: Array,
        last_window: Array,
    ) -> None:
        self._equation, self._past, self._depth = equation, task.past, task.past + equation.steps
        self._driven = task.inputs + task.disturbances
        self._to_column = equation.scaling.sample_map(equation.steps)
        if window * len(self._to_column) > MAX_HANKEL_VALUES:
            raise InputError(
                f"A window of {window:,} samples makes a Hankel matrix above the limit of "
                f"{MAX_HANKEL_VALUES:,} entries. Shorten it."
            )
        capacity = window - self._depth + 1
        self._regression = SlidingRegression(
            columns, capacity, equation.regressors, equation.targets
        )
        self._recent, self._window = recent[-self._depth :], Window(task, last_window)
        self.skips_next = False

    def learn(self, obs: Array, predictor: Predictor) -> Predictor | None:
        if self._window.equals(obs):
            return None
        sample, skips, self.skips_next = self._window.new_sample(obs), self.skips_next, False
        if sample is None or skips or np.abs(sample).max() > DIVERGENCE_LIMIT:
            self._recent = self._recent[:0]
            return None
        newest = sample[None, -self._recent.shape[1] :]
        recent = self._recent = np.concatenate([self._recent[1 - self._depth :], newest])
        if len(recent) < self._depth:
            return None
        past, w, y = self._past, recent[:, : self._driven], recent[:, self._driven :]
        signals = np.concatenate((w[:past], y[:past], w[past:], y[past:], [1.0]), axis=None)
        self._regression.add(self._to_column.dot(signals))
        learnt = self._equation.predictor(self._regression.coefficients(), self._regression.rows)
        one_step = predictor.one_step if learnt.one_step is None else learnt.one_step
        learnt = replace(learnt, chosen=predictor.chosen, one_step=one_step)
        return self._equation.scaling.to_plant_units(learnt)

    def to_arrays(self) -> dict[str, Array]:
        """Return the constructor's last three arguments as they stand now, for a saved file."""
        values = (self._regression.rows, self._recent, self._window.values)
        return dict(zip(("columns", "recent", "last_window"), values, strict=True))
