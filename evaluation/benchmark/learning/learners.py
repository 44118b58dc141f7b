"""The agents of a learning-curve study: GP-MPC, stable-baselines3's baselines, and users' own.

An agent is given as text, as in `compare`, or as a class or factory. It becomes a `Learner`, which
builds a fresh agent for each training run. Mistakes that show without learning, such as an action
space that the agent cannot take, are refused here. PyTorch is imported only to build a baseline.
"""

import importlib.util
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
from gymnasium import spaces

import agents
from ddpc_gym import InputError
from evaluation.benchmark.learning.environments import takes
from evaluation.benchmark.training.recipes import OwnRecipe, native_reward_recipe, zoo_recipe
from evaluation.loading.agent_text import bind_parameters, parse_agent
from evaluation.loading.user_code import UserAgent

# The built-in agents, with the actions that each takes and its method.
DESCRIPTIONS = {
    "gp-mpc": ("continuous, discrete", "MPC on a Gaussian-process model of dynamics and reward"),
    "sac": ("continuous", "Soft actor-critic (needs the extra rl)"),
    "td3": ("continuous", "Twin delayed DDPG (needs the extra rl)"),
    "ppo": ("continuous, discrete", "Proximal policy optimisation (needs the extra rl)"),
    "dqn": ("discrete", "Deep Q-network (needs the extra rl)"),
}
# An agent without a recipe gets this many steps, in which GP-MPC learns the classic control tasks.
DEFAULT_STEPS = 2000
_METHODS = ("learn", "predict")
_SB3_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_BASELINE_ACTIONS: dict[str, tuple[type, ...]] = {
    "sac": (spaces.Box,),
    "td3": (spaces.Box,),
    "ppo": _SB3_SPACES,
    "dqn": (spaces.Discrete,),
}


@dataclass(frozen=True)
class Learner:
    """A way to build an agent.

    Attributes:
        source: A class or factory, or the name of a baseline.
        parameters: Keyword arguments for it. Those of a baseline override its recipe.
        recipe: A baseline's hyperparameters, once `on` has chosen them for an environment.
    """

    source: Any
    parameters: dict[str, Any]
    recipe: OwnRecipe | None = None

    @property
    def default_steps(self) -> int:
        """The budget, unless the user gives one."""
        return self.recipe.steps if self.recipe else DEFAULT_STEPS

    @property
    def is_compiled(self) -> bool:
        """Whether the agent is or extends one of ddpc-gym's, which compile on their first use."""
        return any(base.__module__.startswith("agents.") for base in _bases(self._maker))

    @property
    def _maker(self) -> Any:
        return self.source.make if isinstance(self.source, UserAgent) else self.source

    def on(self, env: gym.Env) -> "Learner":
        """Check that the agent can take an environment, and return it with its recipe for that.

        Raises:
            InputError: The spaces or the parameters do not fit, or stable-baselines3 is missing.
        """
        learner = self
        if isinstance(self.source, str):
            _check_baseline(self.source, env)
            recipe = zoo_recipe(self.source, env.spec.id if env.spec else None)
            learner = replace(self, recipe=recipe or native_reward_recipe(self.source, None))
            is_worth_building = bool(self.parameters)  # otherwise spare the import of PyTorch
        else:
            bind_parameters("Wrong parameters", self.source, self._arguments(lambda: env, 0))
            getattr(self._maker, "check_spaces", lambda _: None)(env)
            # A user's constructor may crash or hang, so only a library's is tried in this process.
            is_worth_building = self.is_compiled or hasattr(self._maker, "policy_aliases")
        if is_worth_building:
            try:
                learner.build(lambda: _Borrowed(env), 0)
            except Exception as error:  # stable-baselines3 refuses by assertions
                raise InputError(f"{str(error).rstrip('.')}.") from None
        return learner

    def build(self, new_env: Callable[[], gym.Env], seed: int) -> Any:
        """Build an agent. One that owns its training environments gets them from `new_env`."""
        if self.recipe is None:
            return self.source(**self._arguments(new_env, seed))
        from evaluation.benchmark.training.models import native_reward_model

        envs = [new_env() for _ in range(self.recipe.lanes)]
        settings = {"policy": _policy_name(envs[0])} | self.recipe.settings | self.parameters
        return native_reward_model(self.source, replace(self.recipe, settings=settings), envs, seed)

    def _arguments(self, new_env: Callable[[], gym.Env], seed: int) -> dict[str, Any]:
        """The user's parameters, with those of `seed`, `env` and `policy` that the source takes."""
        given: dict[str, Any] = {"seed": seed} if takes(self.source, "seed") else {}
        names = inspect.signature(self.source).parameters
        if "env" in names:
            given["env"] = new_env()
            if "policy" in names and names["policy"].default is inspect.Parameter.empty:
                given["policy"] = _policy_name(given["env"], self._maker)
        return given | self.parameters


class _Borrowed(gym.Wrapper):
    """A distinct object for the same environment, which a batch of environments insists on."""


def as_learner(given: Any) -> tuple[str, Learner]:
    """Make (label, learner) from an agent's specification, class or factory."""
    parameters: dict[str, Any] = {}
    if isinstance(given, str | os.PathLike):
        names = {name: name for name in DESCRIPTIONS}
        label, source, parameters = parse_agent(os.fspath(given).strip(), names, _METHODS)
        source = agents.GPMPC if source == "gp-mpc" else source
    else:
        label = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        source = given
    learner = Learner(source, parameters)
    maker = source.make if isinstance(source, UserAgent) else source
    if isinstance(maker, type):
        if not all(hasattr(maker, method) for method in _METHODS):
            raise InputError(f"{label} needs the methods learn and predict.")
    elif not isinstance(maker, str) and (hasattr(maker, "learn") or not callable(maker)):
        raise InputError(
            f"Every seed needs a new agent, which {label} cannot give. Pass a name, or a class or "
            "function that makes an agent with learn and predict."
        )
    if reserved := {"seed", "env"} & set(parameters):
        raise InputError(f"{label}: each run sets {min(reserved)} itself; leave it out.")
    return label, learner


def default_agents(env: gym.Env) -> list[str]:
    """GP-MPC, and the off-policy baseline for the environment's actions if it is installed."""
    fitting = [n for n in ("sac", "dqn") if isinstance(env.action_space, _BASELINE_ACTIONS[n])]
    return ["gp-mpc", *(fitting if has_baselines() else ())]


def has_baselines() -> bool:
    """Whether stable-baselines3 is installed."""
    return importlib.util.find_spec("stable_baselines3") is not None


def _check_baseline(algorithm: str, env: gym.Env) -> None:
    if not has_baselines():
        raise InputError(
            "It needs stable-baselines3. In the ddpc-gym folder, run: pip install '.[rl]'"
        )
    actions, observations = env.action_space, env.observation_space
    if not isinstance(actions, _BASELINE_ACTIONS[algorithm]):
        others = [name for name, kinds in _BASELINE_ACTIONS.items() if isinstance(actions, kinds)]
        cure = f"Use {' or '.join(others)}" if others else "Wrap the environment"
        raise InputError(f"It cannot take the action space {actions}. {cure} instead.")
    if isinstance(actions, spaces.Box) and not actions.is_bounded():
        raise InputError(f"It needs finite limits on the actions, which are {actions}.")
    parts = observations.values() if isinstance(observations, spaces.Dict) else [observations]
    if not all(isinstance(part, _SB3_SPACES) for part in parts):
        raise InputError(
            f"It cannot take the observation space {observations}. Wrap the environment in "
            "gymnasium.wrappers.FlattenObservation."
        )


def _policy_name(env: gym.Env, algorithm: Any = None) -> str:
    """The name of stable-baselines3's multilayer policy for the environment's observations."""
    prefix = "MultiInput" if isinstance(env.observation_space, spaces.Dict) else "Mlp"
    # A recurrent algorithm has other names, such as MlpLstmPolicy.
    names = (name for name in getattr(algorithm, "policy_aliases", ()) if name.startswith(prefix))
    return next(names, f"{prefix}Policy")


def _bases(maker: Any) -> tuple[type, ...]:
    """The class behind a class or a `functools.partial` of one, and its base classes."""
    return getattr(getattr(maker, "func", maker), "__mro__", ())
