"""Model predictive control (MPC): the one controller that every predictive agent runs.

Data gives a model, a task gives a `Problem`, and the MPC joins them. At each step it

1. limits the set-point's rate, and selects the region of a gain schedule, if it has those;
2. asks an estimator for the model's present state;
3. asks an optimiser for the inputs over the horizon, under any limits that were moved at run time;
4. applies the first input, saturated, or the next one of the last good plan if there is none.

The model and the problem decide which optimiser runs:

    condensed QP      a linear `Predictor`; with branch and bound if an input is discrete
    successive QPs    a one-step `Model`, the task's quadratic cost and continuous inputs
    sampling          a one-step `Model`, with a user's own cost or a discrete input

A method whose cost is not a sum of known stage costs, such as a learnt reward, brings its own.
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from agents.control.bounds import Moved
from agents.control.interfaces import Estimator, Learner, Optimiser
from agents.control.observer import Observer
from agents.control.optimisers.condensed import CondensedQP
from agents.control.plan import Plan
from agents.control.predictor_estimator import PredictorEstimator
from agents.control.problem import Problem, StageCost
from agents.control.qp.program import Program
from agents.control.set_point_ramp import SetPointRamp
from agents.control.window import Window
from agents.linalg import one_thread
from agents.models.model import Model, NoiseLevels
from agents.models.predictor import Predictor
from agents.models.scaling import SignalScaling
from ddpc_gym import DDPCWarning, InputError, Task
from ddpc_gym.checks import Array
from ddpc_gym.numerics import NO_LIMIT


def task_per_step(task: Task, stride: int) -> Task:
    """Convert a task from samples of the plant to controller steps of `stride` samples.

    A step holds its input for `stride` samples. Its change may therefore be that many times as
    large, and the change's weight is divided by `stride` because it is paid that much less often.
    """
    if stride == 1:
        return task
    return task.replace(
        rate_max=task.rate_max * stride,
        change_weight=task.change_weight / stride,
        set_point_rate=None if task.set_point_rate is None else task.set_point_rate * stride,
    )


class MPC:
    """A controller that plans over a horizon at each step, and returns the first input.

    Args:
        task: The horizons, with limits and weights per sample of the plant.
        scaling: The signals' scales and centres, and the samples per step.
        model: A `Predictor` or a `Model`, in the plant's units.
        solver: The QP solver to try first, "daqp" or "osqp". The other one is the fallback.
        terminal: Whether to add the terminal cost, which needs a `Predictor`.
        tail: The number of constrained steps between the horizon and the terminal cost. By default
            `TerminalCost.tail_steps` chooses it.
        window: The last past window [w_p, y_p] of the data, where w holds the inputs and measured
            disturbances. Only a predictor with a state needs it.
        cost: A user's cost in place of the tracking cost. It needs a `Model`.
        noise: The noise levels with which a `Model`'s state is filtered. Without them, the readings
            are taken as they are.
        optimiser: What builds a `Model`'s optimiser from the problem, in place of the usual ones.

    Attributes:
        step_task: The task with limits and weights per controller step.
        is_linear: Whether the model is a `Predictor`. Only then are there a `predictor`, a `qp`, a
            `program` and perhaps an `observer`.
        failures: The number of steps at which the optimiser found no plan.
        learner: What identifies the predictor anew before each step, if anything does.
        replan_every: The number of inputs that are applied from each plan; see `hold_plans`.
        ramp: The limiter of the set-point's rate, if the task has a `set_point_rate`.
        schedule: The predictor's gain schedule, if it has one.
        region: The schedule's present region, or None before the first step. The newest sample of
            the scheduling variable selects it, before the observer takes that sample in.
    """

    def __init__(
        self,
        task: Task,
        scaling: SignalScaling,
        model: Predictor | Model,
        solver: str,
        terminal: bool = False,
        tail: int | None = None,
        window: Array | None = None,
        cost: StageCost | None = None,
        noise: NoiseLevels | None = None,
        optimiser: Callable[[Problem], Optimiser] | None = None,
    ) -> None:
        task = task.replace(error_weight=0.0) if cost else task
        self.task, self.scaling, self.model, self.solver = task.locked(), scaling, model, solver
        self.step_task, self.noise = task_per_step(self.task, scaling.stride), noise
        self.observation_size, self.is_linear = task.observation_size, isinstance(model, Predictor)
        self.failures = self._age = 0  # the age is the number of steps since the last good plan
        self.learner: Learner | None = None
        self.replan_every, self._has_failed = 1, False
        self._window: Window | None = None
        self._moved: Moved = {}
        self._applied: list[float] = []
        self._is_scheduled = task.scheduled_bands or task.scheduled_prices
        self._last_input = slice((task.past - 1) * task.inputs, task.past * task.inputs)
        self.ramp = None if task.set_point_rate is None else SetPointRamp(self.step_task)
        self.schedule = model.schedule if isinstance(model, Predictor) else None
        self.region: int | None = None
        problem = Problem(self.step_task, scaling, cost)
        self.estimator: Estimator
        self.optimiser: Optimiser
        if isinstance(model, Predictor):
            self.estimator = PredictorEstimator(task, scaling, model, window)
            self.optimiser = CondensedQP(problem, model, solver, terminal, tail)
        else:  # these modules need Numba, whose import is slow
            from agents.control.kalman_estimator import KalmanEstimator
            from agents.control.model_estimators import estimator_for
            from agents.control.optimisers.sampling import Sampling
            from agents.control.optimisers.successive import SuccessiveQP

            if noise:
                self.estimator = KalmanEstimator(task, scaling, model, noise)
            else:
                self.estimator = estimator_for(task, scaling, model)
            kind = Sampling if cost or task.input_values else SuccessiveQP
            self.optimiser = optimiser(problem) if optimiser else kind(problem, model, solver)

    def act(self, obs: Array) -> Array:
        """Return the next input, in shape (inputs,), for a validated observation."""
        previous = obs[self._last_input].tolist()
        moved = self._with_schedules(obs) if self._is_scheduled else self._moved
        if self.ramp:
            obs = self.ramp.apply(obs)
        if self.schedule:
            level = self.task.disturbance(obs)[self.task.past - 1, self.schedule.channel]
            self.select_region(self.schedule.region(level, self.region))
        if self.learner:
            with one_thread():
                if predictor := self.learner.learn(obs, self.predictor):
                    self.use(predictor)
        estimate = self.estimator.update(obs, self._applied)
        if self._window and self._window.advance(obs) and self._may_follow_plan():
            self._age += 1
            wanted = self._planned[self._age]
        elif (first := self.optimiser.solve(estimate, previous, moved)) is None:
            wanted = self._fall_back(previous)
        else:
            wanted, self._age, self._has_failed = first, 0, False
        # Saturate, so that the hard limits hold despite the solvers' tolerances.
        self._applied = self.step_task.limit(wanted, previous, moved)
        return np.array(self._applied)

    def restart(self) -> None:
        """Treat the next observation as the start of a new run."""
        self.estimator.restart()
        self.region = None
        if self.ramp:
            self.ramp.restart()

    def hold_plans(self, steps: int) -> None:
        """Apply the first `steps` inputs of each plan in open loop, before optimising again.

        An observation that does not continue the previous one is always planned for afresh.
        """
        if steps == 1:
            return
        if steps > self.task.future or not self.is_linear:
            raise InputError(
                f"replan_every is {steps}, but needs a linear predictor and a future of at least "
                "as many steps. Lower it, or leave it out."
            )
        self.replan_every, self._window = steps, Window.before_any(self.task)

    def act_batch(self, clones: Sequence[Any], obs: Array) -> Array:
        """Step each of this controller's `clones` on its row of `obs`; return (batch, inputs).

        This serves simulations under the task's own limits. A subclass may ignore limits that were
        moved at run time, and may leave the clones' `plan` out of date.
        """
        return np.array([clone.act(row) for clone, row in zip(clones, obs, strict=True)])

    @contextmanager
    def limited_to(self, moved: Moved) -> Iterator[None]:
        """Override limits or the input price within a `with` block."""
        self._moved = moved
        try:
            yield
        finally:
            self._moved = {}

    @property
    def plan(self) -> Plan | None:
        """The last step's plan, or None before the first step.

        The plan is computed on demand, so that a step pays for its first input alone.
        """
        if not self._applied:
            return None
        if (plan := self._rest_of_plan()) is None:
            unknown = np.full((self.task.future, self.task.outputs), np.nan)
            return Plan(np.tile(self._applied, (self.task.future, 1)), unknown, "failed")
        plan.inputs[0] = self._applied
        return plan

    @property
    def chosen(self) -> dict[str, Any]:
        """The settings in use, such as orders and weights chosen from the data, by name."""
        chosen = self.model.chosen | {"terminal": self.terminal}
        if self.noise:  # the filter ignores a redundant output, whose variance is infinite
            variances = self.noise.measurement.tolist()
            chosen["noise_std"] = [v**0.5 if v < NO_LIMIT else None for v in variances]
        return chosen

    def predicted(self, w_past: Array, y_past: Array, w: Array) -> Array:
        """Predict in the plant's units, as `Estimator.predicted` does in the model's signals."""
        given = map(self.to_model, ("input", "output", "input"), (w_past, y_past, w))
        return self.to_plant("output", self.estimator.predicted(*given))

    def predicted_implicitly(self, obs: Array, u: Array) -> Array:
        """Predict as the optimiser would for a batch of observations, if it had to choose `u`.

        The predictor must have free variables. Signals are in the plant's units, and `u` and the
        result have the shape (batch, future, channel).
        """
        given = self.to_model("observation", obs)
        thetas = np.array([self.linear_estimator.clone().update(row, []) for row in given])
        return self.to_plant("output", self.qp.implicit_outputs(thetas, self.to_model("input", u)))

    def to_model(self, kind: str, signal: Array) -> Array:
        """Map an "input", an "output" or an "observation" to the signals that the model works in.

        Those are the plant's own, unless a wrapper transforms them. A name such as "input_max" maps
        as its signal does.
        """
        return signal

    def to_plant(self, kind: str, signal: Array) -> Array:
        """Map an "input" or an "output" back from the model's signals; see `to_model`."""
        return signal

    def retuned(self, task: Task) -> Self:
        """Return a controller on the same model, with the limits and weights of `task`.

        A self-tuned regulariser is rescaled so that it stays in proportion to the error weight.
        """
        if self.optimiser.problem.cost and task.error_weight.any():
            raise InputError(
                "A cost function takes the place of error_weight. To track a set-point beside it, "
                "add Penalty(weight, error=1) to the task's terms."
            )
        model, variances = self.model, self.scaling.y_scale**2
        if isinstance(model, Predictor) and model.self_tuned and model.penalty is not None:
            before, after = (np.diag(t.error_weight) @ variances for t in (self.task, task))
            if before and after:
                model = replace(model, penalty=model.penalty * np.sqrt(after / before))
        return self.changed(task, model, self.terminal)

    def changed(
        self, task: Task, model: Predictor | Model, terminal: bool, tail: int | None = None
    ) -> Self:
        """Return a controller with other settings that continues from this one's state."""
        window, cost = self.observer and self.observer.window.values, self.optimiser.problem.cost
        settings = self.solver, terminal, tail, window, cost, self.noise
        other = self._similar(task, self.scaling, model, *settings)
        other.failures, other.estimator.theta = self.failures, self.estimator.theta
        other.learner = self.learner
        other.hold_plans(self.replan_every)
        if self.observer and other.observer:
            other.observer.take_over(self.observer)
        if self.ramp and other.ramp:
            other.ramp.take_over(self.ramp)
        if other.schedule and self.region is not None:
            other.select_region(self.region)
        return other

    def select_region(self, region: int) -> None:
        """Switch to the predictor of a region of the gain schedule, and keep the state."""
        if self.schedule and region != self.region:
            self.region, predictor = region, self.schedule.predictors[region]
            self.qp.use(predictor)
            self.linear_estimator.use(predictor)

    def frozen(self, region: int) -> Self:
        """Return the controller of one region of the gain schedule, for use at any level."""
        assert self.schedule is not None
        predictor = replace(self.schedule.predictors[region], state=self.predictor.state)
        return self.changed(self.task, predictor, self.terminal, self.qp.tail)

    def clone(self) -> Self:
        """Return a copy of a linear controller that shares its QP but has no history.

        The copy does not learn.
        """
        other = copy.copy(self)
        other.failures, other._applied, other.learner = 0, [], None
        other.hold_plans(self.replan_every)
        other.estimator, other.optimiser = self.linear_estimator.clone(), self.qp.clone()
        other.ramp, other.region = self.ramp and SetPointRamp(self.step_task), None
        return other

    def use(self, predictor: Predictor) -> None:
        """Switch a linear controller to another predictor, given in the plant's units."""
        self.qp.use(predictor)
        self.linear_estimator.use(predictor)
        self.model = predictor

    def require_linear(self) -> Self:
        """Return this controller, or raise `InputError` if its model is not a `Predictor`."""
        if not self.is_linear:
            raise InputError(
                "This controller's predictor is nonlinear. It runs in Python, with act or a Loop; "
                "export, review and prediction_matrix need a linear one, as from `ddpc-gym design`."
            )
        return self

    @property
    def predictor(self) -> Predictor:
        """A linear controller's predictor in the plant's units, with any gain schedule."""
        return cast(Predictor, self.require_linear().model)

    @property
    def linear_estimator(self) -> PredictorEstimator:
        """A linear controller's estimator, which has its one-step and prediction matrices."""
        return cast(PredictorEstimator, self.require_linear().estimator)

    @property
    def qp(self) -> CondensedQP:
        """A linear controller's optimiser."""
        return cast(CondensedQP, self.require_linear().optimiser)

    @property
    def program(self) -> Program:
        """A linear controller's condensed QP, for its present predictor."""
        return self.qp.program

    @property
    def observer(self) -> Observer | None:
        """The Kalman predictor of a linear predictor's state, or None if there is no such state."""
        return self.linear_estimator.observer if self.is_linear else None

    @property
    def terminal(self) -> bool:
        """Whether the cost includes the terminal cost."""
        return self.is_linear and self.qp.tail is not None

    def _similar(self, *arguments: Any) -> Self:
        """Build a controller of the same class from the constructor's arguments."""
        return type(self)(*arguments)

    def _with_schedules(self, obs: Array) -> Moved:
        """Return the run-time overrides, with the limits and prices that the observation holds."""
        task, moved = self.task, dict(self._moved)
        if task.scheduled_bands:
            moved["output_min"], moved["output_max"] = task.bands(obs)
        if task.scheduled_prices:
            moved["input_price"] = task.prices(obs)
        return moved

    def _may_follow_plan(self) -> bool:
        """Whether the last plan has a further input to apply. If so, `_planned` holds them all."""
        if self._has_failed or self._age + 1 >= self.replan_every:
            return False
        if self._age == 0 and (solution := self.optimiser.last_solution()):
            self._planned: list[list[float]] = solution.inputs.tolist()
        return True

    def _rest_of_plan(self) -> Plan | None:
        """Return the last good plan from the present step on, with its final sample held."""
        if (last := self.optimiser.last_solution()) is None:
            return None
        steps = (np.arange(self.task.future) + self._age).clip(max=self.task.future - 1)
        plan = Plan(last.inputs[steps], last.outputs[steps], "failed")
        return plan if self._has_failed else plan._changed(last, status=last.status)

    def _fall_back(self, previous: list[float]) -> list[float]:
        """Count a failed step, and return the next input of the last good plan.

        The previous input is held if there is no such plan. Only the first failure warns.
        """
        self.failures += 1
        self._age, self._has_failed = self._age + 1, True
        if self.observer and not np.isfinite(self.observer.state).all():
            self.observer.restart()
        if self.failures == 1:
            cause = "No solver found the optimum"
            if not self.is_linear:
                cause += ", perhaps since the model or the cost gave NaN or infinity for every plan"
            warnings.warn(
                f"{cause}, so the next input of the last plan is applied. Further failures are "
                "counted in agent.failures.",
                DDPCWarning,
                stacklevel=4,
            )
        plan = self._rest_of_plan()
        wanted = plan.inputs[0].tolist() if plan else previous
        return wanted if math.isfinite(sum(wanted)) else previous
