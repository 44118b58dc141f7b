"""One call for each sample of the rig: measurement and set-point in, next input out."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.analysis.nominal_loop import first_theta
from agents.base import PredictiveAgent
from agents.channels import checked_periods
from agents.control.controller import Controller
from agents.control.receding import RecedingHorizon
from agents.identification.dataset import block_means
from agents.loop import arguments, moving_limits
from agents.loop.alarm import LoopMonitor, set_point_warning
from agents.loop.angles import angles_of
from agents.loop.blindness import SensorMonitor
from agents.loop.history import History, mean_of_known
from agents.loop.readings import ReadingBounds, Sensor
from agents.models.hammerstein_wiener import HammersteinWiener
from ddpc_gym import DDPCWarning, Task, checks
from ddpc_gym.checks import Array


class Loop:
    """Keeps the past window for a fitted agent: measurement and set-point in, next input out.

    Call `step` once for each sample of the log that the agent was made from. If the agent works
    at a slower rate, the loop averages the samples of each of its steps, and moves to each new
    input as fast as the rate limit allows. It warns once if a set-point leaves the agent's
    `set_point_range`.

    Args:
        agent: A fitted agent.
        u, y, d: The rig's present input, output and measured disturbances, taken to have been
            steady; or its recent history in shape (time, channel).
        task: Needed only for an agent without a `task` attribute.
        on_alarm: Called with the reason when the alarm is raised.
        output_period: As `agent.output_period`, which is the default.

    Attributes:
        alarm: None, or why the loop deserves a look. It changes no input, and stays until you set
            it back to None.
        blind: None, or why the loop can no longer see the plant: a sensor is frozen, implausible
            or lost for long. Switch to a safe input then, since the loop itself goes on. It
            raises the alarm too, and likewise stays until you set it back to None.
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
        output_period: ArrayLike | None = None,
    ) -> None:
        self.agent, self.on_alarm = agent, on_alarm
        self.alarm: str | None = None
        self.blind: str | None = None
        self.task: Task = task or agent.task
        task = self.task
        predictive = self._predictive = agent if isinstance(agent, PredictiveAgent) else None
        self._stride = stride = predictive.stride if predictive else 1
        periods = (
            predictive.output_period if predictive and output_period is None else output_period
        )
        self._periods = checked_periods(periods, task.outputs)
        self._bounds = ReadingBounds.of(predictive, task)
        self._adopt(predictive._any_controller if predictive else None)
        self._sensors = self._new_sensors(predictive.curves if predictive else HammersteinWiener())
        # The first call ends a step, so the history also holds all but one sample of that.
        window = task.past * stride
        rows = arguments.history(task, window + stride - 1, u, y, d)
        for channel, sensor in self._sensors:
            rows[:, channel] = sensor.initialise(rows[:, channel].tolist())
        self._history = History(task, block_means(rows[:window], stride))
        self._samples: list[list[float]] = rows[window:].tolist()
        self._wanted = self._sent = self._applied = rows[-1, : task.inputs].tolist()
        self._theta, self._range = self._history.obs, predictive and predictive.set_point_range
        self._monitor, self._since_jump = LoopMonitor(predictive, task), task.past
        self._sensor_monitor = SensorMonitor(
            predictive, task, [sensor for _, sensor in self._sensors]
        )
        if isinstance(self._controller, Controller):
            self._theta = first_theta(self._controller, self._theta)
        if predictive:
            predictive._begin_loop()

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
        input_price: ArrayLike | None = None,
    ) -> Array:
        """Record one sample, and return the input for the next. A refused call records nothing.

        Rows that look ahead start at the next sample, and the last one is held.

        Args:
            measurement: The output that a log would hold in the same row as the last input. NaN
                marks a lost value, which the prediction then stands in for. So it does for a
                reading that the plant cannot have produced, unless that lasts.
            set_point: One value per output, or rows of them for a preview.
            applied: The input that the rig really got, if it was not the last one returned.
            disturbance: The measured disturbances in the measurement's row; NaN if lost.
            forecast: Their rows after that. Without one, they are held.
            input_min, input_max, output_min, output_max: Replace the task's limits for this call:
                one value per channel, or rows. Equal input limits hold an actuator in manual.
            input_price: Likewise replaces the task's price.
        """
        controller = self.agent._fitted if self._predictive else None
        if controller is not self._controller:  # it has been retuned
            self._adopt(controller)
        task, stride, u = self.task, self._stride, self._sent
        if applied is not None:
            reported = checks.exact("applied", applied, (task.inputs,)).tolist()
            u = self._bounds.validate_applied(reported, u)
        row = u + arguments.sample("The measurement", measurement, task.outputs)
        reference = arguments.preview(set_point, task, stride)
        ahead, moved, reason = None, {}, None
        if task.disturbances or disturbance is not None or forecast is not None:
            d, ahead = arguments.disturbances(task, stride, disturbance, forecast)
            row += d
        if not (input_min is input_max is output_min is output_max is input_price is None):
            moved = moving_limits.validate_limits(
                task, input_min, input_max, output_min, output_max
            )
            if input_price is not None:
                moved["input_price"] = arguments.rows("input_price", input_price, task.inputs)
            moving_limits.check_agent(moved, task, controller, self._angles)
        self._applied, expected = u, self._expected
        for channel, sensor in self._sensors:
            row[channel] = sensor.validate(row[channel], expected, channel)
        if self._angles and set_point is not None:
            reference = self._angle_reference(set_point)
        if stride == 1:
            reason = self._act(row, reference, ahead, moved, controller)
        elif len(self._samples) + 1 < stride:
            self._samples.append(row)
        else:
            mean = mean_of_known([*self._samples, row])
            reason = self._act(mean, reference, ahead, moved, controller)
            self._samples.clear()
        self._sent = self._wanted
        if stride > 1 or moved:
            self._sent = moving_limits.limit(moved, task, self._wanted, u)
        if self._range and (
            warning := set_point_warning(set_point, self._range, self.agent, self._periods)
        ):
            self._range = None  # once is enough
            warnings.warn(warning, DDPCWarning, stacklevel=2)
        if reason and self.alarm is None:
            self.alarm = reason
            warnings.warn(f"Alarm: {reason}", DDPCWarning, stacklevel=2)
            if self.on_alarm:
                self.on_alarm(reason)
        return np.array(self._sent)

    def _adopt(self, controller: RecedingHorizon | None) -> None:
        task, curves = (
            (controller.task, controller.curves) if controller else (self.task, HammersteinWiener())
        )
        self._angles = angles_of(self._periods, task, self._bounds.centre[task.inputs :], curves)
        self._controller, self.task = controller, task

    def _new_sensors(self, curves: HammersteinWiener) -> list[tuple[int, Sensor]]:
        """Each with its place in a row [u, y, d]."""
        inputs, angles = self.task.inputs, {angle.output: angle for angle in self._angles}
        sensors = []
        for i, (centre, jump, max_distance) in enumerate(
            np.transpose(self._bounds)[inputs:].tolist()
        ):
            centre, period = (angles[i].centre, angles[i].period) if i in angles else (centre, 0.0)
            sensors.append(
                (inputs + i, Sensor(centre, jump, max_distance, curves.outputs.get(i), period))
            )
        return sensors

    def _expected(self) -> list[float]:
        """This sample's [u, y, d], with y straightened."""
        u = self._applied
        return u + self._history.predict_sample(u, None, self._controller, self._theta)

    def _angle_reference(self, set_point: ArrayLike) -> Array:
        """The reference by step, on the shortest way from the readings."""
        task, stride = self.task, self._stride
        rows = arguments.rows("The set-point", set_point, task.outputs)[: task.future * stride]
        for angle in self._angles:
            angle.unwrap_set_points(rows, self._sensors[angle.output][1].last)
        return arguments.step_means(rows, stride, task.future)

    def _act(
        self,
        row: list[float],
        reference: Any,
        forecast: Array | None,
        moved: moving_limits.Limits,
        controller: RecedingHorizon | None,
    ) -> str | None:
        """Ask the agent after one step's [u, y, d]. Returns what is wrong, if anything."""
        agent, history, lost = self.agent, self._history, None
        if math.isnan(sum(row)):
            lost, row = np.isnan(row), self._fill_lost(row)
        if controller is not None and agent.learns_online and self._is_unfit_for_learning(lost):
            agent._distrust_next_sample()
        obs = history.next_observation(row, reference, forecast)
        if moved or self.task.scheduled_bands:
            moved = {name: arguments.step_means(rows, self._stride) for name, rows in moved.items()}
            wanted = moving_limits.act_within(moved, agent, controller, self.task, obs)
        elif controller and getattr(agent.act, "__func__", None) is PredictiveAgent.act:
            wanted = controller.act(obs)  # the observation needs no second check
        else:
            wanted = agent.act(obs)
        self._wanted = wanted.tolist() if type(wanted) is np.ndarray else np.ravel(wanted).tolist()
        history.obs = obs
        before, sensors = self._theta, self._sensor_monitor
        self._theta = obs if controller is None or controller.theta is None else controller.theta
        blind = sensors.after_step(before, self._theta, lost)
        reason = self._monitor.after_step(self._theta, moved)
        if self._angles:
            self._rewrap_angles()
        if blind and self.blind is None:
            self.blind = blind
            if self.alarm is not None:  # the alarm keeps its first reason
                warnings.warn(f"Alarm: {blind}", DDPCWarning, stacklevel=3)
        return blind or sensors.suspicion or reason

    def _is_unfit_for_learning(self, lost: Array | None) -> bool:
        """Whether a step is no data to learn from: it is a guess, or its window holds a jump."""
        self._since_jump += 1
        for _, sensor in self._sensors:
            if sensor.has_jumped:
                sensor.has_jumped, self._since_jump = False, 0
        return lost is not None or self._since_jump <= self.task.past

    def _fill_lost(self, row: list[float]) -> list[float]:
        """A lost disturbance is its last forecast, and a lost output its prediction."""
        u, first_d = row[: self.task.inputs], self.task.inputs + self.task.outputs

        def fill(expected: list[float]) -> list[float]:
            return [sensor.fill_lost(row[i], expected[i - len(u)]) for i, sensor in self._sensors]

        d = (u + fill(self._history.predict_sample(u, None, None, self._theta)))[first_d:]
        return u + fill(self._history.predict_sample(u, d, self._controller, self._theta))

    def _rewrap_angles(self) -> None:
        """A model holds near its data, and a shaft may turn for ever."""
        for angle in self._angles:
            sensor, controller = self._sensors[angle.output][1], self._controller
            if excess := angle.excess(sensor.last):
                sensor.last -= excess
                self._history.shift(angle.output, -excess)
                self._theta = theta = self._theta.copy()
                self.task.split(theta)[1][:, angle.output] -= excess
                if observer := controller and controller.observer:
                    observer.shift(angle.output, -excess)
                    theta[-len(observer.state) :] = observer.state
