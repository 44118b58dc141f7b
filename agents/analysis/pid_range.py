"""What decentralised PID loops do over the whole range of set-points, with their input limits.

The review's own steps are small, and use all inputs. A PID has only its paired ones, and must also
start from cold, so `ddpc-gym design` tests two more things:

    reach   the steady outputs that the paired inputs can hold with every other input at rest, and
            whether a loop has only one of two opposing inputs
    steps   noise-free simulations of each loop's set-point: across the range in both directions,
            and from cold to the middle and to the far end of the range

Cold is the steady state with the loop's input at its lower limit, as for a heater that is off. It
may lie far outside the log, where the model is extrapolated. The controller is already running when
its set-point steps, which is a harder test than a bumpless start.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.analysis.pid_loop import PidController
from agents.analysis.requirements import DECAY_RATIO, MODEL_COUNT
from agents.channels import Range
from agents.control.mpc import task_per_step
from agents.control.pid import PidLaw
from agents.models.arx import RegressorLayout
from agents.models.uncertainty.model_set import ModelSet
from agents.significance import MINOR, NEGLIGIBLE_MOVE
from ddpc_gym.checks import Array

# A test's set-point takes at most this fraction of the way to an input's limit. At the limit
# itself the output could only creep up to it.
_USABLE_INPUT = 0.9
# A response is over once it has stayed within this fraction of its step for a quarter of the run.
# What overshoot may follow is then smaller still.
_STILL = 0.01
# A simulation ends after this many steps at the latest, which take a few tenths of a second.
_MAX_STEPS = 4000


class LargeSteps(NamedTuple):
    """The results of one loop's large set-point steps.

    Attributes:
        overshoot: The nominal model's larger overshoot across the range, as a fraction of the step.
        cold_overshoot: The same from cold. It is None without a steady state at a lower limit.
        failures: The fraction of the models that run away or keep swinging after some step. It is
            1 if the nominal model does.
    """

    overshoot: float
    cold_overshoot: float | None
    failures: float

    @property
    def largest_overshoot(self) -> float:
        return max(self.overshoot, self.cold_overshoot or 0.0)


class RangeTests:
    """The tests of one controller on a model set, for the set-points in `span`.

    Attributes:
        resting_inputs: The level at which each input rests if no loop moves it, in the user's
            units. It is the logged level that is nearest to the task's `input_level`, or to 0.
    """

    def __init__(self, controller: PidController, models: ModelSet, span: Range) -> None:
        self._controller, self._models, scales = controller, models, models.scaling
        task, (f, g) = controller.step_task, (controller.curves.inputs, controller.curves.outputs)
        self._inputs, self._paired = task.inputs, controller.scaled_gains.P != 0
        centre, scale = scales.u_centre[: task.inputs], scales.u_scale[: task.inputs]
        self._limits = (np.stack([task.input_min, task.input_max]) - centre) / scale
        self._span = (g.forward(np.array(span)) - scales.y_centre) / scales.y_scale
        self._logged = np.stack([models.record[0].min(axis=0), models.record[0].max(axis=0)])
        level = controller.task.input_level
        off = (f.forward(np.zeros(task.inputs) if level is None else level) - centre) / scale
        self._rest = off.clip(*self._logged[:, : task.inputs]).clip(*self._limits)
        self.resting_inputs = f.inverse(centre + scale * self._rest)
        w, y = models[:1].equilibria(np.zeros(len(scales.u_scale)), task.inputs)
        self._w, self._y = w[0], y[0]

    def reach(self) -> Array:
        """Return the lowest and highest steady outputs in shape (2, outputs), in the user's units.

        The other loops' inputs and the measured disturbances take their most helpful levels, so
        nothing beyond the result can be held. It is infinite for a plant that does not settle.
        It is infinite too if the loops may use all that moved the plant in the log, since the log
        then shows the reach better than a linear model does.
        """
        models, scales = self._models, self._models.scaling
        ends = self._logged.copy()
        ends[:, : self._inputs] = np.where(self._paired.any(axis=1), self._limits, self._rest)
        if (
            not models.settles
            or np.abs(self._logged.clip(*ends) - self._logged).max() < NEGLIGIBLE_MOVE
        ):
            return np.outer([-np.inf, np.inf], np.ones(len(self._y)))
        A, B = (polynomial[0].sum(axis=0) for polynomial in models.polynomials())
        detected = models.step_responses.detected
        effects = np.linalg.solve(A, B) * np.where(detected, (ends - self._w)[:, None], 0.0)
        y = self._y + np.sort(effects, axis=0).sum(axis=2)
        return self._controller.curves.outputs.inverse(scales.y_centre + scales.y_scale * y)

    def opponents(self, output: int) -> list[int]:
        """Return the spare inputs that push an output the way in which its loop's input cannot.

        Such inputs are off at 0, their lower limit, and act against each other, as a heater and a
        cooler do. A linear model is poor at telling where the output rests with both off.
        """
        plant, own = self._models.step_responses, self._paired[:, output].argmax()
        can_be_off = self._controller.task.input_min == 0
        was_off = can_be_off & (self._rest - self._limits[0] < NEGLIGIBLE_MOVE)
        effects = (plant.y[0, -1] * plant.major)[output, : self._inputs]
        opposes = was_off & ~self._paired.any(axis=1) & (effects * effects[own] < 0)
        return np.flatnonzero(opposes & can_be_off[own]).tolist()

    def large_steps(self, output: int) -> LargeSteps:
        """Step one loop's set-point, while the other loops hold theirs."""
        du, dy = self._direction(output)
        with np.errstate(divide="ignore", invalid="ignore"):
            at_limits = (self._limits - self._w[: self._inputs]) / du[: self._inputs]
        edges = np.sort(at_limits[:, du[: self._inputs] != 0], axis=0)
        lowest, highest = edges[0].max(initial=-np.inf), edges[1].min(initial=np.inf)
        middle = np.clip(0.0, lowest, highest)
        usable = middle + _USABLE_INPUT * (np.array([lowest, highest]) - middle)
        low, high = (self._span[:, output] - self._y[output]).clip(*usable)
        if not high - low > NEGLIGIBLE_MOVE:  # the limits leave no room, which `reach` shows
            return LargeSteps(0.0, None, 0.0)
        steps = [(low, high), (high, low)]
        cold = at_limits[0, self._paired[:, output].argmax()].clip(lowest, highest)
        if self._models.settles and np.isfinite(cold):
            steps += [(cold, (low + high) / 2), (cold, high if cold < low else low)]
        start, goal = np.transpose(steps)[..., None]
        errors = self._simulate(
            self._w + start * du, self._y + start * dy, self._y + goal * dy, output
        )
        *_, earlier, late = np.array_split(errors, 4)
        swings = np.minimum(late.max(axis=0), -late.min(axis=0)) > _STILL / 2
        swings &= np.ptp(late, axis=0) > DECAY_RATIO * np.ptp(earlier, axis=0)
        runs_away = ~(np.abs(late[-1]) < 1 + MINOR)  # it ends further off than it began
        fails = (swings | runs_away).any(axis=1)
        peaks = errors[:, 0].max(axis=0).clip(min=0.0).tolist()
        failures = 1.0 if fails[0] else float(fails[1:].mean())
        return LargeSteps(max(peaks[:2]), max(peaks[2:], default=None), failures)

    def _direction(self, output: int) -> tuple[Array, Array]:
        """Return the steady change of (w, y) per unit of one set-point, by the paired inputs."""
        nominal, idle = self._models[:1], ~self._paired.any(axis=1)
        coefficients = nominal.coefficients.copy()
        coefficients[..., RegressorLayout(nominal.scaling).u[:, : self._inputs][:, idle]] = 0.0
        held = np.flatnonzero(self._paired.any(axis=0)).tolist()
        u, y = replace(nominal, coefficients=coefficients).set_point_steps(self._inputs, held)
        du = np.where(idle, 0.0, u[held.index(output)])
        return np.pad(du, (0, len(self._w) - len(du))), y[held.index(output)]

    def _simulate(self, w: Array, y: Array, goal: Array, output: int) -> Array:
        """Run steps from the steady states (w, y) to `goal`, which are scaled and have a row each.

        Returns:
            The error of `output` as a fraction of its step, by (time, model, step). The run lasts
                until the nominal model and half of the others are still.
        """
        controller, scales = self._controller, self._models.scaling
        f, g, m = controller.curves.inputs, controller.curves.outputs, self._inputs
        models = self._models[:MODEL_COUNT].with_gain_errors(m)
        shape = len(models), len(w)
        w, y, goal = (np.tile(rows, (len(models), 1)) for rows in (w, y, goal))
        models = models[np.arange(shape[0]).repeat(shape[1])]
        w, y = scales.u_centre + scales.u_scale * w, scales.y_centre + scales.y_scale * y
        r, u = g.inverse(scales.y_centre + scales.y_scale * goal), f.inverse(w)[:, :m]
        task = task_per_step(controller.task, scales.stride)
        law = PidLaw(controller.gains, task, u, controller.set_point_weights)
        x, moves, readings = models.rest(), 0 * w, [g.inverse(y)] * 2
        size = (r - readings[0])[:, output]
        # The first look comes once the plant has had the time to answer.
        look = 4 + round(4 * self._models.step_responses.time_scale / scales.stride)
        while True:
            for _ in range(look - len(readings)):
                u = law.step(r - readings[-1], readings[-1] - readings[-2], u)
                moves[:, :m] = (f.forward(u) - w[:, :m]) / scales.u_scale[:m]
                x, change = models.step(x, moves)
                readings.append(g.inverse(y + scales.y_scale * change))
            errors = ((np.array(readings) - r)[..., output] / size).reshape(-1, *shape)
            is_still = (np.ptp(errors[-look // 4 :], axis=0) < _STILL).all(axis=1)
            if look >= _MAX_STEPS or (is_still[0] and is_still.mean() > 0.5):
                return errors
            look += look // 8 + 1
