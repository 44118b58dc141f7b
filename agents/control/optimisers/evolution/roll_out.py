"""The simulation of a batch of plans through a `WorldModel`, and their expected returns.

A plan's command at step k is a_k = offset_k + feedback_k policy(y_k), with feedback_k 0 or 1. So a
plan is open loop in some stretches, and follows a feedback policy in the others. A continuous input
is a_k clipped to [-1, 1], and stretched to its limits. Of discrete choices, the largest wins.

With t_k the probability that step k ends the episode, and H the number of steps, the return is

    sum_k  (1 - 1 / H)^k  (1 - t_0) ... (1 - t_(k-1))  gain_k

The gain of a step is

    gain_k = reward_k + t_k terminal_reward_k + reward_scale (c novelty_k - mismatch_k)

where novelty = 1 - density^(1/8) is 0 where most data lies and tends to 1 far from it, and mismatch
is the probability that the dynamics are wrong. The weight c is slightly negative when seeking
reward, and large when exploring. Without a goal in view, exploring counts the novelty alone.

All arrays have one column per plan.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.control.optimisers.evolution.policy import HIDDEN, fill_commands
from agents.models.circles import Circles
from agents.models.expansion import Expansion, Stack, evaluate, increments_of, stacked, workspace
from agents.models.world_model import WorldModel
from ddpc_gym.checks import Array
from ddpc_gym.compiling import compiled, inlined

# The rewards of rows of y, u and y'.
Reward = Callable[[Array, Array, Array], Array]
# A step far from all data costs this fraction of `reward_scale`. Where the reward is only for
# staying alive, that is what keeps the plant from drifting off to limits that it has never met.
_CAUTION = 0.05
# While exploring with a goal in view, such a step earns this multiple of it instead. Novelty alone
# would spin a motor up to speeds that no task needs, and the model would be spent on those.
_OPTIMISM = 4.0
# A simulated output stays within this many widths of the data's range, so that it stays finite.
_REACH = 2.0
# Beyond the rewards in the data, a predicted one goes on at this slope, and levels off.
_EXTRAPOLATION = 0.1
# The simulation ends once no plan has this probability of still running.
_NEGLIGIBLE = 1e-3


class Plans(NamedTuple):
    """A batch of plans.

    Attributes:
        parameters: Those of each plan's `FeedbackPolicy`, in shape (parameters, plans).
        offsets: In shape (steps, inputs, plans).
        feedback: In shape (steps, plans).
    """

    parameters: Array
    offsets: Array
    feedback: Array


class RollOuts(NamedTuple):
    """Simulated plans.

    Attributes:
        returns: In shape (plans,).
        signals: [y_k, u_k] in shape (steps + 1, outputs + inputs, plans). The last row repeats the
            last input. After the episode's end, they are held.
    """

    returns: Array
    signals: Array


class _Plant(NamedTuple):
    """The dynamics as compiled code takes them. `limits` are those of [y, u], in two rows."""

    increments: Stack
    circles: Circles
    limits: Array
    mean: Array
    scale: Array
    is_discrete: bool


class _Gain(NamedTuple):
    """The gain of a step as compiled code takes it, with the weight of each of its terms."""

    reward: Stack
    of_next_state: Stack
    reward_follows: bool
    lowest: float
    highest: float
    scale: float
    reward_weight: float
    novelty_weight: float
    mismatch_weight: float


class Simulator:
    """Simulates plans through a model, either to seek reward or to explore.

    Args:
        model: The learnt model.
        input_limits: The lower and upper limit of each input, in shape (2, inputs).
        is_discrete: Whether the inputs are the indicators of one choice.
        explores: Whether novelty is sought, and not avoided.
        known_reward: What replaces the learnt reward, terminal steps included.
    """

    def __init__(
        self,
        model: WorldModel,
        input_limits: Array,
        is_discrete: bool,
        explores: bool,
        known_reward: Reward | None = None,
    ) -> None:
        self.model, self.input_limits, self.is_discrete = model, input_limits, is_discrete
        self.outputs, self.inputs = len(model.mean), input_limits.shape[1]
        is_blind = explores and not model.has_goal
        self._known_reward = None if is_blind else known_reward
        dynamics, (low, high) = model.dynamics, model.span
        # A goal that has been constant so far may be anywhere in the next episode.
        reach = np.where(high > low, _REACH * (high - low), np.inf)
        reach[dynamics.circles.ravel()] = np.inf
        limits = np.clip([low - reach, high + reach], *dynamics.output_levels)
        increments = increments_of(dynamics, np.append(model.mean, input_limits.mean(axis=0)))
        self._plant = _Plant(
            stacked(increments),
            dynamics.circles,
            np.hstack([limits, input_limits]),
            model.mean,
            model.scale,
            is_discrete,
        )
        scale, learns_reward = model.reward_scale, not (is_blind or known_reward)
        no_reward = Expansion.constant(0.0, self.outputs + self.inputs)
        reward = model.reward if learns_reward else no_reward
        novelty_weight = (_OPTIMISM if explores else -_CAUTION) * scale
        weights = float(learns_reward), novelty_weight, 0.0 if is_blind else -scale
        functions = stacked([reward]), stacked(model.of_next_state)
        lowest, highest = model.reward_range.tolist()
        self._gain = _Gain(*functions, model.reward_follows, lowest, highest, scale, *weights)

    def run(self, start: Array, plans: Plans, noise: Array | None = None) -> RollOuts:
        """Simulate plans from one observation. Row k of `noise` is added to all plans' step k."""
        steps, count = plans.feedback.shape
        noise = np.zeros((steps, self.outputs)) if noise is None else noise
        signals = np.empty((steps + 1, self.outputs + self.inputs, count))
        returns, weights = _roll_out(self._plant, self._gain, start, plans, noise, signals)
        if self._known_reward:
            rows = signals.transpose(0, 2, 1).reshape(-1, signals.shape[1])
            (y, u), following = (
                np.hsplit(rows[:-count], [self.outputs]),
                rows[count:, : self.outputs],
            )
            rewards = self._known_reward(y, u, following).reshape(steps, count)
            returns += (weights * np.where(weights > 0, rewards, 0.0)).sum(axis=0)
        return RollOuts(np.where(np.isfinite(returns), returns, -np.inf), signals)


@compiled
def _roll_out(
    plant: _Plant, gain: _Gain, start: Array, plans: Plans, noise: Array, signals: Array
) -> tuple[Array, Array]:
    """Fill in `signals`, and return the returns and the weight of each step's gain in them."""
    (steps, m, count), p = plans.offsets.shape, len(start)
    returns, weights, weight = np.zeros(count), np.zeros((steps, count)), np.ones(count)
    units, change = np.empty((p + HIDDEN + m, count)), np.empty((p, count))
    reward, values = np.empty((1, count)), np.empty((4, count))
    spaces = workspace(plant.increments, count), workspace(gain.reward, count)
    next_space = workspace(gain.of_next_state, count)
    for i in range(p):
        for b in range(count):
            signals[0, i, b] = start[i]
    for k in range(steps):
        now, following = signals[k], signals[k + 1]
        _write_inputs(plant, plans, k, units, now)
        evaluate(plant.increments, now, spaces[0], change)
        _advance(plant, now, change, noise[k], following)
        evaluate(gain.reward, following if gain.reward_follows else now, spaces[1], reward)
        evaluate(gain.of_next_state, following, next_space, values)
        running = 0
        for b in range(count):
            ends = _logistic(values[0, b])
            earned = _within_reason(reward[0, b], gain.lowest, gain.highest, gain.scale)
            novelty = 1 - math.sqrt(math.sqrt(math.sqrt(values[3, b])))
            weights[k, b] = weight[b]
            returns[b] += weight[b] * (
                gain.reward_weight * (earned + ends * values[1, b])
                + gain.novelty_weight * novelty
                + gain.mismatch_weight * _logistic(values[2, b])
            )
            weight[b] *= (1 - ends) * (1 - 1 / steps)
            running += weight[b] > _NEGLIGIBLE
        if not running:
            for later in range(k + 2, steps + 1):
                for i in range(p + m):
                    for b in range(count):
                        signals[later, i, b] = following[i, b]
            break
    return returns, weights


@compiled
def _write_inputs(plant: _Plant, plans: Plans, k: int, units: Array, now: Array) -> None:
    """Write the inputs of step k into the last rows of `now`, whose first rows hold y."""
    p, (_, m, count) = len(plant.mean), plans.offsets.shape
    for i in range(p):
        mean, factor = plant.mean[i], 1 / plant.scale[i]
        for b in range(count):
            units[i, b] = (now[i, b] - mean) * factor
    fill_commands(plans.parameters, units, p)
    commands = units[p + HIDDEN :]
    for i in range(m):
        low, high = plant.limits[0, p + i], plant.limits[1, p + i]
        for b in range(count):
            commands[i, b] = plans.offsets[k, i, b] + plans.feedback[k, b] * commands[i, b]
            now[p + i, b] = min(max(low + (commands[i, b] + 1) / 2 * (high - low), low), high)
    for b in range(count if plant.is_discrete else 0):
        chosen = 0
        for i in range(m):
            now[p + i, b] = 0.0
            chosen = i if commands[i, b] > commands[chosen, b] else chosen
        now[p + chosen, b] = 1.0


@compiled
def _advance(plant: _Plant, now: Array, change: Array, noise: Array, following: Array) -> None:
    """Write [y', u] into `following`, as `KernelModel.step` would give y'."""
    p, count = change.shape
    for i in range(p):
        for b in range(count):
            change[i, b] += noise[i]
    for pair in range(len(plant.circles)):
        c, s = plant.circles[pair, 0], plant.circles[pair, 1]
        for b in range(count):
            cos, sin = _rotation(change[s, b])
            change[c, b] = now[c, b] * (cos - 1) - now[s, b] * sin
            change[s, b] = now[s, b] * (cos - 1) + now[c, b] * sin
    for i in range(len(now)):
        low, high = plant.limits[0, i], plant.limits[1, i]
        for b in range(count):
            following[i, b] = min(max(now[i, b] + (change[i, b] if i < p else 0.0), low), high)


@inlined
def _rotation(angle: float) -> tuple[float, float]:
    """Return the cosine and sine by the (4, 4) Padé approximant of exp(i angle), which vectorises.

    Its magnitude is exactly 1. Its angle is right to 4e-8 at 1 radian, and to 1e-3 at pi.
    """
    square = angle * angle
    real, imaginary = 1 - square * (3 / 28 - square / 1680), angle * (1 / 2 - square / 84)
    size = real * real + imaginary * imaginary
    return (real * real - imaginary * imaginary) / size, 2 * real * imaginary / size


@inlined
def _logistic(log_odds: float) -> float:
    """Return about 1 / (1 + exp(-x)), with (1 + |x| / 16)^16 for exp |x|.

    That vectorises, and its heavier tail leaves a slope to steer by far from the threshold.
    """
    odds = ((((1 + min(abs(log_odds), 1e6) / 16) ** 2) ** 2) ** 2) ** 2
    return (odds if log_odds > 0 else 1.0) / (1 + odds)


@inlined
def _within_reason(reward: float, lowest: float, highest: float, scale: float) -> float:
    """Flatten a predicted reward beyond those in the data, where it is an extrapolation."""
    clipped = min(max(reward, lowest), highest)
    return clipped + _EXTRAPOLATION * (reward - clipped) / (1 + abs(reward - clipped) / scale)
