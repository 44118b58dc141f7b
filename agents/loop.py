"""Run an agent on a real rig, with no environment."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents import loop_arguments as given
from agents.alarm import BATCH, LONG_LOST, Watch
from agents.base import PredictiveAgent
from agents.channels import Channels
from agents.control.controller import Controller
from agents.control.program import NO_LIMIT
from agents.identification.dataset import block_means
from ddpc_gym import DDPCWarning, InputError, Task, checks
from ddpc_gym.checks import Array
from ddpc_gym.limits import jointly_limited

_NOTHING: dict[str, Array] = {}


class Loop:
    """Keeps the past window for a fitted agent: measurement and set-point in, next input out.

    Call `step` once for each sample of the log that the agent was made from. If the agent works
    at a slower rate, the loop averages the samples of each of its steps, and moves to each new
    input as fast as the rate limit allows.

    Args:
        agent: A fitted agent.
        u, y, d: The rig's present input, output and measured disturbances, taken to have been
            steady; or its recent history in shape (time, channel).
        task: Needed only for an agent without a `task` attribute.
        on_alarm: Called with the reason when the alarm is raised.

    Attributes:
        alarm: None, or why the loop deserves a look. It changes no input, and stays until you set
            it back to None.
    """

    def __init__(
        self,
        agent: Any,
        u: ArrayLike,
        y: ArrayLike,
        task: Task | None = None,
        *,
        d: ArrayLike | None = None,
        on_alarm: Callable[[str], object] | None = None,
    ) -> None:
        self.agent, self.on_alarm = agent, on_alarm
        self.alarm: str | None = None
        self.task: Task = task or agent.task
        task = self.task
        self._predictive = isinstance(agent, PredictiveAgent)
        self._stride = stride = agent.stride if self._predictive else 1
        self._channels = agent.channels if self._predictive else Channels.numbered(task)
        if (d is None) == bool(task.disturbances):
            raise InputError(
                f"The task has {task.disturbances} measured disturbances; give d= if and only if "
                "it has some."
            )
        # The first call ends a step, so the history also holds all but one sample of that.
        samples = task.past * stride + stride - 1
        histories = [
            given.history("u", u, task.inputs, samples),
            given.history("y", y, task.outputs, samples),
        ]
        if d is not None:
            histories.append(given.history("d", d, task.disturbances, samples))
        history = np.hstack(histories)
        self._samples: list[list[float]] = history[task.past * stride :].tolist()
        self._sent: list[float] = history[-1, : task.inputs].tolist()
        self._wanted = self._sent

        places = np.arange(task.observation_size)
        u_at, y_at, reference_at = task.split(places)
        past_at = np.hstack([u_at, y_at, task.disturbance(places)[: task.past]])
        self._newest, self._reference = past_at[-1], reference_at.copy()
        self._forecast = task.disturbance(places)[task.past :].copy()
        self._shift = np.arange(task.observation_size)
        self._shift[past_at[:-1]] = past_at[1:]
        self._obs = np.zeros(task.observation_size)
        self._obs[past_at] = block_means(history[: task.past * stride], stride)
        self._obs[self._forecast] = history[-1, task.inputs + task.outputs :]

        if self._predictive:
            agent._begin_loop()
        self._watch = Watch(task, self._channels)
        self._steps: list[Array] = []
        self._lost = np.zeros(past_at.shape[1], dtype=int)
        self._has_lost = False

    def step(
        self,
        measurement: ArrayLike,
        set_point: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        forecast: ArrayLike | None = None,
        input_min: ArrayLike | None = None,
        input_max: ArrayLike | None = None,
        output_min: ArrayLike | None = None,
        output_max: ArrayLike | None = None,
    ) -> Array:
        """Record one sample, and return the input for the next. A refused call records nothing.

        Rows that look ahead start at the next sample, and the last one is held.

        Args:
            measurement: The output that a log would hold in the same row as the last input. NaN
                marks a lost value, which the prediction then stands in for.
            set_point: One value per output, or rows of them for a preview.
            applied: The input that the rig really got, if it was not the last one returned.
            disturbance: The measured disturbances in the measurement's row; NaN if lost.
            forecast: Their rows after that. Without one, they are held.
            input_min, input_max, output_min, output_max: Replace the task's limits for this call:
                one value per channel, or rows. Equal input limits hold an actuator in manual.
        """
        controller = self.agent._fitted if self._predictive else None
        if controller is not None:
            self.task = controller.task  # it may have been retuned
        task, stride = self.task, self._stride
        u = (
            self._sent
            if applied is None
            else checks.exact("applied", applied, (task.inputs,)).tolist()
        )
        row = u + given.sample("The measurement", measurement, task.outputs)
        reference = given.preview(set_point, task, stride)
        ahead = None
        if task.disturbances or disturbance is not None or forecast is not None:
            row, ahead = self._with_disturbances(row, disturbance, forecast)
        moved = _NOTHING
        if not (input_min is input_max is output_min is output_max is None):
            moved = given.moved_limits(
                task,
                input_min=input_min,
                input_max=input_max,
                output_min=output_min,
                output_max=output_max,
            )
        if stride == 1:
            self._act(row, reference, ahead, moved, controller)
        elif len(self._samples) + 1 < stride:
            self._samples.append(row)
        else:
            self._act(_mean_of_known([*self._samples, row]), reference, ahead, moved, controller)
            self._samples = []
        self._sent = self._wanted if stride == 1 and not moved else self._within_limits(u, moved)
        if len(self._steps) > BATCH or self._has_lost:
            self._look_for_trouble(controller)
        return np.array(self._sent)

    def _with_disturbances(
        self, row: list[float], disturbance: ArrayLike | None, forecast: ArrayLike | None
    ) -> tuple[list[float], Array | None]:
        task = self.task
        if not task.disturbances:
            raise InputError(
                "The task has no measured disturbances; fit with Task(disturbances=n)."
            )
        if disturbance is None:
            raise InputError(
                "The task has measured disturbances; give disturbance=, or NaN if lost."
            )
        row = row + given.sample("The disturbance", disturbance, task.disturbances)
        if forecast is None or not np.size(forecast):
            return row, None
        ahead = given.rows("The forecast", forecast, task.disturbances)
        return row, given.per_step(ahead, self._stride, task.future)

    def _act(
        self,
        row: list[float],
        reference: Any,
        forecast: Array | None,
        moved: dict[str, Array],
        controller: Controller | None,
    ) -> None:
        """Move the window on by one step's [u, y, d], and ask the agent."""
        task, obs = self.task, self._obs[self._shift]
        lost = np.isnan(row) if math.isnan(sum(row)) else None
        obs[self._newest] = row if lost is None else self._bridged(np.array(row), lost, controller)
        obs[self._reference] = reference
        if task.disturbances:
            obs[self._forecast] = (
                obs[self._newest[-task.disturbances :]] if forecast is None else forecast
            )
        if moved or task.scheduled_bands:
            self._announce(moved, obs, controller)
        try:
            wanted = self.agent.act(obs)
        finally:
            if controller is not None:
                controller.moved = {}
        self._obs = obs
        self._wanted = wanted.tolist() if type(wanted) is np.ndarray else np.ravel(wanted).tolist()
        self._steps.append(
            obs if controller is None or controller.theta is None else controller.theta
        )
        if lost is not None or self._has_lost:
            self._has_lost = lost is not None
            self._lost = 0 * self._lost if lost is None else (self._lost + 1) * lost

    def _bridged(self, row: Array, lost: Array, controller: Controller | None) -> Array:
        """Lost disturbances are their last forecast, and lost outputs their prediction."""
        inputs, outputs = self.task.inputs, self.task.outputs
        y, d = slice(inputs, inputs + outputs), slice(inputs + outputs, None)
        row[d] = np.where(lost[d], self._obs[self._forecast[0]], row[d])
        predicted = self._obs[self._newest[y]]
        if controller is not None:
            self.agent._distrust_next_sample()
            if self._steps:
                predicted = controller.one_step @ np.concatenate(
                    (self._steps[-1], row[:inputs], row[d])
                )
        # An unstable model would overflow in a long outage.
        row[y] = np.where(lost[y], np.nan_to_num(predicted).clip(-NO_LIMIT, NO_LIMIT), row[y])
        return row

    def _announce(self, moved: dict[str, Array], obs: Array, controller: Controller | None) -> None:
        """Tell the agent of the limits ahead."""
        task = self.task
        if task.scheduled_bands:
            for side, name in zip(task.bands(obs), ("output_min", "output_max"), strict=True):
                ahead = moved.get(name, getattr(task, name)[None])
                side[:] = given.per_step(ahead, self._stride, task.future).clip(-NO_LIMIT, NO_LIMIT)
        elif controller is None and "output_min" in moved:
            raise InputError("Only a predictive agent can follow output limits that move.")
        if controller is not None:
            controller.moved = {name: given.per_step(v, self._stride) for name, v in moved.items()}

    def _within_limits(self, previous: list[float], moved: dict[str, Array]) -> list[float]:
        task = self.task
        if "input_min" not in moved:
            return task.limit(self._wanted, previous)
        actuators = np.column_stack(
            [moved["input_min"][0], moved["input_max"][0], task.rate_max]
        ).tolist()
        joint = [] if task.joint_limits is None else task.joint_limits.tolist()
        origin = [0.0] * task.inputs
        # `moved_limits` has found that the second of these exists.
        return (
            jointly_limited(self._wanted, previous, actuators, joint)
            or jointly_limited(origin, origin, [[*a[:2], math.inf] for a in actuators], joint)
            or origin
        )

    def _look_for_trouble(self, controller: Controller | None) -> None:
        reason = None
        if len(self._steps) > BATCH:
            steps, self._steps = np.array(self._steps), self._steps[-1:]
            baseline = self.agent._baseline if controller else None
            task = controller.step_task if controller else self.task
            reason = self._watch.reason(steps, task, controller, baseline)
        if self._has_lost and self._lost.max() >= LONG_LOST:
            names = [*self._channels.inputs, *self._channels.outputs, *self._channels.disturbances]
            name = names[self._lost.argmax()]
            reason = f"{name} has been lost for {self._lost.max()} steps. Check its sensor."
        if reason and self.alarm is None:
            self.alarm = reason
            warnings.warn(f"Alarm: {reason}", DDPCWarning, stacklevel=3)
            if self.on_alarm:
                self.on_alarm(reason)


def _mean_of_known(samples: list[list[float]]) -> list[float]:
    """Each channel's mean without its lost values; NaN if all are lost."""
    known = (
        [value for value in channel if value == value] for channel in zip(*samples, strict=True)
    )
    return [sum(values) / len(values) if values else math.nan for values in known]
