"""`PredictiveAgent`, the base class of every data-driven predictive controller.

A method such as SPC or DeePC subclasses it and supplies one function, `identify`, which turns
recorded data into a multi-step `Predictor` or a one-step `Model`. This class does the rest: it
checks and scales the data, builds the model predictive controller (MPC) of `agents.control`, and
offers `fit`, `act`, `retune`, `predict` and `save` to the user.
"""

import copy
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, cast

from numpy.typing import ArrayLike

from agents import prediction
from agents.analysis import horizon
from agents.control import storage
from agents.control.hammerstein_wiener import HammersteinWienerMPC, curves_of
from agents.control.mpc import MPC
from agents.control.plan import Plan
from agents.control.problem import StageCost
from agents.control.qp.solvers import SOLVERS
from agents.identification import residuals
from agents.identification.arx.model_average import averaged_model
from agents.identification.dataset import Data, Dataset, pages
from agents.identification.diagnostics import plausibility
from agents.linalg import one_thread
from agents.metadata import Metadata, WithMetadata
from agents.models.hammerstein_wiener import HammersteinWiener
from agents.models.model import Model, NoiseLevels
from agents.models.predictor import Predictor, checked_predictor
from agents.models.scaling import SignalScaling
from agents.protocol import NEWEST_FORMAT, checked_observation, checked_task, format_for
from ddpc_gym import DDPCWarning, InputError, NotReadyError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, write_archive
from ddpc_gym.task import LIMITS_AND_WEIGHTS

# An agent's own values of these settings replace the task's.
_TASK_OVERRIDES = (*plausibility.WEIGHTS, "terminal_equality")
# A saved controller omits these settings at these values, and needs the newest format otherwise.
_LATER_SETTINGS = {
    "terminal_equality": None,
    "replan_every": 1,
    "page_matrix": False,
    "sliding_window": None,
}


@dataclass(eq=False, kw_only=True)
class PredictiveAgent(WithMetadata):
    """Model predictive control with a predictor that is identified from recorded data.

    At each step, `act` solves the following problem over the task's `future` samples, and returns
    the first input:

        minimise    sum (y - r)' Q (y - r) + u' R u + du' S du + c' u  +  the method's own cost
        subject to  y = the method's prediction,
                    hard limits on u and du, and soft limits on y

    Here u is the input, du its change per step, y the output and r the reference. Q, R, S and c are
    the task's `error_weight`, `input_weight`, `change_weight` and `input_price`. The task's
    `input_values` and `terms` apply too.

    To add a method, subclass this class and write `identify`. All settings below are keyword
    arguments. Members that need a fitted controller raise `NotReadyError` before `fit`. Assigning
    a setting after `fit` only earns a warning: call `retune`, or fit again.

    Attributes:
        error_weight: Replaces the task's Q: a number, one per output, or a matrix.
        input_weight: Replaces the task's R: a number, one per input, or a matrix.
        change_weight: Replaces the task's S: a number, one per input, or a matrix.
        solver: The QP solver, "daqp" or "osqp". The other one is the fallback.
        operating_point: Whether the data was recorded around unknown, non-zero levels. If so, the
            predictor gets a constant term, and `input_weight` acts on the deviation from the
            data's mean input. None assumes so if an input's mean exceeds its standard deviation.
        offset_free: Whether to predict from increments, so that constant disturbances leave no
            steady-state error. `input_weight` then acts on the deviation from the last input.
        terminal: Whether to add a terminal cost: the infinite-horizon cost beyond the plan, with
            the last set-point held. None adds it where the horizon proves too short.
        terminal_equality: Replaces the task's: whether a plan must end at rest on its set-point, or
            for how many steps.
        replan_every: The number of inputs that are applied from each plan before the next one is
            made, from 1 to `future`. `past` gives the n-step scheme of Berberich et al. (2021).
        page_matrix: Whether to use a Page matrix in place of the Hankel matrix. The data is then
            cut into windows of past + future samples that do not overlap.
        learns_online: Whether the method goes on learning from the observations given to `act`.
            This is not an argument.
    """

    error_weight: ArrayLike | None = None
    input_weight: ArrayLike | None = None
    change_weight: ArrayLike | None = None
    solver: str = "daqp"
    operating_point: bool | None = None
    offset_free: bool = False
    terminal: bool | None = False
    terminal_equality: bool | int | None = None
    replan_every: int = 1
    page_matrix: bool = False

    learns_online: ClassVar[bool] = False
    # The name of a built-in method in saved files and on the command line.
    _stored_as: ClassVar[str]
    # The first file format that knows a built-in method, if that is a later one.
    _format: ClassVar[int]
    # Whether `fit` replaces default weights that do not suit the data, and does not only warn.
    _replaces_default_weights: ClassVar[bool] = False
    # The settings whose assignment takes effect without a new fit.
    _live_settings: ClassVar[tuple[str, ...]] = ()
    # For each setting that an older file may lack, the value that preserves that file's behaviour.
    _in_old_files: ClassVar[tuple[tuple[str, Any], ...]] = (("terminal", False),)
    # These defaults are on the class, so that a subclass's own __init__ need not set them.
    _fitted = cast(MPC | None, None)

    def __post_init__(self) -> None:
        lookup("solver", self.solver, SOLVERS)
        self.page_matrix = checks.flag("page_matrix", self.page_matrix)
        self.replan_every = checks.count("replan_every", self.replan_every)
        self.offset_free = checks.flag("offset_free", self.offset_free)
        for name in ("operating_point", "terminal"):
            if getattr(self, name) is not None:
                setattr(self, name, checks.flag(name, getattr(self, name)))

    def identify(self, dataset: Dataset) -> Predictor | Model:
        """Estimate a model from data. Every method overrides this, and `fit` calls it.

        Args:
            dataset: The data. `dataset.hankel()` gives the scaled regressors Z = [U_p; Y_p; U_f]
                and future outputs Y_f, as block rows of the Hankel matrix. `dataset.runs` gives
                each experiment's (u, y) in the plant's units.

        Returns:
            A `Predictor`: the map from a column of Z to a column of Y_f, in the dataset's scaled
            signals. Or a one-step `Model`, in the plant's units.

        Raises:
            InputError: The subclass has not overridden this method.
        """
        raise InputError(
            f"{type(self).__name__} has no method yet; write identify(self, dataset), which "
            "returns an agents.Predictor or an agents.Model."
        )

    def fit(self, data: Data, task: Task, *, stride: int = 1) -> Self:
        """Identify a predictor and build the controller, in place of any earlier one.

        A call that raises leaves the agent as it was.

        Args:
            data: One `Trajectory`, or a list of separate experiments, in the plant's units.
            task: The channel counts, window lengths, limits and weights.
            stride: The number of plant samples per control step. Above 1, the agent works on the
                means of that many samples, and must run in a `Loop`.

        Returns:
            The agent itself.

        Raises:
            InputError: The data does not match the task, is too short, or has an input that never
                varies; or a setting does not suit them.
        """
        task = task_with_agent_weights(self, task)
        dataset = self._checked_dataset(self._data_in_use(data, task, stride), task, stride)
        plausibility.warn_of_no_dynamics(dataset)
        if not self._own_cost and all(getattr(self, name) is None for name in plausibility.WEIGHTS):
            dataset = plausibility.with_checked_weights(dataset, self._replaces_default_weights)
        # While the agent is unfitted, `identify` may assign to its settings without a warning.
        before, self._fitted = self._fitted, None
        try:
            with one_thread():
                self._adopt(self._identify(dataset), dataset, f"{type(self).__name__}.identify")
        except BaseException:
            self._fitted = before
            raise
        return self

    def act(self, obs: ArrayLike) -> Array:
        """Solve the control problem for one observation, and return the next input.

        If no solver succeeds, the next input of the last plan is returned, and `failures` counts
        the step.

        Args:
            obs: The past inputs, past outputs and future reference, in shape
                (task.observation_size,), as from an environment or from `Task.observation`.

        Returns:
            The input in shape (inputs,), in the plant's units. It is always finite and within the
            hard limits.

        Raises:
            InputError: The observation has the wrong shape, or is not finite.
        """
        controller = self._fitted or self._any_controller
        return controller.act(checked_observation(obs, controller.observation_size))

    def retune(self, **changes: Any) -> Self:
        """Change the limits and weights of the fitted controller, and keep its predictor.

        No data is needed, and a running loop continues from its past window. A call that raises
        changes nothing.

        Args:
            **changes: Limits and weights under their names in `Task`, such as `rate_max=0.5`.

        Returns:
            The agent itself.

        Raises:
            InputError: A name is not that of a limit or weight, or a value is invalid.
        """
        for name in changes:
            lookup("limit or weight", name, dict.fromkeys(LIMITS_AND_WEIGHTS))
        with one_thread():
            controller = self._any_controller.retuned(self.task.replace(**changes))
            if self.terminal is None and controller.is_linear:
                controller = horizon.with_terminal_if_needed(controller)
        self._fitted = controller
        given = [
            name for name in _TASK_OVERRIDES if name in changes and getattr(self, name) is not None
        ]
        vars(self).update({name: changes[name] for name in given})
        return self

    def predict(
        self,
        u_past: ArrayLike,
        y_past: ArrayLike,
        u_future: ArrayLike,
        d: ArrayLike | None = None,
        *,
        reference: ArrayLike | None = None,
    ) -> Array:
        """Predict the outputs that follow a past window under given future inputs.

        Without a `reference`, this is the explicit predictor, `prediction_matrix`. For DeePC that
        is the prediction of the g with the least regularisation cost. Without a slack it is SPC's,
        whatever the weights on g.

        DeePC's optimiser also moves g and the slack so as to lower the tracking cost, which draws
        its predictions towards the reference. With a `reference`, the result is that implicit
        predictor: for the inputs of `plan`, it gives `plan.outputs`. For a method without such
        free variables, the two predictors are the same.

        All signals are in the plant's units, with the oldest sample first. Any of them may have a
        leading batch axis, which the result then has too.

        Args:
            u_past: The past inputs, in shape (past, inputs).
            y_past: The past outputs, in shape (past, outputs).
            u_future: The future inputs, in shape (future, inputs).
            d: The measured disturbances, in shape (past + future, disturbances), if the task has
                any.
            reference: The set-points, in shape (future, outputs).

        Returns:
            The predicted outputs, in shape ([batch,] future, outputs).

        Raises:
            InputError: A signal has the wrong shape, or is not finite.
        """
        return prediction.predict(self._any_controller, u_past, y_past, u_future, d, reference)

    @property
    def prediction_matrix(self) -> Array:
        """The matrix P with y_future = P [u_past; y_past; u_future; 1], in the plant's units.

        Each window is flattened sample by sample, so P has future * outputs rows. Measured
        disturbances count as further inputs. If the predictor has a state, P includes its estimate
        from the past window. With static nonlinearities (`curves`), P is the linear part. With a
        gain schedule, it is that of the last step's region, as is `predict`.

        Raises:
            InputError: The predictor is nonlinear.
        """
        return self.controller.linear_estimator.prediction_matrix

    @property
    def controller(self) -> MPC:
        """The linear MPC that `act` runs: its predictor in the plant's units, QP and observer.

        Raises:
            InputError: The predictor is nonlinear.
        """
        return self._any_controller.require_linear()

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is linear apart from any `curves`, as review and export require."""
        return self._any_controller.is_linear

    @property
    def _any_controller(self) -> MPC:
        """The fitted controller, whether linear or nonlinear."""
        if self._fitted is None:
            raise NotReadyError(
                f"{type(self).__name__} has no data yet; call fit(data, task) first."
            )
        return self._fitted

    @property
    def task(self) -> Task:
        """The fitted task, with the agent's own weights in it. `retune` changes it."""
        return self._any_controller.task

    @property
    def stride(self) -> int:
        """The number of plant samples in one step of `act`. A `Loop` averages over them."""
        return self._any_controller.scaling.stride

    @property
    def curves(self) -> HammersteinWiener:
        """The static input and output nonlinearities that `ddpc-gym design` identified, if any.

        They are `curves.inputs[channel]` and `curves.outputs[channel]`, for the channels that have
        one. The predictor is linear between them, which makes a Hammerstein-Wiener model.
        """
        return curves_of(self._any_controller)

    @property
    def plan(self) -> Plan | None:
        """The last step's inputs, predicted outputs, cost, g and slack; None before `act`."""
        return self._any_controller.plan

    @property
    def chosen(self) -> dict[str, Any]:
        """The weights, orders and options in use by name, whether given or chosen from the data."""
        controller = self._any_controller
        return controller.chosen | {"operating_point": controller.scaling.constant}

    @property
    def failures(self) -> int:
        """The number of steps since `fit` at which no solver succeeded."""
        return self._any_controller.failures

    def save(self, path: FilePath) -> None:
        """Store the fitted controller as an npz file of plain arrays, for `agents.load`.

        The file holds neither the data nor the last plan. The controller of a user's own method
        loads without that method's class, and can then be retuned but not fitted again.

        Args:
            path: The file to write. An existing one is replaced.

        Raises:
            InputError: The file cannot be written, or the controller runs a user's code: a `Model`,
                a cost function, or a subclass's `act`.
        """
        kind, controller = type(self), self._any_controller
        header, arrays = storage.to_stored(controller)
        name, settings = vars(kind).get("_stored_as"), self._settings()
        if name is None:
            if kind.act is not PredictiveAgent.act:
                raise InputError(
                    f"{kind.__name__} has an act of its own, which a file of arrays cannot hold. "
                    "Only a method that leaves act as it is can be saved."
                )
            name = "fixed"
            settings = {f.name: getattr(self, f.name) for f in fields(PredictiveAgent)}
        # Store the settings that the controller was built with, not any assigned since.
        settings |= {"solver": controller.solver, "offset_free": controller.scaling.offset_free}
        settings["replan_every"] = controller.replan_every
        for later, default in _LATER_SETTINGS.items():
            if later in settings and settings[later] == default:
                del settings[later]
        is_later = (
            settings.keys() & _LATER_SETTINGS or not controller.is_linear or controller.schedule
        )
        usual = NEWEST_FORMAT if is_later else vars(kind).get("_format")
        metadata_header, metadata_arrays = self._metadata.to_stored()
        header |= metadata_header | {"kind": "controller", "agent": name, "settings": settings}
        arrays |= metadata_arrays | self._memory()
        write_archive(path, format_for(controller.task, usual or storage.FORMAT), header, arrays)

    def __setattr__(self, name: str, value: Any) -> None:
        """Assign, and warn if the fitted controller will ignore the new value."""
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

    def _data_in_use(self, data: Data, task: Task, stride: int) -> Data:
        """Return the experiments that the method learns from."""
        if self.page_matrix:
            return pages(data, (task.past + task.future) * checks.count("stride", stride))
        return data

    def _checked_dataset(self, data: Data, task: Task, stride: int) -> Dataset:
        return Dataset(data, task, self.operating_point, self.offset_free, stride)

    @property
    def _own_cost(self) -> StageCost | None:
        """The user's cost function, for the agents that take one."""
        return None

    def _identify(self, dataset: Dataset) -> Predictor | Model:
        """Call `identify`. This is its released name, which a subclass may still override."""
        return self.identify(dataset)

    def _adopt(self, predictor: Predictor | Model, dataset: Dataset, origin: str) -> None:
        """Build the controller on a result of `identify`. Error messages name its `origin`."""
        task, scaling = dataset.control_task, dataset.scaling
        if isinstance(predictor, Model):
            from agents.identification.noise_levels import noise_levels  # it needs Numba

            controller = self._model_controller(predictor, task, scaling)
            if noise := noise_levels(predictor, dataset):  # the model's shapes are checked by now
                controller = self._model_controller(predictor, task, scaling, noise)
            baseline = self._model_baseline(predictor, dataset)
            if baseline:
                plausibility.warn_of_wrong_model(dataset, baseline.error)
            self._metadata, self._fitted = Metadata(baseline), controller
            return
        predictor = checked_predictor(
            predictor, origin, task.future * task.outputs, dataset.regressors()
        )
        if self.terminal is not False and predictor.one_step is None and predictor.model is None:
            predictor = replace(predictor, one_step=averaged_model(dataset).coefficients)
        in_plant_units = scaling.to_plant_units(residuals.with_final_state(predictor, dataset))
        terminal, window = bool(self.terminal), dataset.last_window
        controller = MPC(
            task, scaling, in_plant_units, self.solver, terminal, None, window, self._own_cost
        )
        if self.terminal is None:
            controller = horizon.with_terminal_if_needed(controller)
        controller.hold_plans(self.replan_every)
        self._metadata, self._fitted = Metadata(residuals.baseline(predictor, dataset)), controller

    def _model_controller(
        self, model: Model, task: Task, scaling: SignalScaling, noise: NoiseLevels | None = None
    ) -> MPC:
        if self.terminal:
            raise InputError(
                "A nonlinear predictor has no terminal cost. Set terminal=False; a longer future "
                "serves instead."
            )
        controller = MPC(task, scaling, model, self.solver, cost=self._own_cost, noise=noise)
        controller.hold_plans(self.replan_every)
        return controller

    def _model_baseline(self, model: Model, dataset: Dataset) -> residuals.Baseline | None:
        return residuals.model_baseline(model, dataset)

    def _settings(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _memory(self) -> dict[str, Array]:
        """Return the arrays that a saved file must hold besides the controller's own."""
        return {}

    def _restore(self, controller: MPC, memory: dict[str, Array]) -> None:
        """Take over a loaded controller, and the arrays that `_memory` stored with it."""
        self._fitted = controller

    def _begin_loop(self) -> None:
        """Discard the state estimate, since a new `Loop` has fresher measurements of the plant."""
        self._any_controller.restart()

    def _distrust_next_sample(self) -> None:
        """Mark the next observation's newest sample as imputed, and so unfit to learn from."""


def task_with_agent_weights(agent: PredictiveAgent, task: Task) -> Task:
    """Return the task with each weight or terminal equality that the agent sets in its place."""
    own = {name: value for name in _TASK_OVERRIDES if (value := getattr(agent, name)) is not None}
    if checked_task(task).terminal_equality and own.get("terminal_equality") is True:
        del own["terminal_equality"]  # the task may say for how many steps
    return task.replace(**own)


def predict_batch(agent: PredictiveAgent, w_past: Array, y_past: Array, w: Array) -> Array:
    """Run `agent.predict` on a batch of windows, without checking them.

    `w_past` and `w` are the past and future inputs, with the measured disturbances as further
    channels. All arrays, and the predicted outputs, have shape (batch, time, channel).
    """
    return agent._any_controller.predicted(w_past, y_past, w)


def with_nonlinearities(curves: HammersteinWiener, agent: PredictiveAgent) -> PredictiveAgent:
    """Wrap the agent's linear controller in static nonlinearities, and return the same agent.

    The agent must have been fitted to the data as linearised by `curves`. Afterwards it takes and
    returns signals in the plant's units.
    """
    if curves:
        agent._fitted = HammersteinWienerMPC.around(agent.controller, curves)
    return agent


def unfitted_copy(agent: PredictiveAgent) -> PredictiveAgent:
    """Return a copy of the agent with the same settings and no fitted controller."""
    agent = copy.copy(agent)
    agent._fitted = None
    return agent
