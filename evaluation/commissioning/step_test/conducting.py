"""A test on a rig: in its units, around any controller, and at its beat."""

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

# Each fit goes through all rows, and would take many seconds beyond this.
MAX_SAMPLES = 200_000
# Of a sample: how long a write waits for a fit.
_FIT_WAIT = 0.2
# In seconds. By default a fit would keep the link's thread waiting for 5 ms at each of its calls.
_SWITCH_INTERVAL = 1e-4


class StepTest:
    """`control` gives an input for a reading; the steps are then added to that."""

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

    def conduct(self) -> list[str]:
        """Drive the open rig to the test's end, and return its notes. `Stopped` says why not."""
        rig, description = self._rig, self._description
        self._start, self._reading = rig.u, rig.y[: len(description.outputs)]
        limits = self._loop.limits if self._loop else (self._input_limits - rig.u) / self._range
        rates = attribute_rows(description.inputs, "rate_max")[0] / self._range
        self._procedure = Procedure(self._estimate, limits, rates, self._seed)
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
        return outcome.shortfalls(self._estimate, description)

    def status(self) -> str:
        rig, progress = self._rig, self._progress
        return progress and rig.status(
            f"{format_channel_values(self._description.inputs, rig.u)} | {progress}"
        )

    def summary(self) -> str:
        return outcome.summary(self._estimate, self._description)

    @contextmanager
    def _step_chooser(self) -> Iterator[Callable[[Array], Array | None]]:
        """From the last step to the next. On the clock, the last one is held while a fit runs."""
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
            step = ((rig.u - self._start) / self._range).round(12)  # round-off is no step
        self._pending_rows.append((step, self._scaled(y)))
        is_steered = self._procedure.stage not in ("listening", "probing")
        fault = self._excursions.fault(self._scaled(self._reading), is_steered)
        if fault := fault or self._supervisor.fault(step, self._scaled(y)):
            raise Stopped(fault)

    def _scaled(self, y: Array) -> Array:
        return (y - self._band[0]) / (self._band[1] - self._band[0])

    def _next_step(self) -> Array | None:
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
