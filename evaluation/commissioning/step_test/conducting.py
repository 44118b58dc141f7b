"""`StepTest`: the sample loop that runs an automatic step test on a live plant (a rig).

`ddpc-gym record` and `record_log` use it to collect the data for a controller design. `Procedure`
chooses the steps in scaled signals, and this module connects it to the rig. At each sample it
applies the input

    u = u_0 + step * (u_max - u_min)

where u_0 is the input at the start or, for an unstable plant, the output of the user's controller.
It scales the reading so that the output's band, the range to cover, is 0 to 1, checks it for
faults, and passes it on to the online estimate of the model. On a rig that runs in real time,
fitting and planning run in a worker thread, and the last step is held until they finish.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager

import numpy as np

from agents.linalg import one_thread
from ddpc_gym.checks import Array
from evaluation.commissioning.rigs.description import attribute_rows, format_channel_values
from evaluation.commissioning.rigs.interlocks import OrderlyStop, Stopped
from evaluation.commissioning.rigs.rig import Rig
from evaluation.commissioning.rigs.runtime.worker import Worker
from evaluation.commissioning.step_test import outcome
from evaluation.commissioning.step_test.closed_loop import ClosedLoop, Control
from evaluation.commissioning.step_test.excursions import Excursions
from evaluation.commissioning.step_test.online_estimate import OnlineEstimate
from evaluation.commissioning.step_test.procedure import Procedure
from evaluation.commissioning.step_test.supervision import Supervisor

# A test has at most this many samples. Each fit goes through all of them, and would take many
# seconds on a longer test.
MAX_SAMPLES = 200_000
# A write waits this fraction of the sample time for a fit, and then repeats the last step.
_FIT_WAIT = 0.2
# This is Python's thread switch interval during a real-time test, in seconds. With the default, a
# fit would keep the link's thread waiting for 5 ms at each of its calls.
_SWITCH_INTERVAL = 1e-4


class StepTest:
    """One automatic step test on a rig.

    Args:
        rig: The rig, which enforces the limits and logs the samples.
        control: A stabilising controller, as a function from the reading to the input. The steps
            are added to its result. None gives an open-loop test.
        seed: The seed of the test's random choices, such as the order of the levels.
        max_samples: The number of samples after which the test is cut short.

    Attributes:
        aborted: Why the test has not come to its own end, as a sentence; None once it has.
    """

    def __init__(self, rig: Rig, control: Control | None, seed: int, max_samples: int) -> None:
        self._rig, self._description, self._seed, self._max_samples = (
            rig,
            rig.description,
            seed,
            max_samples,
        )
        inputs, outputs = rig.description.inputs, rig.description.outputs
        self._input_limits, self._band = (
            attribute_rows(inputs, "min", "max"),
            attribute_rows(outputs, "min", "max"),
        )
        self._range, self._loop = np.ptp(self._input_limits, axis=0), None
        if control:
            self._loop = ClosedLoop(control, self._input_limits)
        self._estimate, self._progress = OnlineEstimate(len(inputs), len(outputs)), ""
        self._excursions = Excursions(rig.description, self._estimate, bool(control))
        self._supervisor = Supervisor(rig.description, self._estimate)
        self._pending_rows: deque[tuple[Array, Array]] = deque()
        self.aborted: str | None = outcome.UNFINISHED

    def conduct(self) -> list[str]:
        """Run the test on the open rig, and return notes on where it fell short.

        Raises:
            OrderlyStop: The test reached `max_samples`, an input has no effect, or no input moves
                an output.
            Stopped: A fault calls for an emergency stop, such as a runaway or a frozen sensor.
        """
        try:
            notes = self._run()
        except BaseException as error:
            self.aborted = self._rig.signals.stop_reason or outcome.abort_reason(error)
            raise
        self.aborted = None
        return notes

    def _run(self) -> list[str]:
        rig, description = self._rig, self._description
        self._start, self._reading = rig.u, rig.y[: len(description.outputs)]
        limits = self._loop.limits if self._loop else (self._input_limits - rig.u) / self._range
        rates = attribute_rows(description.inputs, "rate_max")[0] / self._range
        self._procedure = Procedure(self._estimate, limits, rates, self._seed, bool(self._loop))
        self._steps = self._procedure.steps()
        step: Array | None = np.zeros(len(rates))
        with one_thread(), self._step_chooser() as choose_step:
            while step is not None:
                self._take_sample(step)
                step = choose_step(step)
        self._progress = "ended"
        if fault := outcome.missing_effects(self._estimate, description):
            raise OrderlyStop(
                "The controller needs nearly all of the inputs' range, which leaves no room for "
                "steps that show. Give a calmer one, or another set-point."
                if self._loop and self._loop.lacks_headroom
                else fault
            )
        return outcome.shortfalls(self._estimate, description, bool(self._loop))

    def status(self) -> str:
        """Return the status line, with the inputs and the stage. It is empty before the start."""
        rig, progress = self._rig, self._progress
        return progress and rig.status(
            f"{format_channel_values(self._description.inputs, rig.u)} | {progress}"
        )

    def summary(self) -> str:
        """Return the text that states a complete test's length and the outputs' coverage."""
        return outcome.summary(self._estimate, self._description)

    @contextmanager
    def _step_chooser(self) -> Iterator[Callable[[Array], Array | None]]:
        """Provide a function from the last step to the next one, or to None at the test's end.

        In real time the next step is computed in a worker thread. The function repeats the last
        step until that is done, so that a fit does not make the loop miss a sample.
        """
        if not self._description.paced:
            yield lambda _: self._next_step()
            return
        worker, interval, pending = Worker(), sys.getswitchinterval(), list[Future]()

        def choose_step(last: Array) -> Array | None:
            if not pending:
                pending.append(worker.submit(self._next_step))
            is_done = wait(pending, _FIT_WAIT * self._description.step).done
            return pending.pop().result() if is_done else last

        sys.setswitchinterval(_SWITCH_INTERVAL)
        try:
            yield choose_step
        finally:
            sys.setswitchinterval(interval)
            worker.close()

    def _take_sample(self, step: Array) -> None:
        """Apply a step for one sample, queue the scaled row, and raise `Stopped` on a fault."""
        rig, loop, base = self._rig, self._loop, self._start
        if rig.samples >= self._max_samples:
            raise OrderlyStop(
                f"The test was cut short after {rig.samples:,} samples, while {self._progress}. "
                "Allow it more time, or take a longer sample time."
            )
        if loop and not np.isnan(self._reading).any():
            base = loop.input_for(self._reading)
        y = rig.sample(base + step * self._range)[: len(self._reading)]
        self._reading = np.where(np.isnan(y), self._reading, y)
        if loop:
            loop.record_input(step, rig.u)
        else:
            # Round-off must not count as a step.
            step = ((rig.u - self._start) / self._range).round(12)
        self._pending_rows.append((step, self._scaled(y)))
        is_steered = self._procedure.stage not in ("listening", "probing")
        fault = self._excursions.fault(self._scaled(self._reading), is_steered)
        if fault := fault or self._supervisor.fault(step, self._scaled(y)):
            raise Stopped(fault)

    def _scaled(self, y: Array) -> Array:
        """Scale the outputs so that each band runs from 0 to 1."""
        return (y - self._band[0]) / (self._band[1] - self._band[0])

    def _next_step(self) -> Array | None:
        """Add the queued rows to the estimate, advance the procedure and update the progress."""
        procedure, rig = self._procedure, self._description
        while self._pending_rows:
            self._estimate.add(*self._pending_rows.popleft())
        if self._loop:
            procedure.steering.limits = self._loop.limits
        step, stage = next(self._steps, None), procedure.stage
        if stage == "listening":
            self._progress = "listening to the noise"
        elif stage == "visiting":
            left = max(procedure.moves_left, 1) * procedure.steering.time_scale
            self._progress = f"visiting levels, about {rig.channels.duration(left)} to go"
        else:
            subject = (rig.inputs if stage == "probing" else rig.outputs)[procedure.subject]
            self._progress = f"{stage} {subject.name}"
        return step
