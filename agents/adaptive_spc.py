"""A causal predictor that goes on learning in closed loop."""

import math
from dataclasses import asdict, dataclass, fields
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from agents.causal_spc import CausalSPC
from agents.controller import Controller
from agents.coordinates import Coordinates
from agents.data import Dataset
from agents.linalg import one_thread, triangle
from agents.one_step import Layout, RollOut
from agents.predictor import Predictor
from agents.protocol import checked_observation
from agents.recursive import LEAST_VARIANCE, RecursiveLeastSquares
from agents.window import Window
from ddpc_gym import checks
from ddpc_gym.checks import Array

# Beyond this many times the data's scale, a sample is a fault and would overflow the update.
_LARGEST_SAMPLE = 1e12


@dataclass(eq=False, kw_only=True)
class AdaptiveSPC(CausalSPC):
    """`CausalSPC`'s one-step predictor, refined from every sample that `act` sees:

        theta_k = argmin |R_0 (theta - theta_0)|^2 + sum_j |y_j - theta phi_j|^2

    where theta_0 and R_0 are the estimate and the information of the fitted data. A one-step
    error is uncorrelated with its regressors, so feedback does not bias it. Memory and time per
    step are constant.

    Attributes:
        forgetting: Weight per step on what was learnt before; 1 forgets nothing.
        detect_changes: Drop old information when the prediction errors stay far above the noise
            for longer than one outlier could explain.
        update_every: Steps between updates of the predictor and the control problem.
    """

    forgetting: float = 1.0
    detect_changes: bool = True
    update_every: int = 10

    learns_online: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.forgetting = checks.number("forgetting", self.forgetting, least=0.5, most=1.0)
        self.detect_changes = checks.flag("detect_changes", self.detect_changes)
        self.update_every = checks.count("update_every", self.update_every, most=10_000)

    def _identify(self, dataset: Dataset) -> Predictor:
        model, coordinates = self._one_step_model(dataset), dataset.coordinates
        self._prepare(coordinates, model.chosen["feedthrough"])
        samples, size = dataset.columns(1), len(self._regressors)
        factor = model.factor[:, self._columns]
        coefficients = model.coefficients[:, self._regressors]
        residual = factor[:, size:] - factor[:, :size] @ coefficients.T
        variance = np.maximum(np.square(residual).sum(axis=0) / samples, LEAST_VARIANCE)
        # A ridge of one sample of noise covers directions that the data did not reach.
        ridge = np.sqrt(variance.min()) * np.eye(size)
        information = triangle(np.vstack([factor[:, :size], ridge]))
        # Forgetting stops at what its memory would hold if the excitation went on.
        share = np.array([max(1 - self.forgetting, 1 / samples)])
        floor = information / np.sqrt(share * samples)
        self._learner = RecursiveLeastSquares(coefficients, information, floor, share, variance)
        self._window = Window.after(dataset.recorded[-1], dataset.task)
        self._pending: list[Array] = []
        self._surprising: Array = np.zeros((0, len(self._columns)))
        return Predictor(self._response(), chosen=model.chosen)

    def act(self, obs: ArrayLike) -> Array:
        controller = self._controller
        obs = checked_observation(obs, controller.observation_size)
        if (sample := self._window.move_to(obs)) is not None:
            self._pending.append(sample)
            if len(self._pending) >= self.update_every:
                with one_thread():
                    self._learn(controller)
        return controller.act(obs)

    def _learn(self, controller: Controller) -> None:
        rows = np.array(self._pending) @ self._sample_map[:-1] + self._sample_map[-1]
        self._pending = []
        if np.abs(rows).max() > _LARGEST_SAMPLE:
            return
        surprise = self._learner.surprise(rows) if self.detect_changes else 0.0
        # One bad measurement spoils past + 1 rows, which touch this many updates.
        outlier = (math.ceil(controller.task.past / len(rows)) + 1) * len(rows)
        rows = np.concatenate((self._surprising, rows))
        if surprise and len(rows) <= outlier:
            # Held back: a blend of an old plant and a new one controls neither.
            self._surprising = rows
            return
        self._surprising = rows[:0]
        if surprise:
            # A prior of n samples expects errors of (regressors / n) times the noise variance.
            self._learner.start_over(len(self._regressors) / surprise)
        self._learner.update(rows, keep=self.forgetting ** len(rows))
        predictor = Predictor(self._response(), chosen=controller.predictor.chosen)
        controller.use(controller.coordinates.to_plant_units(predictor))

    def _prepare(self, coordinates: Coordinates, feedthrough: bool) -> None:
        layout = self._layout = Layout(coordinates)
        self._regressors = layout.regressors(coordinates.past, feedthrough)
        self._columns = np.append(self._regressors, layout.y[0])
        self._sample_map = coordinates.sample_map()[self._columns].T.copy()
        self._roll_out = RollOut(coordinates)

    def _response(self) -> Array:
        coefficients = np.zeros((len(self._learner.coefficients), self._layout.size))
        coefficients[:, self._regressors] = self._learner.coefficients
        return self._roll_out(coefficients)

    def _memory(self) -> dict[str, Array]:
        return asdict(self._learner) | {
            "window": self._window.values,
            "pending": np.reshape(self._pending, (-1, len(self._sample_map) - 1)),
            "surprising": self._surprising,
        }

    def _restore(self, controller: Controller, memory: dict[str, Array]) -> None:
        super()._restore(controller, memory)
        task = controller.task
        self._prepare(controller.coordinates, controller.predictor.chosen["feedthrough"])
        size, window = len(self._regressors), task.past * (task.inputs + task.outputs)
        shapes = [(task.outputs, size), (size, size), (size, size), (1,), (task.outputs,)]
        names = [item.name for item in fields(RecursiveLeastSquares)]
        self._learner = RecursiveLeastSquares(
            *(checks.exact(name, memory[name], s) for name, s in zip(names, shapes, strict=True))
        )
        self._window = Window(task, checks.exact("window", memory["window"], (window,)))
        sample = (len(self._sample_map) - 1,)
        self._pending = [checks.exact("pending", row, sample) for row in memory["pending"]]
        rows = (len(memory["surprising"]), len(self._columns))
        self._surprising = checks.exact("surprising", memory["surprising"], rows)
