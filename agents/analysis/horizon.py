"""The automatic choice of whether a predictive controller needs a terminal cost.

A predictive agent calls this when it is fitted, unless the user has set `terminal`. The terminal
cost stands for an infinite horizon, but makes the QP more expensive. The choice is a heuristic. It
closes the loop on the controller's own model, and adds the terminal cost in any of three cases:

1. Without limits, set-point steps cost over 10% more than they do with the terminal cost.
2. The loop is unstable while its output limits are active.
3. The horizon is short against the rate limit, and steps that saturate the inputs cost over 10%
   more than they do with the terminal cost.
"""

from agents.analysis.nominal_loop import (
    constrained_step_cost,
    is_nominally_stable,
    large_step_observations,
    step_cost,
    with_output_limits_active,
)
from agents.control.mpc import MPC
from agents.control.terminal import crossing_steps
from agents.significance import NOTABLE

# The test's set-point steps would move an unlimited input by these multiples of its range. An
# integrating plant needs the larger: it oscillates only after its input has saturated for long.
_STEP_SIZES = (1.0, 10.0)


def with_terminal_if_needed(plain: MPC) -> MPC:
    """Return `plain` with a terminal cost if its horizon is too short, and otherwise unchanged."""

    def with_terminal(tail: int | None = None) -> MPC:
        return plain.changed(plain.task, plain.predictor, terminal=True, tail=tail)

    if plain.terminal:
        return plain
    # The tail, the constrained steps between horizon and terminal cost, matters only at a limit.
    if step_cost(plain) > (1 + NOTABLE) * step_cost(with_terminal(tail=0)):
        return with_terminal()
    if plain.task.banded.any() and not is_nominally_stable(
        with_output_limits_active(plain, plain.task)
    ):
        return with_terminal()
    # A horizon in which an input can cross its range and return already sees the rate limit's
    # effect.
    if plain.task.future >= 2 * crossing_steps(plain.step_task, plain.scaling):
        return plain
    long_horizon = with_terminal()
    tests = (large_step_observations(long_horizon, size) for size in _STEP_SIZES)
    oscillates = any(
        constrained_step_cost(plain, starts)
        > (1 + NOTABLE) * constrained_step_cost(long_horizon, starts)
        for starts in tests
    )
    return long_horizon if oscillates else plain
