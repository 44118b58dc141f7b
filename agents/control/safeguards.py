"""Choices that the controller makes for itself, from how its loop would behave."""

import warnings
from dataclasses import replace

from agents.control.controller import Controller
from agents.control.foresight import large_steps, limited_cost, step_cost, unstable_share
from agents.control.terminal import crossing_steps

# A horizon that costs this much more than an endless one is too short: in general, and after
# steps that are far too large for the rate limit.
_SHORT_SIGHTED, _SWINGING = 1.1, 1.5
# The penalty grows by this factor, at most so many times, while the risk is above the bound.
_MORE_CAUTION, _RAISES, _RISK = 10.0, 2, 0.05


def with_terminal_if_needed(plain: Controller) -> Controller:
    """The controller with the terminal cost, if its horizon is too short for its own model."""
    endless = plain.changed(plain.task, plain.predictor, terminal=True)
    if step_cost(plain) > _SHORT_SIGHTED * step_cost(endless):
        return endless
    # A plan in which an input can cross its range and come back sees what the rate limit does.
    if plain.task.future >= 2 * crossing_steps(plain.step_task, plain.coordinates):
        return plain
    starts = large_steps(endless)
    with warnings.catch_warnings(action="ignore"):  # of solvers that fail on a runaway
        swings = limited_cost(plain, starts) > _SWINGING * limited_cost(endless, starts)
    return endless if swings else plain


def with_enough_caution(controller: Controller) -> Controller:
    """The controller with a higher penalty, if that steadies loops that the data allows."""
    draws, penalty = controller.predictor.draws, controller.predictor.penalty
    if draws is None or penalty is None:
        return controller
    best, risk = controller.predictor, unstable_share(controller, draws)
    for raises in range(1, _RAISES + 1):
        if risk <= _RISK:
            break
        factor = _MORE_CAUTION**raises
        chosen = best.chosen | {"extra_caution": factor}
        controller.use(replace(best, penalty=penalty * factor**0.5, chosen=chosen))
        if (lower := unstable_share(controller, draws)) < risk:
            best, risk = controller.predictor, lower
    controller.use(replace(best, draws=None))
    return controller
