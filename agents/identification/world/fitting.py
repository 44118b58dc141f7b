"""The fit of a whole `WorldModel`, with the two judgements that replace a user's settings.

There is a goal to seek once any of these holds:

- some states earn more than the usual reward;
- an episode has ended with more than the usual reward would bring over a whole horizon;
- the usual reward is positive and an episode has ended, so that staying alive pays.

The horizon covers the plant's own time scale several times, and the quickest way to such an end.
"""

from dataclasses import replace

import numpy as np

from agents.identification.dataset import scale_of
from agents.identification.world import regions
from agents.identification.world.dynamics import fit_dynamics, steps_to_cross
from agents.identification.world.reward import RewardFit, fit_reward
from agents.identification.world.transitions import FIT_ROWS, Transitions, farthest_points
from agents.models.world_model import WorldModel
from agents.protocol import MAX_HORIZON
from ddpc_gym.checks import Array

# A chosen horizon lies between these numbers of steps, unless episodes are shorter. The time of a
# control step is in proportion to it.
_HORIZONS = 128, 512
# It spans this many time scales. One is about a radian of an oscillation, so this is over a period.
_TIME_SCALES = 8
# A model is accurate if its errors are below this fraction of each output's change per step.
_ACCURATE = 0.02


def fit_world_model(everything: Transitions, previous: WorldModel | None) -> WorldModel | None:
    """Fit a model, or return None if there are too few distinct transitions.

    Args:
        everything: The transitions, if possible in the order of time.
        previous: The model of the transitions' first part, whose length scales are tried too.
    """
    data = everything.candidates(is_focused := previous is not None and not previous.can_explore)
    dynamics = fit_dynamics(data, previous.dynamics if previous else None)
    if dynamics is None:
        return None
    has_room = dynamics.relative_error < _ACCURATE or len(everything.rewards) < FIT_ROWS
    can_explore = has_room and not (is_focused or everything.runaways().any())
    if not (can_explore or is_focused) and everything.is_excursion.any() and previous:
        return fit_world_model(everything, replace(previous, can_explore=False))
    # Where nearly every step is terminal, as in a bandit problem, those are the ordinary ones.
    is_bandit = (~data.terminated).sum() <= data.observations.shape[1] + data.inputs.shape[1]
    ordinary, ends = data.at(~data.terminated | is_bandit), data.at(data.terminated)
    reward, y = fit_reward(ordinary), data.next_observations
    cover = data.at(np.union1d(farthest_points(y), np.flatnonzero(data.terminated)))
    visited = cover.next_observations

    time_limit = min(len(everything.rewards) // max(everything.truncated.sum(), 1), MAX_HORIZON)
    time_limit = int(time_limit) if everything.truncated.any() else MAX_HORIZON
    horizon = np.clip(_TIME_SCALES * steps_to_cross(dynamics.data), *_HORIZONS)
    ends_well = everything.terminated & (everything.rewards > reward.usual * horizon)
    if ends_well.any():
        first, last = everything.first_steps(), np.flatnonzero(ends_well)
        quickest = (last + 1 - first[first.searchsorted(last, "right") - 1]).min()
        horizon = np.clip(quickest, horizon, _HORIZONS[1])
    has_goal = bool(reward.has_peak or ends_well.any() or (reward.usual > 0 and len(ends.rewards)))

    excess = ends.rewards - reward.of(ends)
    return WorldModel(
        dynamics=dynamics.model,
        reward=reward.function,
        termination=regions.fit_log_odds(visited, cover.terminated),
        terminal_reward=regions.fit_terminal_reward(visited, ends.next_observations, excess),
        mismatch=regions.fit_log_odds(dynamics.data.next_observations, dynamics.is_mismatch),
        density=regions.fit_density(y, regions.BROAD if has_goal else regions.LOCAL),
        mean=visited.mean(axis=0),
        scale=scale_of(visited),
        span=np.quantile(np.vstack([data.observations, y]), [0, 1], axis=0),
        noise=dynamics.noise,
        reward_range=np.quantile(ordinary.rewards, [0, 1]),
        reward_scale=_reward_scale(reward, ordinary.rewards, data.rewards, horizon),
        reward_follows=reward.follows,
        has_goal=has_goal,
        can_explore=can_explore,
        horizon=min(int(horizon), time_limit),
        episode_steps=time_limit,
    )


def with_new_visits(model: WorldModel, everything: Transitions) -> WorldModel:
    """Return a model that has no goal yet with its density brought up to date, which is quick."""
    y = everything.candidates().next_observations
    return replace(model, density=regions.fit_density(y, regions.LOCAL))


def _reward_scale(reward: RewardFit, ordinary: Array, all_rewards: Array, horizon: float) -> float:
    """Return what a good step earns beyond a poor one.

    If all states earn alike, the poor step is the one after the episode's end, which earns 0. If
    they earn nothing, it is a terminal reward spread over the horizon.
    """
    spread = ordinary.max() - np.quantile(ordinary, 0.25)
    per_step = spread if reward.depends_on_state else np.abs(ordinary).mean()
    return float(per_step or np.abs(all_rewards).max() / horizon or 1.0)
