"""Watch a running loop for signs that it has gone wrong."""

from typing import Any

import numpy as np

from agents.base import PredictiveAgent
from agents.channels import Channels, Range
from agents.control.controller import Controller
from agents.identification.residuals import Baseline
from ddpc_gym import Task
from ddpc_gym.checks import Array

# Steps are judged in batches, which makes watching cheap.
_BATCH = 12
# A sign has to last for so many batches, so that an outlier or a load step raises no alarm.
_LASTING = 3
# A sensor may rest, and an input may pause between two swings, for so many batches.
_PAUSE = 5
# Steps without a measurement after which it is no longer a mere hiccup.
_LONG_LOST = 20
# The median prediction error counts as far above the fit's at this many times its RMS, or at this
# share of the output's range in the data if the fit was nearly exact.
_FAR_ABOVE, _NOTICEABLE = 6.0, 0.03
# A move to a new set-point takes an input from one limit to the other three or four times.
_SWINGS = 10
# A sensor that repeats a value less often than this in the data is too noisy to stand still.
_LIVELY = 0.1


def left_range(set_point: Any, supported: Range, agent: PredictiveAgent) -> str | None:
    """Why the next sample's set-point, which has been checked, is beyond the verdict; or None."""
    if set_point is None:
        return None
    is_number = isinstance(set_point, float | int)
    values = [set_point] if is_number else np.ravel(set_point).tolist()
    for output, (low, high) in enumerate(zip(*supported, strict=True)):
        value = values[output % len(values)]
        if not low <= value <= high and agent.task.error_weight[output, output]:
            channels, name = agent.channels, agent.channels.outputs[output]
            return (
                f"The set-point of {channels.amount(name, value, 6)} is outside the range of this "
                f"controller's log: {channels.span(name, low, high)}. Its verdict does not hold "
                "there. Watch the loop, or record a log that covers the set-point."
            )
    return None


class Watch:
    """Judges consecutive steps, each given as its theta or its observation."""

    def __init__(self, task: Task, channels: Channels) -> None:
        self._task, self._channels = task, channels
        self._steps: list[Array] = []
        self._lost: Array | int = 0
        self._surprised, self._frozen = np.zeros((2, task.outputs), dtype=int)
        self._last_spread, self._frozen_at = np.zeros(task.outputs), np.zeros(task.inputs)
        self._side, self._swings, self._calm = [0.0] * task.inputs, [0] * task.inputs, 0
        self._failures = 0

    def after_step(
        self, theta: Array, lost: Array | None, agent: PredictiveAgent | None
    ) -> str | None:
        """What is wrong, if anything. `lost` marks the step's lost values among [u, y, d]."""
        steps, reason = self._steps, None
        steps.append(theta)
        if len(steps) > _BATCH:
            self._steps = steps[-1:]
            reason = self._judged(np.array(steps), agent)
        self._lost = 0 if lost is None else (self._lost + 1) * lost
        if lost is not None and (longest := np.max(self._lost)) >= _LONG_LOST:
            names = [*self._channels.inputs, *self._channels.outputs, *self._channels.disturbances]
            name = names[np.argmax(self._lost)]
            return f"{name} has been lost for {longest} steps. Check its sensor."
        return reason

    def _judged(self, steps: Array, agent: PredictiveAgent | None) -> str | None:
        """The first row is the last one of the batch before."""
        task = agent.controller.step_task if agent else self._task
        u, y, reference = task.split(steps)
        u, y = u[:, -1], y[:, -1]
        reasons = []
        if agent:
            controller = agent.controller
            reasons.append(self._solver_failures(controller.failures))
            if baseline := agent._baseline:
                reasons.append(self._frozen_sensor(u, y, controller, baseline))
                d = [task.disturbance(steps)[1:, task.past - 1]] if task.disturbances else []
                predicted = np.concatenate([steps[:-1], u[1:], *d], axis=1) @ controller.one_step.T
                reasons.append(self._poor_predictions(y[1:] - predicted, controller, baseline))
        moves = np.diff(agent.curves.inputs.bent(u) if agent else u, axis=0)
        reasons.append(self._oscillation(u, moves, reference, task))
        return next(filter(None, reasons), None)

    def _solver_failures(self, failures: int) -> str | None:
        new, self._failures = failures - self._failures, failures
        if new <= 0:
            return None
        return f"The solver failed in {new} of the last steps. Check the signals and the limits."

    def _frozen_sensor(
        self, u: Array, y: Array, controller: Controller, baseline: Baseline
    ) -> str | None:
        """A reading that stands still, though it had been noisy or the inputs have moved."""
        if (y[-1] != y[0]).all():
            self._frozen[:], self._last_spread = 0, np.abs(y[-1] - y[0])
            return None
        spread = np.ptp(y, axis=0)
        if not self._frozen.any():
            self._frozen_at = u[0]
        self._frozen = np.where(spread == 0, self._frozen + 1, 0)
        self._last_spread = np.where(spread == 0, self._last_spread, spread)
        was_noisy = (baseline.repeats < _LIVELY) & (self._last_spread > baseline.error / 100)
        scale = controller.coordinates.u_scale[: u.shape[1]]
        frozen = (self._frozen >= _PAUSE) & (
            was_noisy | (np.abs(u - self._frozen_at) > scale).any()
        )
        if not frozen.any():
            return None
        name = self._channels.outputs[frozen.argmax()]
        return f"{name} has been frozen for {_PAUSE * _BATCH} steps. Check its sensor."

    def _poor_predictions(
        self, errors: Array, controller: Controller, baseline: Baseline
    ) -> str | None:
        usual = np.maximum(
            baseline.error, _NOTICEABLE / _FAR_ABOVE * controller.coordinates.y_scale
        )
        mostly_large = (np.abs(errors) > _FAR_ABOVE * usual).sum(axis=0) > _BATCH // 2
        self._surprised = (self._surprised + 1) * mostly_large
        if self._surprised.max() < _LASTING:
            return None
        output = self._surprised.argmax()
        ratio = np.median(np.abs(errors[:, output])) / usual[output]
        return (
            f"The prediction errors of {self._channels.outputs[output]} are {ratio:.3g} times "
            "those of the fit. The plant has changed or is disturbed: record a new log."
        )

    def _oscillation(self, u: Array, moves: Array, set_points: Array, task: Task) -> str | None:
        """Counts an input's swings from one limit to the opposite one at a steady set-point."""
        self._calm += 1
        if (set_points[0] != set_points[-1]).any() or self._calm > _PAUSE:
            self._swings = [0] * len(self._swings)
        fast = np.abs(moves) >= task.rate_max * (1 - 1e-9)
        sides = np.sign(moves * fast) + (u[1:] >= task.input_max) - (u[1:] <= task.input_min)
        # Without a set-point, running from limit to limit can be the cheapest thing to do.
        if not (sides.any() and task.error_weight.any()):
            return None
        for channel, column in enumerate(sides.T.tolist()):
            for side in filter(None, column):
                if side * self._side[channel] < 0:
                    self._swings[channel], self._calm = self._swings[channel] + 1, 0
                self._side[channel] = side
        if (most := max(self._swings)) < _SWINGS:
            return None
        name = self._channels.inputs[self._swings.index(most)]
        return f"{name} oscillates against its limits. Raise change_weight, or record a new log."
