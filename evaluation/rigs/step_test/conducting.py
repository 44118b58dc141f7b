"""A test on a rig: in its units, around any controller, and at its beat."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import wait

import numpy as np
from numpy.typing import ArrayLike

from agents.linalg import one_thread
from agents.loop.arguments import sample as checked_sample
from ddpc_gym.checks import Array
from evaluation.rigs.description import gathered, listed
from evaluation.rigs.rig import Rig, Stopped
from evaluation.rigs.step_test.knowledge import Knowledge
from evaluation.rigs.step_test.procedure import FIRST_PROBE, NEAR, Procedure
from evaluation.rigs.step_test.steering import EDGE
from evaluation.rigs.worker import Worker

# Each fit goes through all rows, and would take a second beyond this.
MAX_SAMPLES = 200_000
# Of the band. If most of so many readings lie this far outside it, the test has lost its hold.
_RUNAWAY, _READINGS = 0.2, 5
# The share of its room to either limit that a controller may need during the test.
_HEADROOM = 0.8
# A model with a larger relative error costs a design much of its speed.
_DOUBTFUL = 0.15


class StepTest:
    """`controller` gives an input for a reading; the steps are then added to that."""

    def __init__(
        self, rig: Rig, controller: Callable[[Array], ArrayLike] | None, seed: int, most: int
    ) -> None:
        self._rig, self._controller, self._most = rig, controller, most
        inputs, outputs = self._inputs, self._outputs = (
            rig.description.inputs,
            rig.description.outputs,
        )
        self._ends, self._band = gathered(inputs, "min", "max"), gathered(outputs, "min", "max")
        self._range, self._width = np.ptp(self._ends, axis=0), np.ptp(self._band, axis=0)
        self._known, self._seed = Knowledge(len(inputs), len(outputs)), seed
        self._rows: deque[tuple[Array, Array]] = deque()
        self._progress = ""

    def conduct(self) -> list[str]:
        """Drive the open rig to the test's end, and return its notes. `Stopped` says why not."""
        rig, rates = self._rig, gathered(self._inputs, "rate_max")[0]
        self._start, self._used, self._recent = rig.u, 0 * rig.u, deque[Array](maxlen=_READINGS)
        self._reading, self._first = (
            rig.y[: len(self._outputs)],
            np.full(len(self._outputs), np.nan),
        )
        self._largest = np.full(len(rig.u), FIRST_PROBE)
        limits = (self._ends - rig.u) / self._range
        self._procedure = Procedure(self._known, limits, rates / self._range, self._seed)
        self._steps = self._procedure.steps()
        # A fit may take longer than a sample. The input is held meanwhile.
        worker = Worker() if rig.description.paced else None
        step: Array | None = np.zeros(len(self._inputs))
        thought = None
        with one_thread():
            while step is not None:
                self._sample(step)
                if worker is None:
                    step = self._next_step()
                    continue
                thought = thought or worker.submit(self._next_step)
                if wait([thought], rig.description.step / 5).done:
                    step, thought = thought.result(), None
        if worker:
            worker.close()
        self._progress = "ended"
        return self._notes()

    def status(self) -> str:
        rig, progress = self._rig, self._progress
        return progress and rig.status(f"{listed(self._inputs, rig.u)} | {progress}")

    def summary(self) -> str:
        known, channels = self._known, self._rig.description.channels
        return (
            f"The test is complete after {channels.duration(known.samples)}. It covers "
            f"{' and '.join(map(self._covered, range(len(self._outputs))))}."
        )

    def _sample(self, step: Array) -> None:
        rig, base = self._rig, self._start
        if rig.samples >= self._most:
            raise Stopped(
                f"The test was cut short after {rig.samples:,} samples, while {self._progress}. "
                "Allow it more time, or take a longer sample time."
            )
        if self._controller and not np.isnan(self._reading).any():
            answer = self._controller(self._reading.copy())
            base = np.array(checked_sample("The controller's input", answer, len(base)))
        y = rig.sample(base + step * self._range)[: len(self._outputs)]
        self._reading = np.where(np.isnan(y), self._reading, y)
        if self._controller:
            self._note_headroom()
        else:
            step = (rig.u - self._start) / self._range
        # The test counts from an input at rest, which rounding must not disturb.
        self._rows.append((step * (self._procedure.stage != "listening"), self._scaled(y)))
        self._check_hold()

    def _note_headroom(self) -> None:
        """The largest share of its room that the controller has used, from where it had settled."""
        u = self._rig.u
        if self._procedure.stage == "listening":
            self._start = u
        room = np.where(u > self._start, *np.abs(self._ends - self._start)[::-1])
        share = np.abs(u - self._start) / np.maximum(room, 0.1 * self._range)
        self._used = np.maximum(self._used, share)

    def _scaled(self, y: Array) -> Array:
        return (y - self._band[0]) / self._width

    def _check_hold(self) -> None:
        self._recent.append(self._scaled(self._reading))
        if len(self._recent) < _READINGS:
            return
        y = np.sort(self._recent, axis=0)[_READINGS // 2]
        self._first = np.where(np.isnan(self._first), y, self._first)
        beyond = np.maximum(np.minimum(self._first, 0) - y, y - np.maximum(self._first, 1))
        for i in np.flatnonzero(beyond > _RUNAWAY + 3 * self._known.noise):
            output = self._outputs[i]
            cure = (
                "Check that the controller holds the plant by itself."
                if self._controller
                else "If the plant is unstable, give a controller that holds it. Otherwise start "
                "from rest, or widen the band."
            )
            raise Stopped(
                f"{output.name} has run away to {output.amount(self._reading[i])}, far outside "
                f"its band of {output.span}. {cure}"
            )

    def _next_step(self) -> Array | None:
        known, procedure = self._known, self._procedure
        while self._rows:
            known.add(*self._rows.popleft())
        if self._controller and procedure.stage != "listening":
            # A controller that saturates loses an unstable plant, so the steps stop short of that.
            self._largest = np.maximum(self._largest, np.abs(known.u[-1]))
            reach = np.minimum(self._largest * _HEADROOM / (self._used + 1e-9), 0.5)
            procedure.steering.limits = np.array([-reach, reach])
        step = next(self._steps, None)
        names = self._inputs if procedure.stage == "probing" else self._outputs
        self._progress = {
            "listening": "listening to the noise",
            "visiting": "visiting levels",
        }.get(procedure.stage, f"{procedure.stage} {names[procedure.subject % len(names)].name}")
        if procedure.stage == "visiting":
            left = max(procedure.moves_left, 1) * procedure.steering.time_scale
            self._progress += f", about {self._rig.description.channels.duration(left)} to go"
        return step

    def _covered(self, output: int) -> str:
        low, high = self._band[0, output] + self._known.seen[:, output] * self._width[output]
        signal = self._outputs[output]
        return f"{signal.name} from {low:.4g} to {signal.amount(float(f'{high:.4g}'))}"

    def _notes(self) -> list[str]:
        known, effects = self._known, self._known.effects
        faults = [
            f"{self._inputs[i].name} has no effect on any output that the test can detect."
            for i in np.flatnonzero(~effects.any(axis=0))
        ]
        if effects.any():
            unmoved = np.flatnonzero(~effects.any(axis=1))
            faults += [f"No input moves {self._outputs[i].name}." for i in unmoved]
        if faults and (self._used > _HEADROOM).any():
            raise Stopped(
                "The controller needs nearly all of the inputs' range, which leaves no room for "
                "steps that show. Give a calmer one, or another set-point."
            )
        if faults:
            raise Stopped(
                f"{' '.join(faults)} Check the wiring and the addresses, and that the rig is not "
                "in manual; or leave that channel out."
            )
        notes = [
            f"The test got {self._covered(i)} only, of its band of {self._outputs[i].span}. The "
            "inputs' limits or the other outputs' bands allow no more."
            for i in np.flatnonzero((self._procedure.gaps > EDGE + 2 * NEAR).any(axis=0)).tolist()
        ]
        if known.doubt > _DOUBTFUL:
            notes.append(
                "Noise, loads or friction leave much doubt, which a longer test would hardly "
                "lessen. A wider band would."
            )
        return notes
