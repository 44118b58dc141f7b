"""A one-step `Model` as the nonlinear optimisers use it: simulated in batches, and linearised.

Their state is s_k = [x_k, u_(k-1)]: the model's own state, and the last input. Their signals are
[y, u]. This module fills in whatever a model leaves out, by calling it from Python in place of a
compiled roll-out, and by finite differences in place of Jacobians.

Throughout, there are n states, m inputs and p outputs.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agents import differences
from agents.control.optimisers import roll_out
from agents.control.optimisers.roll_out import InputLaw
from agents.models.gaussian_process import KernelModel
from agents.models.model import Model, has_own_output, outputs_of
from ddpc_gym import Task
from ddpc_gym.checks import Array

NO_OFFSET: Array = np.zeros(0)
_NO_SLOPES: Array = np.zeros((0, 0, 0))


class Estimate(NamedTuple):
    """What a nonlinear optimiser plans from.

    Attributes:
        model: The model, with any corrections for its recent errors.
        state: Its present state x.
        offset: A constant to add to each next state, or an empty array.
        obs: The observation.
        is_next: Whether the observation follows the previous one by one sample.
        is_repeated: Whether it is the previous one again.
    """

    model: Model
    state: Array
    offset: Array
    obs: Array
    is_next: bool
    is_repeated: bool


class Linearisation(NamedTuple):
    """The derivatives of a model along a plan.

    Attributes:
        state: Those of the next x by [x, u], in shape (steps, n, n + m).
        variance: Those of the outputs' variances by [x, u], in shape (steps, p, n + m).
        output: Those of y by x, in shape (steps + 1, p, n). The array is empty if the outputs are
            the state's first entries.
    """

    state: Array
    variance: Array
    output: Array


class Dynamics:
    """Simulates and linearises a model whose shapes have been checked at a `state` and w = [u, d].

    Attributes:
        compiled_step: The model's step for Numba, or None. Without one, a batch of plans takes
            hardly longer than one plan.
        values: Each input's allowed values, as in `InputLaw`.
    """

    def __init__(self, task: Task, model: Model, state: Array, w: Array) -> None:
        self._p, self._m, self._own_output = task.outputs, task.inputs, has_own_output(model)
        # The function is kept, since a model may make a new one each time, to be compiled again.
        self.compiled_step = pair[0] if (pair := model.compiled_step()) else None
        with np.errstate(all="ignore"):
            self._has_variance = model.variance(state[None].copy(), w[None].copy()) is not None
        allowed = [values or () for values in task.input_values or [()] * task.inputs]
        width = max(map(len, allowed))
        self.values = np.array([[*v, *[np.nan] * (width - len(v))] for v in allowed], dtype=float)
        self._discrete = np.flatnonzero(task.discrete).tolist()
        self._scale: Array = np.ones(len(state) + task.inputs)

    def with_scales(self, y_scale: Array, u_scale: Array) -> "Dynamics":
        """Return a copy whose difference steps suit these scales. Any other state's is 1."""
        other, known = copy.copy(self), y_scale[: 0 if self._own_output else None]
        hidden = np.ones(len(self._scale) - len(known) - self._m)
        other._scale = np.concatenate([known, hidden, u_scale])
        return other

    def simulate(self, model: Model, start: Array, law: InputLaw) -> tuple[Array, Array, Array]:
        """Return the states s, the signals and the variances of a batch of plans from `start`.

        They have the shapes (batch, steps + 1, n + m), (batch, steps + 1, p + m) and
        (batch, steps, p).
        """
        if self.compiled_step and (pair := model.compiled_step()):
            run = roll_out.compiled_roll_out(self.compiled_step)
            states, variances = run(start, self._p, pair[1], *law)
        else:
            states, variances = self._call_stepwise(model, start, law)
        signals = roll_out.signals_of(states, self._p, self._m)
        if self._own_output:
            x = _finite_or(states, start)[..., : -self._m]
            signals[..., : self._p] = outputs_of(model, x, self._p)
        return states, signals, variances

    def linearise(
        self, model: Model, states: Array, disturbances: Array, box: Array
    ) -> Linearisation:
        """Linearise along one plan's `states`. The other arguments are those of its `InputLaw`.

        A model is never asked about an input beyond its limits or between its allowed values. The
        slope in a discrete input is that between its neighbouring values.
        """
        p, m, n = self._p, self._m, states.shape[1] - self._m
        points = np.concatenate([states[:-1, :n], states[1:, n:], disturbances], axis=1)
        x, w = points[:, :n].copy(), points[:, n:].copy()

        def slopes(function: Callable[[Array, Array], Any]) -> Array:
            def of_rows(rows: Array) -> Array:
                return np.asarray(function(rows[:, :n].copy(), rows[:, n:].copy()), dtype=float)

            return differences.jacobian(of_rows, points, self._ends(points[:, : n + m], box))

        if isinstance(model, KernelModel) and not self._discrete:  # it has both from one pass
            return Linearisation(*model.slopes(x, w), _NO_SLOPES)
        if self._discrete or (pair := model.jacobians(x, w)) is None:
            of_state = slopes(model.step)
        else:
            of_state = np.concatenate([pair[0], np.asarray(pair[1])[..., :m]], axis=2, dtype=float)
        of_variance = slopes(model.variance) if self._has_variance else np.zeros((len(x), p, n + m))
        of_output = _NO_SLOPES
        if self._own_output:
            x = states[:, :n]
            ends = differences.neighbours(x, self._scale[:n])
            of_output = differences.jacobian(lambda rows: outputs_of(model, rows, p), x, ends)
        return Linearisation(*map(np.ascontiguousarray, (of_state, of_variance, of_output)))

    def _ends(self, points: Array, box: Array) -> Array:
        """Return the values of [x, u] between which differences are taken."""
        ends, n = differences.neighbours(points, self._scale), points.shape[1] - self._m
        ends[..., n:] = ends[..., n:].clip(*box[:2, : len(points)])
        for i in self._discrete:
            values = self.values[i][np.isfinite(self.values[i])]
            at = values.searchsorted(points[:, n + i])
            ends[..., n + i] = values.take([at - 1, at + 1], mode="clip")
        return ends

    def _call_stepwise(self, model: Model, start: Array, law: InputLaw) -> tuple[Array, Array]:
        (batch, steps, m), step, advance = law.inputs.shape, model.step, roll_out.next_arguments
        states = np.empty((batch, steps + 1, len(start)))
        states[:, 0], x = start, np.empty((batch, len(start) - m))
        for k in range(steps):
            x[:] = step(*advance(k, x, states, *law))
        advance(steps, x, states, *law)
        if not self._has_variance:
            return states, np.zeros((batch, steps, self._p))
        known = _finite_or(states, start)
        w = np.dstack([known[:, 1:, -m:], np.tile(law.disturbances[:steps], (batch, 1, 1))])
        rows = (part.reshape(batch * steps, -1) for part in (known[:, :-1, :-m].copy(), w))
        return states, np.array(model.variance(*rows), dtype=float).reshape(batch, steps, -1)


def _finite_or(states: Array, start: Array) -> Array:
    """Replace the states that have diverged by `start`, since a model may refuse NaN."""
    is_finite = np.isfinite(states)
    return states if is_finite.all() else np.where(is_finite.all(-1, keepdims=True), states, start)
