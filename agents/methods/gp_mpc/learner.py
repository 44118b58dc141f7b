"""The learning state of `GPMPC`: its transitions, its model and policies, and when they change.

The first inputs are random. From then on the model and the base policy are fitted anew whenever the
data has grown by a quarter, so the number of fits grows only with the logarithm of the steps.

The learner explores, by seeking novelty, for as long as its model shows no goal. After that it
adds a bonus for novelty in the first part of each interval between fits, since a controller that
only seeks reward may never see the states that would show it a better way. That ends once the model
can no longer fit its data accurately, or the plant has run away.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from agents.control.optimisers.evolution.policy import FeedbackPolicy, parameter_count
from agents.control.optimisers.evolution.policy_search import search_policy
from agents.control.optimisers.evolution.roll_out import Reward, Simulator
from agents.identification.world.fitting import fit_world_model, reward_scale, with_new_visits
from agents.identification.world.transitions import Transitions, farthest_points
from agents.linalg import one_thread
from agents.methods.gp_mpc.coding import Coding
from agents.methods.gp_mpc.controller import Controller
from agents.models.world_model import WorldModel
from ddpc_gym import InputError, checks
from ddpc_gym.checks import Array

# The next fit comes when the data has grown by this factor, and by at least this many transitions.
_GROWTH, _MIN_INTERVAL = 1.25, 10
# The first fit has this many transitions per coefficient of a linear model.
_FIRST_ROWS = 4
# Without a goal, the density of visits is updated at this interval, or a plan would stay at the
# first new place that it reaches. The interval grows by one step per this many transitions.
_VISIT_INTERVAL, _VISIT_SLOWING = 16, 500
# Once there is a goal, exploring takes half of an interval, and at most this many horizons.
_EXPLORING_HORIZONS = 2
# The policy search's effort during learning, at the end of it, and when there is no earlier policy.
_EFFORTS = 1, 3, 8
# Policies are also simulated from this fraction of the observations: those with the best rewards.
_BEST = 0.05


class Learner:
    """Chooses the inputs while an agent learns, and builds the controllers that it acts with.

    Args:
        coding: The environment's spaces.
        rng: The source of all draws.
        horizon: A user's horizon, or None to choose one.
        known_reward: A user's reward, or None to learn it.

    Attributes:
        model: The last fit, or None while there are too few transitions.
        count: The number of transitions.
    """

    def __init__(
        self,
        coding: Coding,
        rng: np.random.Generator,
        horizon: int | None,
        known_reward: Reward | None,
    ) -> None:
        self.coding, self.known_reward = coding, known_reward
        self._rng, self._horizon = rng, horizon
        self.model: WorldModel | None = None
        y, u, flags = np.zeros((0, coding.outputs)), np.zeros((0, coding.inputs)), np.zeros(0, bool)
        self._data = Transitions(y, u, np.zeros(0), y, flags, flags)
        self._new: list[tuple[Any, ...]] = []
        self.count = self._explore_until = self._seed = 0
        self._next_fit = _FIRST_ROWS * (coding.outputs + coding.inputs + 1)
        # The base policies, and the controllers in use while learning, by whether they explore.
        self._policies: dict[bool, FeedbackPolicy] = {}
        self._controllers: dict[bool, Controller] = {}
        self._held: Array | None = None
        self._has_terminated = False

    @property
    def data(self) -> Transitions:
        """All transitions, in the order in which they came."""
        if self._new:
            new, self._new = self._new, []
            self._join([np.array(column) for column in zip(*new, strict=True)])
        return self._data

    def add(self, *fields: Any) -> None:
        """Take in the fields of one transition."""
        transition = Transitions(*fields)
        self._new.append(transition)
        self.count += 1
        if transition.terminated and not self._has_terminated:  # this may be the goal, so fit now
            self._has_terminated = True
            self._next_fit = self.count if self.model else self._next_fit

    def add_many(self, columns: list[Array]) -> None:
        """Take in the fields of many transitions."""
        self._data = self.data
        self._join(columns)
        self.count = len(self._data.rewards)
        self._has_terminated = bool(self._data.terminated.any())

    def next_input(self, y: Array, starts_episode: bool) -> Array:
        """Return the input to learn from at the observation y, after any fit that is due."""
        if self.count >= self._next_fit:
            self._refit(_EFFORTS[0], is_last=False)
            interval = max(int((_GROWTH - 1) * self.count), _MIN_INTERVAL)
            self._next_fit = self.count + interval
            if self.model and self.model.can_explore:
                longest = _EXPLORING_HORIZONS * self.model.horizon
                self._explore_until = self.count + min(interval // 2, longest)
        if self.model is None:
            if self._held is None or self._rng.random() < 0.5:  # holds excite the slower dynamics
                self._held = self.coding.random_input(self._rng)
            return self._held
        explores = not self.model.has_goal or self.count < self._explore_until
        if explores not in self._controllers:
            self._controllers = {explores: self.controller(explores)}
        interval = _VISIT_INTERVAL + self.count // _VISIT_SLOWING
        if not self.model.has_goal and self.count % interval == 0:
            with one_thread():
                self.model = with_new_visits(self.model, self.data)
            self._controllers[True].use(self._simulator(explores))
        return self._controllers[explores].act(y, starts_episode)

    def finish(self) -> None:
        """Fit the model to all transitions, and search longer for the policy that seeks reward."""
        self._refit(_EFFORTS[1 if self._policies else 2], is_last=True)

    def controller(self, explores: bool = False) -> Controller:
        """Return a new controller on the present model."""
        policy = self._policies.get(explores) or self._policies[not explores]
        return Controller(self._simulator(explores), policy, self._seed)

    def to_arrays(self) -> dict[str, Any]:
        """Return the whole state under the names that it has in a saved agent."""
        arrays = {f"data_{name}": column for name, column in self.data._asdict().items()}
        arrays["schedule"] = np.array([self._next_fit, self._explore_until, self._seed])
        if self.model:
            arrays |= self.model.to_arrays()
            for explores, policy in self._policies.items():
                arrays[_policy_name(explores)] = np.concatenate(policy)
        return arrays

    def restore(self, arrays: dict[str, Any]) -> None:
        """Take over the state from `to_arrays`, and check its shapes."""
        p, m, count = self.coding.outputs, self.coding.inputs, len(arrays["data_rewards"])
        shapes = {name: (count, *empty.shape[1:]) for name, empty in self._data._asdict().items()}
        self.add_many([checks.exact(n, arrays[f"data_{n}"], shape) for n, shape in shapes.items()])
        schedule = [checks.count("schedule", float(n), 0) for n in arrays["schedule"]]
        self._next_fit, self._explore_until, self._seed = schedule
        if not arrays.keys().isdisjoint(["horizon", "kernel_order"]):
            self.model, size = WorldModel.from_arrays(arrays, p, m), parameter_count(p, m)
            for explores in (False, True):
                if (name := _policy_name(explores)) in arrays:
                    values = checks.exact(name, arrays[name], (size + 2 * p,))
                    self._policies[explores] = FeedbackPolicy(*np.split(values, [size, size + p]))
            if not self._policies:
                raise InputError("it has a model, but no policy")

    def _join(self, columns: list[Any]) -> None:
        pairs = zip(self._data, columns, strict=True)
        self._data = Transitions._make(np.concatenate([a, b.astype(a.dtype)]) for a, b in pairs)

    def _simulator(self, explores: bool, model: WorldModel | None = None) -> Simulator:
        model, coding = model or self.model, self.coding
        assert model is not None
        if self.known_reward:  # its units may differ from those of the environment's reward
            data = self.data.candidates()
            rewards = self.known_reward(data.observations, data.inputs, data.next_observations)
            scale = reward_scale(np.where(np.isfinite(rewards), rewards, 0.0))
            model = replace(model, reward_scale=scale or 1.0)
        return Simulator(
            model, coding.input_limits, coding.is_discrete, explores, self.known_reward
        )

    def _refit(self, effort: int, is_last: bool) -> None:
        """Fit the model and the base policy that is used next. An interrupt changes neither."""
        with one_thread(), np.errstate(over="ignore", under="ignore", invalid="ignore"):
            if not self.count or (model := fit_world_model(self.data, self.model)) is None:
                return
            model = replace(model, horizon=self._horizon or model.horizon)
            explores = not (model.has_goal or is_last)
            earlier, simulator = [*self._policies.values()], self._simulator(explores, model)
            policy = search_policy(simulator, earlier, self._starts(), effort, self._rng)
        kept = {} if model.has_goal else self._policies
        self.model, self._policies, self._controllers = model, kept | {explores: policy}, {}
        self._seed = int(self._rng.integers(2**32))

    def _starts(self) -> list[Array]:
        """Return where policies are simulated from: first steps, any state, and the best states."""
        first = self.data.observations[self.data.first_steps()]
        data = self.data.candidates()
        anywhere = data.observations[farthest_points(data.observations)]
        is_best = data.rewards >= np.quantile(data.rewards, 1 - _BEST)
        return [first, anywhere, first, data.observations[is_best]]


def _policy_name(explores: bool) -> str:
    return "exploring_policy" if explores else "policy"
