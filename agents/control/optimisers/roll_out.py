"""The Numba-compiled roll-out: a batch of input plans, simulated under feedback and hard limits.

This is the one place where the nonlinear optimisers apply feedback, saturate the inputs and round
discrete ones. The input at step k of a plan is

    u_k = saturated(inputs_k + gains_k (s_k - nominal_k)),    s_k = [x_k, u_(k-1)],

where x is the model's state. A model with a compiled step runs within the compiled loop. Any other
is called from Python once per step, for the whole batch, between two calls of `next_arguments`.

Throughout, there are n states, m inputs and p outputs. `law` stands for the fields of `InputLaw`.
"""

import functools
import inspect
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined, jitable
from ddpc_gym.numerics import ROUND_OFF


class InputLaw(NamedTuple):
    """The rule that gives the inputs of a batch of plans.

    Attributes:
        inputs: The feedforward inputs, in shape (batch, steps, m).
        open_loop: The number of plans at the start of the batch that run without the feedback.
        gains: The feedback gains, in shape (steps, m, n + m), or an empty array for none.
        nominal: The states s around which the feedback acts, one row per step.
        box: The inputs' lower, upper and rate limits, in shape (3, steps, m).
        values: Each input's allowed values, padded with NaN. A continuous input has NaN alone.
        disturbances: The forecast of the measured disturbances, one row per step.
        offset: A constant that is added to each next state, or an empty array for none.
    """

    inputs: Array
    open_loop: int
    gains: Array
    nominal: Array
    box: Array
    values: Array
    disturbances: Array
    offset: Array


@compiled
def _nearest_value(values: Array, u: float, low: float, high: float) -> float:
    """Return the value nearest to u, preferring those within [low, high]; u if there are none."""
    nearest, least_excess, least_distance = u, math.inf, math.inf
    for value in values:
        excess = max(max(low - value, value - high) - ROUND_OFF * abs(value), 0.0)
        is_nearer = excess == least_excess and abs(value - u) < least_distance
        if not math.isnan(value) and (excess < least_excess or is_nearer):
            nearest, least_excess, least_distance = value, excess, abs(value - u)
    return nearest


@inlined
def _write_arguments(states: Array, plan: int, k: int, x: Array, w: Array, law: Any) -> None:
    """Fill x and w = [u, d] with the model's arguments at step k, and store u in the next state."""
    inputs, open_loop, gains, nominal, box, values, disturbances, _ = law
    n, m = len(x), inputs.shape[2]
    for i in range(n):
        x[i] = states[plan, k, i]
    for i in range(m):
        u, last = inputs[plan, k, i], states[plan, k, n + i]
        for s in range(n + m if len(gains) and plan >= open_loop else 0):
            u += gains[k, i, s] * (states[plan, k, s] - nominal[k, s])
        low, high, rate = box[0, k, i], box[1, k, i], box[2, k, i]
        low, high = min(max(last - rate, low), high), max(min(last + rate, high), low)
        u = min(max(u if math.isfinite(u) else last, low), high)
        if values.shape[1]:
            u = _nearest_value(values[i], u, low, high)
        w[i] = states[plan, k + 1, n + i] = u
    for i in range(disturbances.shape[1]):
        w[m + i] = disturbances[k, i]


@inlined
def _store_result(states: Array, plan: int, k: int, x: Array, offset: Array) -> None:
    for i in range(len(x)):
        states[plan, k, i] = x[i] + offset[i] if len(offset) else x[i]


@compiled
def next_arguments(k: int, x: Array, states: Array, *law: Any) -> tuple[Array, Array]:
    """Store the model's result x as the batch's states k, and return its next arguments x and w.

    A plan that has diverged keeps its states, and so its infinite cost. The model gets the first
    state in their place, since it may refuse NaN.
    """
    (batch, steps, m), n = law[0].shape, x.shape[1]
    following, w = np.empty((batch, n)), np.empty((batch, m + law[6].shape[1]))
    for plan in range(batch):
        if k:
            _store_result(states, plan, k, x[plan], law[7])
        if k < steps:
            _write_arguments(states, plan, k, following[plan], w[plan], law)
            if not math.isfinite(following[plan].sum()):
                following[plan] = states[plan, 0, :n]
    return following, w


@functools.cache
def compiled_roll_out(step: Callable[..., None]) -> Callable[..., tuple[Array, Array]]:
    """Compile the roll-out around the function from `Model.compiled_step`.

    The result takes the first state s, p, the model's parameters and the law. It returns the states
    in shape (batch, steps + 1, n + m) and the variances in shape (batch, steps, p).
    """
    # Numba's disk cache knows a closure by its variables, and would miss an edit of the step. So
    # one of them is a checksum of our own step's file. A user's step may read anything.
    is_ours = step.__module__.startswith("agents.")
    checksum = zlib.crc32(Path(inspect.getfile(step)).read_bytes()) if is_ours else 0
    step = jitable(step)

    def roll_out(start: Array, p: int, parameters: Any, *law: Any) -> tuple[Array, Array]:
        (batch, steps, m), n = law[0].shape, len(start) - law[0].shape[2] + 0 * checksum
        states, variances = np.empty((batch, steps + 1, n + m)), np.zeros((batch, steps, p))
        x, following, w = np.empty(n), np.empty(n), np.empty(m + law[6].shape[1])
        for plan in range(batch):
            for i in range(n + m):
                states[plan, 0, i] = start[i]
            for k in range(steps):
                _write_arguments(states, plan, k, x, w, law)
                step(x, w, following, variances[plan, k], parameters)
                _store_result(states, plan, k + 1, following, law[7])
        return states, variances

    return compiled(roll_out, cache=is_ours)


@compiled
def signals_of(states: Array, p: int, m: int) -> Array:
    """Return [y, u] of a batch of plans, in shape (batch, steps + 1, p + m).

    y is the state's first entries, as far as it has any. u is NaN where the state has diverged.
    """
    batch, rows, size = states.shape
    signals = np.zeros((batch, rows, p + m))
    for plan in range(batch):
        for k in range(rows):
            total = 0.0
            for i in range(size):
                total += states[plan, k, i]
            for i in range(min(p, size - m)):
                signals[plan, k, i] = states[plan, k, i]
            for i in range(m):
                u = states[plan, k, size - m + i]
                signals[plan, k, p + i] = u if math.isfinite(total) else math.nan
    return signals
