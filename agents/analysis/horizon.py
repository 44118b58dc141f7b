"""Choices that the controller makes for itself, from how its loop would behave."""

from agents.analysis.nominal_loop import (
    at_its_limits,
    constrained_step_cost,
    is_nominally_stable,
    large_steps,
    step_cost,
)
from agents.control.controller import Controller
from agents.control.terminal import crossing_steps

# A horizon that costs this much more than an endless one is too short.
_MAX_COST_RATIO = 1.1
# In input ranges. An integrating plant swings up only after a step that saturates it for long.
_STEP_SIZES = (1.0, 10.0)


def with_terminal_if_needed(plain: Controller) -> Controller:
    """The controller with the terminal cost, if its horizon is too short for its own model."""

    def with_terminal(tail: int | None = None) -> Controller:
        return plain.changed(plain.task, plain.predictor, terminal=True, tail=tail)

    if plain.terminal:
        return plain
    # The tail is the dear part, and it matters only where a limit does.
    if step_cost(plain) > _MAX_COST_RATIO * step_cost(with_terminal(tail=0)):
        return with_terminal()
    if plain.task.banded.any() and not is_nominally_stable(at_its_limits(plain, plain.task)):
        return with_terminal()
    # A plan in which an input can cross its range and come back sees what the rate limit does.
    if plain.task.future >= 2 * crossing_steps(plain.step_task, plain.scaling):
        return plain
    long_horizon = with_terminal()
    tests = (large_steps(long_horizon, size) for size in _STEP_SIZES)
    oscillates = any(
        constrained_step_cost(plain, starts)
        > _MAX_COST_RATIO * constrained_step_cost(long_horizon, starts)
        for starts in tests
    )
    return long_horizon if oscillates else plain
