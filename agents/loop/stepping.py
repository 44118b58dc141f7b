"""One call for each sample of the rig: measurement and set-point in, next input out."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.base import PredictiveAgent
from agents.channels import Channels
from agents.control.controller import Controller
from agents.identification.dataset import block_means
from agents.loop import arguments as given
from agents.loop import moving_limits
from agents.loop.alarm import Watch, left_range
from agents.loop.history import History, mean_of_known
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
        # The first call ends a step, so the history also holds all but one sample of that.
        window = task.past * stride
        rows = given.history(task, window + stride - 1, u, y, d)
        self._history = History(task, block_means(rows[:window], stride))
        self._samples: list[list[float]] = rows[window:].tolist()
        self._wanted = self._sent = rows[-1, : task.inputs].tolist()
        self._theta: Array | None = None
        self._watch = Watch(task, agent.channels if self._predictive else Channels.numbered(task))
        self._range = agent.set_point_range if self._predictive else None
        if self._predictive:
            agent._begin_loop()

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
        controller = self.agent.controller if self._predictive else None
        if controller is not None:
            self.task = controller.task  # it may have been retuned
        task, stride = self.task, self._stride
        u = self._sent
        if applied is not None:
            u = checks.exact("applied", applied, (task.inputs,)).tolist()
        row = u + given.sample("The measurement", measurement, task.outputs)
        reference = given.preview(set_point, task, stride)
        ahead, moved, trouble = None, {}, None
        if task.disturbances or disturbance is not None or forecast is not None:
            d, ahead = given.disturbances(task, stride, disturbance, forecast)
            row += d
        if not (input_min is input_max is output_min is output_max is None):
            moved = moving_limits.checked(task, input_min, input_max, output_min, output_max)
        if len(self._samples) + 1 < stride:
            self._samples.append(row)
        else:
            mean = mean_of_known([*self._samples, row]) if stride > 1 else row
            trouble = self._act(mean, reference, ahead, moved, controller)
            self._samples.clear()
        self._sent = self._wanted
        if stride > 1 or moved:
            self._sent = moving_limits.limit(moved, task, self._wanted, u)
        if self._range and (left := left_range(set_point, self._range, self.agent)):
            self._range = None  # once is enough
            warnings.warn(left, DDPCWarning, stacklevel=2)
        if trouble and self.alarm is None:
            self.alarm = trouble
            warnings.warn(f"Alarm: {trouble}", DDPCWarning, stacklevel=2)
            if self.on_alarm:
                self.on_alarm(trouble)
        return np.array(self._sent)

    def _act(
        self,
        row: list[float],
        reference: Any,
        forecast: Array | None,
        moved: moving_limits.Limits,
        controller: Controller | None,
    ) -> str | None:
        """Ask the agent after one step's [u, y, d]. Returns what is wrong, if anything."""
        agent, history, lost = self.agent, self._history, None
        if math.isnan(sum(row)):
            lost = np.isnan(row)
            row = history.bridged(np.array(row), controller, self._theta).tolist()
            if controller is not None:
                agent._distrust_next_sample()
        obs = history.followed_by(row, reference, forecast)
        if moved or self.task.scheduled_bands:
            wanted = moving_limits.act_within(moved, agent, controller, self.task, obs)
        else:
            wanted = agent.act(obs)
        self._wanted = wanted.tolist() if type(wanted) is np.ndarray else np.ravel(wanted).tolist()
        history.obs = obs
        self._theta = obs if controller is None or controller.theta is None else controller.theta
        return self._watch.after_step(self._theta, lost, agent if controller else None)
