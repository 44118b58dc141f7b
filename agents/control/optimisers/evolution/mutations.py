"""Random changes to a plan, from which the optimiser keeps the best.

Some changes refine the plan, and some start over, to escape a local optimum. Times and sizes are
drawn log-uniformly, so that the same changes serve plants of any time scale and sensitivity, and
early steps get most of them. The compiled helpers each change column b of a batch of `Plans`.
"""

import numpy as np
from numpy.random import Generator

from agents.control.optimisers.evolution.roll_out import Plans
from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled

# The cumulative shares of: a random policy, a random schedule, a hand-over to the base policy and a
# change to the plan's own policy. The rest change stretches of the plan.
_KINDS = 0.08, 0.16, 0.24, 0.45
# The cumulative shares, among changes to a stretch, of: leaving it to the feedback, moving it in
# time, and holding an input at one level. The rest shift continuous inputs by a small amount.
_STRETCH_KINDS = 0.15, 0.3, 0.5
# Random shifts are between this fraction of the full size and all of it.
_FINEST = 0.01


@compiled
def mutate(plans: Plans, commands: Array, base: Array, is_discrete: bool, rng: Generator) -> None:
    """Change a batch of copies of one plan in place. The first stays, and the second is `base`.

    Args:
        plans: The copies.
        commands: What the plan commanded when it was last simulated, in shape (steps, inputs).
        base: The parameters of the policy from the policy search.
        is_discrete: Whether the inputs are the indicators of one choice.
        rng: The source of all draws.
    """
    steps, count = plans.feedback.shape
    size = np.sqrt(np.mean(base**2)) + 0.1
    _hand_over(plans, 1, commands, 0, base)
    for b in range(2, count):
        kind = rng.random()
        if kind < _KINDS[0]:  # high gains make bang-bang laws, which pump energy into an oscillator
            _hand_over(plans, b, commands, 0, base)
            gain = 5 ** rng.random()
            for i in range(len(base)):
                plans.parameters[i, b] = gain * rng.standard_normal() * (rng.random() < 0.5)
        elif kind < _KINDS[1]:
            _hand_over(plans, b, commands, 0, base)
            _switch_at_random(plans, b, is_discrete, rng)
        elif kind < _KINDS[2]:
            _hand_over(plans, b, commands, int(steps * rng.random()), base)
        elif kind < _KINDS[3]:
            if rng.random() < 0.3:
                _release(plans, b, 0, steps)
            deviation = size * _FINEST ** rng.random()
            for i in range(len(base)):
                plans.parameters[i, b] += deviation * rng.standard_normal()
        else:
            for _ in range(1 + (rng.random() < 0.4)):
                _change_stretch(plans, b, commands, is_discrete, rng)


@compiled
def _change_stretch(
    plans: Plans, b: int, commands: Array, is_discrete: bool, rng: Generator
) -> None:
    steps, m = commands.shape
    first = int((steps + 1) ** rng.random()) - 1
    end, kind = min(first + int(max(steps / 2, 1) ** rng.random()), steps), rng.random()
    if kind < _STRETCH_KINDS[0]:
        _release(plans, b, first, end if rng.random() < 0.5 else steps)
    elif kind < _STRETCH_KINDS[1]:
        _delay(
            plans, b, first, (1 + int(3 * rng.random() ** 2)) * (1 if rng.random() < 0.5 else -1)
        )
    elif is_discrete or kind < _STRETCH_KINDS[2]:
        # A third of the levels lie at a limit, as time-optimal inputs do.
        held, level = int(m * rng.random()), min(max(3 * rng.random() - 1.5, -1.0), 1.0)
        for k in range(first, end):
            for i in range(m):
                if is_discrete:
                    plans.offsets[k, i, b] = i == held
                elif i == held or plans.feedback[k, b]:
                    plans.offsets[k, i, b] = level if i == held else commands[k, i]
            plans.feedback[k, b] = 0.0
    else:  # half of the shifts are then undone, which moves a position and leaves its speed
        deviation, last = _FINEST ** rng.random(), end + (end - first) * (rng.random() < 0.5)
        for i in range(m):
            shift = deviation * rng.standard_normal()
            for k in range(first, min(last, steps)):
                value = plans.offsets[k, i, b] + (shift if k < end else -shift)
                plans.offsets[k, i, b] = value if plans.feedback[k, b] else min(max(value, -1), 1)


@compiled
def _release(plans: Plans, b: int, first: int, end: int) -> None:
    """Leave some steps to the feedback policy alone."""
    for k in range(first, end):
        plans.feedback[k, b] = 1.0
        for i in range(plans.offsets.shape[1]):
            plans.offsets[k, i, b] = 0.0


@compiled
def _hand_over(plans: Plans, b: int, commands: Array, step: int, base: Array) -> None:
    """Repeat the `commands` in open loop before `step`, and follow the base policy from then on."""
    for k in range(step):
        plans.feedback[k, b] = 0.0
        for i in range(commands.shape[1]):
            plans.offsets[k, i, b] = commands[k, i]
    _release(plans, b, step, len(commands))
    for i in range(len(base)):
        plans.parameters[i, b] = base[i]


@compiled
def _delay(plans: Plans, b: int, first: int, delay: int) -> None:
    """Move the plan from step `first` on to a later time, or to an earlier one if `delay` < 0."""
    steps = len(plans.feedback)
    for n in range(steps - first):
        k = steps - 1 - n if delay > 0 else first + n
        source = min(max(k - delay, first), steps - 1)
        plans.feedback[k, b] = plans.feedback[source, b]
        for i in range(plans.offsets.shape[1]):
            plans.offsets[k, i, b] = plans.offsets[source, i, b]


@compiled
def _switch_at_random(plans: Plans, b: int, is_discrete: bool, rng: Generator) -> None:
    """Start the plan with held inputs: random choices, or one input between its two limits."""
    steps, m, _ = plans.offsets.shape
    end, longest = int(steps * rng.random()), steps ** (0.3 + 0.6 * rng.random())
    k, sign, pumped = 0, 1.0 if rng.random() < 0.5 else -1.0, int(m * rng.random())
    while k < end:
        stop, chosen = min(k + 1 + int(longest * rng.random()), steps), int(m * rng.random())
        for i in range(m):
            level = sign if i == pumped else 2 * rng.random() - 1
            for step in range(k, stop):
                plans.offsets[step, i, b] = (i == chosen) if is_discrete else level
                plans.feedback[step, b] = 0.0
        k, sign = stop, -sign
