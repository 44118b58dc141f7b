"""The agent that every predictive method extends with one function: data to predictor."""

import copy
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from agents.analysis import horizon
from agents.channels import Channels, Range, checked_periods
from agents.control import storage
from agents.control.controller import Controller
from agents.control.hammerstein_wiener import HammersteinWienerController
from agents.control.optimisers.solvers import SOLVERS
from agents.control.receding import Plan, RecedingHorizon
from agents.identification import residuals
from agents.identification.arx.model_average import averaged_model
from agents.identification.dataset import Data, Dataset
from agents.linalg import one_thread
from agents.metadata import Metadata, checked_verdict
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.predictor import Predictor, checked_predictor
from agents.protocol import checked_observation, checked_task
from ddpc_gym import DDPCWarning, InputError, NotReadyError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, write_archive
from ddpc_gym.task import LIMITS_AND_WEIGHTS

_WEIGHTS = ("error_weight", "input_weight", "change_weight")


@dataclass(eq=False, kw_only=True)
class PredictiveAgent:
    """A predictor on the shared receding-horizon controller. A new method writes `identify`.

    Attributes:
        error_weight, input_weight, change_weight: Replace the task's weights; a number, one per
            channel, or a matrix.
        solver: "daqp" or "osqp". The other one is the fallback.
        operating_point: The data was taken around unknown, non-zero levels. The predictor gets a
            constant term, and `input_weight` counts from the data's mean input. By default this is
            assumed if an input's mean is larger than its standard deviation.
        offset_free: Predict from increments, so that constant disturbances leave no steady error.
            `input_weight` then counts from the last input.
        terminal: Add the cost of going on for ever after the horizon, with the last set-point
            held. None adds it where the horizon proves too short.
    """

    error_weight: ArrayLike | None = None
    input_weight: ArrayLike | None = None
    change_weight: ArrayLike | None = None
    solver: str = "daqp"
    operating_point: bool | None = None
    offset_free: bool = False
    terminal: bool | None = False

    learns_online: ClassVar[bool] = False
    # What saved files call a built-in method, and the settings that act without a new fit.
    _stored_as: ClassVar[str]
    _live_settings: ClassVar[tuple[str, ...]] = ()
    # For a file from before a setting: the value with which its controller goes on as it did.
    _in_old_files: ClassVar[tuple[tuple[str, Any], ...]] = (("terminal", False),)
    # Defaults on the class, so that a subclass's own __init__ need not know of them.
    _fitted = cast(RecedingHorizon | None, None)
    _metadata = Metadata()

    def __post_init__(self) -> None:
        lookup("solver", self.solver, SOLVERS)
        self.offset_free = checks.flag("offset_free", self.offset_free)
        for name in ("operating_point", "terminal"):
            if getattr(self, name) is not None:
                setattr(self, name, checks.flag(name, getattr(self, name)))

    def identify(self, dataset: Dataset) -> Predictor:
        """The method itself: the map from the dataset's Z to its Y_f."""
        raise InputError(
            f"{type(self).__name__} has no method yet; write identify(self, dataset), which "
            "returns an agents.Predictor."
        )

    def fit(self, data: Data, task: Task, *, stride: int = 1) -> Self:
        """Start afresh from one `Trajectory` or a list of them. A refused call changes nothing.

        With a `stride`, it works on the means of so many samples, and runs in a `Loop`.
        """
        dataset = self._checked_dataset(data, own_task(self, task), stride)
        before, self._fitted = self._fitted, None  # so that identify may assign to its agent
        try:
            with one_thread():
                self._build_controller(dataset)
        except BaseException:
            self._fitted = before
            raise
        return self

    def act(self, obs: ArrayLike) -> Array:
        """The next input, in shape (inputs,): finite, and within the hard limits."""
        controller = self._fitted or self._any_controller
        return controller.act(checked_observation(obs, controller.observation_size))

    def retune(self, **changes: Any) -> Self:
        """Change limits and weights, named as for `Task`. A refused call changes nothing.

        It needs no data, and a running loop goes on from its past window.
        """
        for name in changes:
            lookup("limit or weight", name, dict.fromkeys(LIMITS_AND_WEIGHTS))
        with one_thread():
            controller = self._any_controller.retuned(self.task.replace(**changes))
            if self.terminal is None and isinstance(controller, Controller):
                controller = horizon.with_terminal_if_needed(controller)
        self._fitted = controller
        given = [name for name in _WEIGHTS if name in changes and getattr(self, name) is not None]
        vars(self).update({name: changes[name] for name in given})
        return self

    def predict(
        self, u_past: ArrayLike, y_past: ArrayLike, u_future: ArrayLike, d: ArrayLike | None = None
    ) -> Array:
        """The outputs that follow the past window under `u_future`, in shape (future, outputs).

        `d` holds past + future rows of the measured disturbances, if the task has any.
        """
        task = self.task
        before = checks.signal("u_past", u_past, (task.past, task.inputs))
        w = np.vstack([before, checks.signal("u_future", u_future, (task.future, task.inputs))])
        if task.disturbances or d is not None:
            d = checks.signal("d", [] if d is None else d, (len(w), task.disturbances))
            w = np.hstack([w, d])
        y = checks.signal("y_past", y_past, (task.past, task.outputs))
        return predictions(self, w[None, : task.past], y[None], w[None, task.past :])[0]

    @property
    def prediction_matrix(self) -> Array:
        """P with y_future = P [u_past; y_past; u_future; 1], each window flattened.

        Measured disturbances stand beside the inputs. A state is estimated from the window. With
        `curves`, the signals are the straightened ones.
        """
        return self.controller.prediction_matrix

    @property
    def controller(self) -> Controller:
        """What `act` runs: the predictor in the plant's units, its program and its observer."""
        if not isinstance(controller := self._any_controller, Controller):
            raise InputError(
                "This controller's predictor is nonlinear. It runs in Python, with act or a Loop; "
                "export, review and prediction_matrix need a linear one, as from `ddpc-gym design`."
            )
        return controller

    @property
    def is_linear(self) -> bool:
        """Whether its predictor is, apart from any `curves`. Review and export need that."""
        return isinstance(self._any_controller, Controller)

    @property
    def _any_controller(self) -> RecedingHorizon:
        if self._fitted is None:
            raise NotReadyError(
                f"{type(self).__name__} has no data yet; call fit(data, task) first."
            )
        return self._fitted

    @property
    def task(self) -> Task:
        """The fitted task, with the agent's own weights. `retune` changes it."""
        return self._any_controller.task

    @property
    def stride(self) -> int:
        """The plant's samples in one step of `act`. A `Loop` averages over them."""
        return self._any_controller.scaling.stride

    @property
    def channels(self) -> Channels:
        """The signals' names and the sample time, if the controller was made from a log."""
        return self._metadata.channels or Channels.numbered(self.task)

    @channels.setter
    def channels(self, channels: Channels) -> None:
        self._metadata = replace(self._metadata, channels=channels.checked(self.task))

    @property
    def set_point_range(self) -> Range | None:
        """(low, high) by output: the set-points for which its verdict holds, if it has one."""
        return self._metadata.set_point_range

    @set_point_range.setter
    def set_point_range(self, ends: ArrayLike | None) -> None:
        checked = None if ends is None else Range.checked(ends, self.task)
        self._metadata = replace(self._metadata, set_point_range=checked)

    @property
    def verdict(self) -> str | None:
        """The review's "go", "caution" or "stop", for a controller from `design` or `fit`."""
        return self._metadata.verdict

    @verdict.setter
    def verdict(self, verdict: str | None) -> None:
        self._metadata = replace(self._metadata, verdict=checked_verdict(verdict))

    @property
    def output_period(self) -> list[float] | None:
        """By output, such as 360 for an angle that wraps, or 0. `Loop` and the C step go by it."""
        return self._metadata.output_period

    @output_period.setter
    def output_period(self, periods: ArrayLike | None) -> None:
        checked = checked_periods(periods, self.task.outputs)
        self._metadata = replace(self._metadata, output_period=checked)

    @property
    def curves(self) -> HammersteinWiener:
        """The curves that `design` found, as `curves.inputs[channel]` and `curves.outputs[...]`."""
        return self._any_controller.curves

    @property
    def plan(self) -> Plan | None:
        """The last step's inputs, predicted outputs and solver status; None before `act`."""
        return self._any_controller.plan

    @property
    def chosen(self) -> dict[str, Any]:
        """The weights, orders and options in use, whether given or chosen from the data."""
        controller = self._any_controller
        return controller.chosen | {"operating_point": controller.scaling.constant}

    @property
    def failures(self) -> int:
        """Steps since `fit` at which no solver succeeded."""
        return self._any_controller.failures

    def save(self, path: FilePath) -> None:
        """Store the fitted controller as plain arrays, for `agents.load`.

        That of an outside method opens without its class.
        """
        kind = type(self)
        name, settings = vars(kind).get("_stored_as"), self._settings()
        if name is None:
            if kind.act is not PredictiveAgent.act:
                raise InputError(
                    f"{kind.__name__} has an act of its own, which a file of arrays cannot hold. "
                    "Only a method that leaves act as it is can be saved."
                )
            name = "fixed"
            settings = {f.name: getattr(self, f.name) for f in fields(PredictiveAgent)}
        controller = self._any_controller
        # What the controller was built with counts, not what has been assigned since.
        settings |= {"solver": controller.solver, "offset_free": controller.scaling.offset_free}
        header, arrays = storage.to_stored(controller)
        metadata_header, metadata_arrays = self._metadata.to_stored()
        header |= metadata_header | {"kind": "controller", "agent": name, "settings": settings}
        write_archive(path, storage.FORMAT, header, arrays | metadata_arrays | self._memory())

    def __setattr__(self, name: str, value: Any) -> None:
        live = ("learns_online", *self._live_settings)
        is_setting = name in self.__dataclass_fields__ and name not in live
        if (is_setting or name in LIMITS_AND_WEIGHTS) and self._fitted is not None:
            warnings.warn(
                f"Assigning {name} does not change a fitted controller. Call agent.retune(...) "
                "for limits and weights, and fit again for anything else.",
                DDPCWarning,
                stacklevel=2,
            )
        super().__setattr__(name, value)

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        return Dataset(data, task, self.operating_point, self.offset_free, stride)

    def _build_controller(self, dataset: Dataset) -> None:
        self._adopt(self._identify(dataset), dataset, f"{type(self).__name__}.identify")

    def _identify(self, dataset: Dataset) -> Predictor:
        """The released name of `identify`, which a subclass may still override."""
        return self.identify(dataset)

    def _adopt(self, predictor: Predictor, dataset: Dataset, origin: str) -> None:
        """Control with a predictor in the dataset's coordinates."""
        task, scaling = dataset.control_task, dataset.scaling
        predictor = checked_predictor(
            predictor, origin, task.future * task.outputs, dataset.regressors()
        )
        if self.terminal is not False and predictor.one_step is None and predictor.model is None:
            predictor = replace(predictor, one_step=averaged_model(dataset).coefficients)
        in_plant_units = scaling.to_plant_units(residuals.with_final_state(predictor, dataset))
        terminal, window = bool(self.terminal), dataset.last_window
        controller = Controller(task, scaling, in_plant_units, self.solver, terminal, window=window)
        if self.terminal is None:
            controller = horizon.with_terminal_if_needed(controller)
        self._metadata, self._fitted = Metadata(residuals.baseline(predictor, dataset)), controller

    def _settings(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _memory(self) -> dict[str, Array]:
        """What a saved controller needs besides its predictor."""
        return {}

    def _restore(self, controller: RecedingHorizon, memory: dict[str, Array]) -> None:
        self._fitted = controller

    def _begin_loop(self) -> None:
        """A new `Loop` knows the rig better than any state from before."""
        self._any_controller.restart()

    def _distrust_next_sample(self) -> None:
        """The next observation's newest sample is a guess, and must not be learnt from."""


def own_task(agent: PredictiveAgent, task: Task) -> Task:
    """The task with the agent's own weights."""
    own = {name: value for name in _WEIGHTS if (value := getattr(agent, name)) is not None}
    return checked_task(task).replace(**own)


def predictions(agent: PredictiveAgent, w_past: Array, y_past: Array, w: Array) -> Array:
    """`agent.predict` for lanes of checked windows, with w the inputs and disturbances."""
    return agent._any_controller.predicted(w_past, y_past, w)


def between(curves: HammersteinWiener, agent: PredictiveAgent) -> PredictiveAgent:
    """An agent that was fitted to straightened data, made to work in the user's units."""
    if curves:
        agent._fitted = HammersteinWienerController.around(agent.controller, curves)
    return agent


def unfitted(agent: PredictiveAgent) -> PredictiveAgent:
    """A copy with the same settings and no data."""
    agent = copy.copy(agent)
    agent._fitted = None
    return agent
