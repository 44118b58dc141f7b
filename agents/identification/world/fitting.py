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
from agents.identification.world.reward import fit_reward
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
    """Fit a model, or return None if there are too few transitions.

    Args:
        everything: The transitions, if possible in the order of time.
        previous: The model of the transitions' first part, whose length scales are tried too.
    """
    data = everything.candidates()
    dynamics = fit_dynamics(data, previous.dynamics if previous else None)
    if dynamics is None:
        return None
    has_room = dynamics.relative_error < _ACCURATE or len(everything.rewards) < FIT_ROWS
    # Where nearly every step is terminal, as in a bandit problem, those are the ordinary ones.
    is_bandit = (~data.terminated).sum() <= data.observations.shape[1] + data.inputs.shape[1]
    ordinary, ends = data.at(~data.terminated | is_bandit), data.at(data.terminated)
    reward, y = fit_reward(ordinary, dynamics.model), data.next_observations
    cover = data.at(np.union1d(farthest_points(y), np.flatnonzero(data.terminated)))
    visited = cover.next_observations

    time_limit = _time_limit(everything)
    horizon = np.clip(_TIME_SCALES * steps_to_cross(dynamics.data), *_HORIZONS)
    ends_well = everything.terminated & (everything.rewards > reward.usual * horizon)
    if ends_well.any():
        horizon = np.clip(everything.ages()[ends_well].min(), horizon, _HORIZONS[1])
    has_goal = bool(reward.has_peak or ends_well.any() or (reward.usual > 0 and len(ends.rewards)))

    # Where only the end pays, its reward is spread over the horizon.
    scale = reward_scale(ordinary.rewards, reward.depends_on_state)
    scale = scale or float(np.abs(data.rewards).max() / horizon) or 1.0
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
        reward_scale=scale,
        reward_follows=reward.follows,
        has_goal=has_goal,
        can_explore=has_room and not everything.runaways().any(),
        horizon=min(int(horizon), time_limit),
        episode_steps=time_limit,
    )


def with_new_visits(model: WorldModel, everything: Transitions) -> WorldModel:
    """Return a model that has no goal yet with its density brought up to date, which is quick."""
    y = everything.candidates().next_observations
    return replace(model, density=regions.fit_density(y, regions.LOCAL))


def _time_limit(data: Transitions) -> int:
    """Return the age at which episodes are truncated, or `MAX_HORIZON` if that is unknown."""
    ages = data.ages()
    if np.median(ages) == 1 and data.truncated.any():  # the rows are not in the order of time
        return min(len(ages) // int(data.truncated.sum()), MAX_HORIZON)
    # A truncation before the longest episode's end is just the end of a recording.
    is_reached = data.truncated[ages == ages.max()].any()
    return min(int(ages.max()), MAX_HORIZON) if is_reached else MAX_HORIZON


def reward_scale(rewards: Array, depends_on_state: bool = True) -> float:
    """Return what a good step earns beyond a poor one: the best reward minus the lower quartile.

    If all states earn alike, the poor step is the one after the episode's end, which earns 0.
    """
    spread = depends_on_state * (rewards.max() - np.quantile(rewards, 0.25))
    return float(spread or np.abs(rewards).mean())
