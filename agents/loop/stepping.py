"""`Loop`, the run-time wrapper that puts a fitted agent in feedback with a real plant.

An agent maps a whole observation, a window of past samples with the set-points, to an input. A
plant delivers one measurement at a time, which may be missing or wrong. `Loop` joins the two. At
each sample it validates the arguments and rejects outliers. Once per controller step it then

- averages the step's samples, if the controller runs more slowly than the plant is sampled;
- replaces lost values by the model's one-step prediction;
- shifts the window, and asks the agent for the next input (receding-horizon control);
- updates the monitors of the sensors and of the loop's performance.

Users call it from their own code, and `ddpc-gym run` calls it on a rig. `export_c` writes the same
step in C. docs/rig.md is the guide.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.analysis.nominal_loop import initial_theta
from agents.base import PredictiveAgent
from agents.channels import checked_periods
from agents.control.mpc import MPC
from agents.identification.dataset import block_means
from agents.loop import arguments, moving_limits
from agents.loop.alarm import LoopMonitor
from agents.loop.angles import angles_of
from agents.loop.blindness import SensorMonitor
from agents.loop.history import History, mean_of_known
from agents.loop.ranges import RangeMonitor
from agents.loop.readings import ReadingBounds, new_sensors
from ddpc_gym import DDPCWarning, InputError, Task, checks
from ddpc_gym.checks import Array


class Loop:
    """Runs a fitted agent on a plant: measurement and set-point in, next input out.

    The loop keeps the agent's window of past samples. Call `step` once per sample, at the sample
    time of the log that the agent was fitted to. If the agent works at a slower rate, the loop
    averages the samples of each controller step, and moves to each new input as fast as the rate
    limit allows. All signals are in the units of the log.

    Args:
        agent: A fitted agent: a predictive controller, a PID or a policy.
        u: The plant's present input, of shape (inputs,), which is taken to have been steady; or its
            recent history, of shape (time, inputs), oldest first. A number stands for all channels,
            and with one channel a flat array is a history.
        y: The present output or its history, likewise, with `outputs` channels.
        task: The task to follow. Needed only for an agent without a `task` attribute.
        d: The measured disturbances or their history, likewise. Give them if and only if the task
            has some.
        on_alarm: A function that is called with the reason when the alarm is raised.
        output_period: The period of each output that is an angle, such as 360, with 0 for the
            others. The default is `agent.output_period`.

    Attributes:
        agent: The agent itself, not a copy. The loop follows its `retune`.
        task: The task in force.
        on_alarm: The function given, or None.
        alarm: None, or a message that says why the loop needs attention, such as an oscillation or
            a saturated input. It changes no input, and stays until you set it back to None.
        blind: None, or a message that names a failed sensor: one that is frozen, implausible or
            lost for long. Switch to a safe input then, since the loop itself goes on. It raises
            the alarm too, and likewise stays until you set it back to None.

    Raises:
        InputError: If `u`, `y` or `d` has the wrong shape or is not finite, or if a period is
            invalid or conflicts with the output's limits or static nonlinearity.
        NotReadyError: If a predictive agent has not been fitted.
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
        if task is None and not hasattr(agent, "task"):
            raise InputError(
                f"A {type(agent).__name__} has no task. Pass task= for an agent that takes a "
                "task's observation. One that takes an environment's own needs no Loop: call act."
            )
        self.task: Task = task or agent.task
        task = self.task
        predictive = self._predictive = agent if isinstance(agent, PredictiveAgent) else None
        self._stride = stride = predictive.stride if predictive else 1
        periods = (
            predictive.output_period if predictive and output_period is None else output_period
        )
        self._periods = checked_periods(periods, task.outputs)
        # The monitors compare the loop with the agent's data, and a given model may have none.
        monitored = (
            None if predictive and predictive._any_controller.scaling.is_guessed else predictive
        )
        self._bounds = ReadingBounds.of(monitored, task)
        self._adopt(predictive._any_controller if predictive else None)
        sensors = new_sensors(predictive, task, self._bounds, self._angles)
        self._sensors = [*enumerate(sensors, task.inputs)]  # with each one's index in [u, y, d]
        # A controller step has `stride` samples. The first call of `step` completes one, so the
        # history must also supply that step's other stride - 1 samples.
        window = task.past * stride
        rows = arguments.history(task, window + stride - 1, u, y, d)
        for channel, sensor in self._sensors:
            rows[:, channel] = sensor.initialise(rows[:, channel].tolist())
        self._history = History(task, block_means(rows[:window], stride))
        self._samples: list[list[float]] = rows[window:].tolist()
        self._wanted = self._sent = self._applied = rows[-1, : task.inputs].tolist()
        self._theta = self._history.obs
        self._ranges = RangeMonitor.of(predictive, sensors[task.outputs :], self._periods)
        self._monitor, self._since_jump = LoopMonitor(monitored, task), task.past
        self._sensor_monitor = SensorMonitor(monitored, task, sensors)
        if (controller := self._controller) and controller.is_linear:
            if schedule := controller.schedule:  # the first reading is checked by its own model
                level = task.disturbance(self._theta)[task.past - 1, schedule.channel]
                controller.select_region(schedule.region(level, None))
            self._theta = initial_theta(controller, self._theta)
        if predictive:
            predictive._begin_loop()

    @property
    def out_of_range(self) -> str | None:
        """None, or a message that names a signal which is now outside the range of the verdict.

        The signal is a measured disturbance, by its last accepted reading, or else a set-point of
        the last step. Unlike `alarm`, the value returns to None when the signal is back in range.
        """
        return self._ranges.reason if self._ranges else None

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
        """Record one sample, and return the input for the next.

        Rows that look ahead start at the next sample. There may be any number, and the last one is
        held. With one channel, a flat array counts as rows.

        Args:
            measurement: The outputs that a log would hold in the same row as the last input, of
                shape (outputs,). NaN marks a lost value, which is replaced by its prediction. So is
                a reading that the plant cannot have produced, unless it lasts.
            set_point: A number, shape (outputs,), or shape (time, outputs) for a preview. It may be
                None only if the task's `error_weight` is 0.
            applied: The input that the plant really received, of shape (inputs,), if it was not the
                last one returned.
            disturbance: The measured disturbances in the measurement's row, of shape
                (disturbances,), with NaN for a lost one. Required if the task has any.
            forecast: The disturbances after that row, of shape (time, disturbances). Without a
                forecast they are held.
            input_min: Lower input limits that replace the task's for this call: a number, shape
                (inputs,), or shape (time, inputs).
            input_max: Upper input limits, likewise. Equal limits hold an actuator in manual.
            output_min: Soft lower output limits that replace the task's for this call: a number,
                shape (outputs,), or shape (time, outputs).
            output_max: Soft upper output limits, likewise.
            input_price: The linear cost per unit of each input, which replaces the task's for this
                call. Its shapes are those of `input_min`.

        Returns:
            The input to apply for the next sample, of shape (inputs,).

        Raises:
            InputError: If an argument is missing, has the wrong shape or an unusable value, if the
                limits contradict each other, or if the agent cannot follow moving output limits or
                prices. A refused call records nothing.

        Warns:
            DDPCWarning: When `alarm` or `blind` is set, the first time that a set-point lies
                outside the agent's `set_point_range`, and the first time that each measured
                disturbance lies outside its `disturbance_range`.
        """
        controller = self.agent._fitted if self._predictive else None
        if controller is not self._controller:  # the agent has been retuned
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
            self._sent = task.limit(self._wanted, u, moved)
        if self._ranges:
            for warning in self._ranges.after_sample(set_point):
                warnings.warn(warning, DDPCWarning, stacklevel=2)
        if reason and self.alarm is None:
            self.alarm = reason
            warnings.warn(f"Alarm: {reason}", DDPCWarning, stacklevel=2)
            if self.on_alarm:
                self.on_alarm(reason)
        return np.array(self._sent)

    def _adopt(self, controller: MPC | None) -> None:
        """Switch to a controller, and take over its task and the angles that follow from that."""
        task = controller.task if controller else self.task
        self._angles = angles_of(self._periods, task, self._bounds.centre[task.inputs :])
        self._controller, self.task = controller, task

    def _expected(self) -> list[float]:
        """Return the applied u and the predicted y and d of this sample, with y linearised."""
        u = self._applied
        return u + self._history.predict_sample(u, None, self._controller, self._theta)

    def _angle_reference(self, set_point: ArrayLike) -> Array:
        """Return the reference by step, with each angle taken the shortest way from its reading."""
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
        controller: MPC | None,
    ) -> str | None:
        """Take one controller step on its mean `row` [u, y, d], and update the monitors.

        Stores the agent's input in `_wanted`, and returns the reason for an alarm, or None.
        """
        agent, history, lost = self.agent, self._history, None
        if math.isnan(sum(row)):
            lost, row = np.isnan(row), self._fill_lost(row)
        if controller is not None and agent.learns_online and self._is_unfit_for_learning(lost):
            agent._distrust_next_sample()
        obs = history.next_observation(row, reference, forecast)
        if moved or self.task.scheduled_bands or self.task.scheduled_prices:
            moved = {name: arguments.step_means(rows, self._stride) for name, rows in moved.items()}
            wanted = moving_limits.act_within(moved, agent, controller, self.task, obs)
        elif controller and getattr(agent.act, "__func__", None) is PredictiveAgent.act:
            wanted = controller.act(obs)  # the observation needs no second check
        else:
            wanted = agent.act(obs)
        self._wanted = wanted.tolist() if type(wanted) is np.ndarray else np.ravel(wanted).tolist()
        history.obs = obs
        before, sensors = self._theta, self._sensor_monitor
        theta = controller.estimator.theta if controller else None
        self._theta = obs if theta is None else theta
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
        """Whether an adaptive agent must skip this step: a value is lost, or the window has a jump.

        Call it once per step, since it counts the steps since the last jump.
        """
        self._since_jump += 1
        for _, sensor in self._sensors:
            if sensor.has_jumped:
                sensor.has_jumped, self._since_jump = False, 0
        return lost is not None or self._since_jump <= self.task.past

    def _fill_lost(self, row: list[float]) -> list[float]:
        """Replace lost disturbances by their last forecast, then lost outputs by the prediction."""
        u, first_d = row[: self.task.inputs], self.task.inputs + self.task.outputs

        def fill(expected: list[float]) -> list[float]:
            return [sensor.fill_lost(row[i], expected[i - len(u)]) for i, sensor in self._sensors]

        d = (u + fill(self._history.predict_sample(u, None, None, self._theta)))[first_d:]
        return u + fill(self._history.predict_sample(u, d, self._controller, self._theta))

    def _rewrap_angles(self) -> None:
        """Subtract whole turns from an angle that has drifted, in the window and the observer too.

        A shaft may turn for ever, but the model holds only near its data.
        """
        for angle in self._angles:
            sensor, controller = self._sensors[angle.output][1], self._controller
            if excess := angle.excess(sensor.last):
                sensor.last -= excess
                self._history.shift(angle.output, -excess)
                self._theta = theta = self._theta.copy()
                self.task.split(theta)[1][:, angle.output] -= excess
                if controller and controller.ramp:
                    controller.ramp.shift(angle.output, -excess)
                if observer := controller and controller.observer:
                    observer.shift(angle.output, -excess)
                    theta[-len(observer.state) :] = observer.state
