"""The alarm of a running `Loop`: rule-based monitoring of closed-loop performance.

`LoopMonitor` collects `BATCH_STEPS` consecutive controller steps, called a batch, and feeds them to
the heuristic detectors of `symptoms.py`. It reports, in words for the operator, a failed solver, an
oscillation, an input that chatters between its limits, saturation, a model that does not match the
plant, or a lasting control error. It changes no input. The control error is

    e = y - clip(r, output_min, output_max),

with y the measured output and r its set-point, or y itself for an output that tracks none. Signals
are linearised: taken after any static nonlinearity of a Hammerstein-Wiener model.

Sensor faults are left to `blindness.py`, and signals outside the range of the controller's data to
`ranges.py`. The exported C has the same alarm in export/templates/alarm.c.
"""

import math
from collections.abc import Iterator
from operator import sub
from typing import Any

import numpy as np

from agents.base import PredictiveAgent
from agents.channels import Channels
from agents.control.mpc import MPC
from agents.control.window import ObservationIndices
from agents.loop.moving_limits import Limits
from agents.loop.symptoms import (
    BATCH_STEPS,
    MIN_CROSSINGS,
    ChatterDetector,
    MismatchDetector,
    StallDetector,
    SwingDetector,
)
from agents.loop.thresholds import Thresholds
from agents.models.quantiser import MIN_RESOLUTION
from ddpc_gym import Task
from ddpc_gym.checks import Array


class LoopMonitor:
    """Runs the detectors of all channels on consecutive steps, a batch at a time.

    Without a predictive `agent` there is no model and no data to compare with, so only an input
    that chatters between its limits is detected.
    """

    def __init__(self, agent: PredictiveAgent | None, task: Task) -> None:
        self._agent, self._task, self._thresholds = agent, task, Thresholds.of(agent, task)
        self._channels = agent.channels if agent else Channels.numbered(task)
        self._failures = agent.failures if agent else 0
        scales = agent._any_controller.scaling.u_scale if agent else np.zeros(task.inputs)
        # A solver meets a limit only to its tolerance, so an input this near counts as saturated.
        self._near, places = (
            [MIN_RESOLUTION * float(size) for size in scales],
            ObservationIndices(task),
        )
        u, y, d = np.split(places.past[-1], [task.inputs, task.inputs + task.outputs])
        self._watched, self._driving = np.r_[u, y, places.reference[0]], np.r_[u, d]
        self._steps: list[Array] = []
        self._moved: dict[int, Limits] = {}
        self._mismatches = [MismatchDetector() for _ in range(task.outputs)]
        self._chatters = [ChatterDetector() for _ in range(task.inputs)]
        self._swings = [SwingDetector(size) for size in self._thresholds.swing.tolist()]
        self._stalls = [
            *map(
                StallDetector,
                (self._thresholds.swing / 2).tolist(),
                self._thresholds.offset.tolist(),
            )
        ]

    def after_step(self, theta: Array, moved: Limits) -> str | None:
        """Record one step, and return the reason for an alarm, or None.

        A reason can come only from the step that completes a batch.

        Args:
            theta: The controller's vector [observation, 1, state], or the observation alone.
            moved: The limits that replace the task's for the coming step, if any.
        """
        steps, reason = self._steps, None
        if moved and steps:
            controller = self._agent._any_controller if self._agent else None
            self._moved[len(steps) - 1] = {
                name: controller.to_model(name, rows[0]) if controller else rows[0]
                for name, rows in moved.items()
            }
        steps.append(theta)
        if len(steps) > BATCH_STEPS:
            reason = self._evaluate_batch(np.array(steps))
            self._steps, self._moved = steps[-1:], {}
        return reason

    def _evaluate_batch(self, steps: Array) -> str | None:
        """Update all detectors with one batch, and return the first reason for an alarm, or None.

        `steps` has one theta per row, and its first row is the last of the previous batch. The work
        is done on lists, which are faster than arrays of so few values.
        """
        controller = self._agent._any_controller if self._agent else None
        task = controller.step_task if controller else self._task
        columns: Any = steps.take(self._watched, axis=1).T.tolist()
        u, y = columns[: task.inputs], columns[task.inputs : -task.outputs]
        references, weights = columns[-task.outputs :], task.error_weight.diagonal().tolist()
        # Without a set-point, running from limit to limit can be the cheapest thing to do.
        is_steady = any(weights) and all(r[0] == r[-1] for r in references)
        saturated = {}
        for i, (levels, rate) in enumerate(zip(u, task.rate_max.tolist(), strict=True)):
            sides = self._saturation_signs(i, levels[1:], task)
            if abs(total := sum(sides)) == BATCH_STEPS:
                saturated[i] = "upper" if total > 0 else "lower"
            if (rate := rate * (1 - MIN_RESOLUTION)) < math.inf:  # less the solver's tolerance
                if controller:  # the rate limit holds in the plant's units
                    inputs = controller.to_plant("input", np.transpose(u))
                    levels = inputs[:, i].tolist()
                moves = zip(sides, map(sub, levels[1:], levels), strict=True)
                sides = [side + (move >= rate) - (move <= -rate) for side, move in moves]
            # A discrete input must switch back and forth to hold a level between its values.
            if not (task.input_values and task.input_values[i]):
                self._chatters[i].update(sides, is_steady)
        if controller is None:
            return next(self._reasons(0, saturated), None)
        # With more tracked outputs than inputs, a lasting error is normal.
        may_stall = saturated or sum(map(bool, weights)) <= task.inputs
        for i, (swing, weight) in enumerate(zip(self._swings, weights, strict=True)):
            readings = y[i][1:]
            targets = self._clip_to_band(i, references[i][1:] if weight else readings, task)
            errors, spread = [*map(sub, readings, targets)], max(readings) - min(readings)
            self._stalls[i].update(sum(errors) / BATCH_STEPS if may_stall else 0.0, bool(saturated))
            is_off = spread > 0 and not saturated and 2 * max(map(abs, errors)) > swing.threshold
            reversals = 0
            if not task.input_values:  # a switching input leaves a ripple that no tuning removes
                reversals = swing.update(errors, targets if weight else [0.0] * BATCH_STEPS)
            is_poor = is_off and self._predicts_poorly(i, readings, steps, controller)
            self._mismatches[i].update(is_poor, reversals)
        failures, self._failures = controller.failures - self._failures, controller.failures
        return next(self._reasons(failures, saturated), None)

    def _saturation_signs(self, channel: int, levels: list[float], task: Task) -> list[int]:
        """Return, by step, 1 or -1 where an input is at its upper or lower limit.

        The sign is 0 between the limits, and also in manual mode, where both limits are equal.
        """
        near, (lows, highs) = self._near[channel], self._limits("input", channel, task)
        return [
            (u >= high - near) - (u <= low + near)
            for u, low, high in zip(levels, lows, highs, strict=True)
        ]

    def _clip_to_band(self, channel: int, wanted: list[float], task: Task) -> list[float]:
        """Clip an output's target at each step to its limits at that step."""
        low, high = self._limits("output", channel, task)
        is_within = max(low) <= min(wanted) and max(wanted) <= min(high)
        return wanted if is_within else [*map(min, map(max, wanted, low), high)]

    def _limits(self, kind: str, channel: int, task: Task) -> list[list[float]]:
        """Return the linearised lower and upper limits of an "input" or "output", by step."""
        names = (f"{kind}_min", f"{kind}_max")
        sides = [[getattr(task, name).item(channel)] * BATCH_STEPS for name in names]
        for step, moved in self._moved.items():
            for side, name in zip(sides, names, strict=True) if names[0] in moved else ():
                side[step] = moved[name].item(channel)
        return sides

    def _predicts_poorly(
        self, output: int, readings: list[float], steps: Array, controller: MPC
    ) -> bool:
        """Whether most one-step prediction errors of the batch exceed the output's threshold."""
        regressors = np.concatenate((steps[:-1], steps[1:].take(self._driving, axis=1)), axis=1)
        errors = map(sub, readings, controller.estimator.expected(regressors)[:, output].tolist())
        return (
            sorted(map(abs, errors))[(BATCH_STEPS - 1) // 2] > self._thresholds.large_error[output]
        )

    def _reasons(self, failures: int, saturated: dict[int, str]) -> Iterator[str]:
        """Yield a message for each detector that has tripped, with causes before their effects."""
        inputs, outputs = self._channels.inputs, self._channels.outputs
        if failures > 0:
            yield (
                f"The solver failed in {failures} of the last steps. "
                "Check the signals and the limits."
            )
        remedy = "Raise change_weight, or record a new log around this set-point."
        for name, swing in zip(outputs, self._swings, strict=True):
            if swing.persists:
                yield f"{name} keeps swinging: the loop oscillates. {remedy}"
        for name, mismatch in zip(outputs, self._mismatches, strict=True):
            if mismatch.rings:
                yield (
                    f"{name} swings, with prediction errors far above those of the fit: the loop "
                    f"oscillates on a model that does not hold here. {remedy}"
                )
        for name, chatter in zip(inputs, self._chatters, strict=True):
            if chatter.crossings >= MIN_CROSSINGS:
                yield f"{name} oscillates against its limits. {remedy}"
        stalls = zip(outputs, self._stalls, strict=True)
        stalled = [name for name, stall in stalls if stall.batches >= self._thresholds.patience]
        for channel, end in saturated.items() if stalled else ():
            yield (
                f"{inputs[channel]} is saturated at its {end} limit, and the error of {stalled[0]} "
                "lasts. The set-point or band is out of reach, or the actuator is stuck."
            )
        for name, mismatch in zip(outputs, self._mismatches, strict=True):
            if mismatch.lasts or (mismatch.batches and name in stalled):
                yield (
                    f"{name} is off its target, and its prediction errors are far above those of "
                    "the fit. The plant has changed or is disturbed: record a new log."
                )
        for name in stalled:
            yield (
                f"The error of {name} lasts, with no input saturated. The loop is too slow, "
                "lacks integral action, or has a stuck actuator."
            )
