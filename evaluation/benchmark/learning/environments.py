"""The environments of a learning-curve study, from Gymnasium ids or from users' factories.

Each is made once before any worker starts, so that an unknown id, a missing library, an endless
episode or a renderer that does not work is reported at once.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from ddpc_gym import DDPCError, InputError
from ddpc_gym.setups.wrapped_env import find_spec

# Without a declared time limit, an evaluation episode is cut after this many steps. That is ten
# times the limit of Gymnasium's MuJoCo tasks and of dm_control.
EPISODE_CAP = 10_000


@dataclass(frozen=True)
class Environment:
    """A way to make instances of one environment.

    Attributes:
        factory: A function without required arguments that returns a new instance.
        episode_steps: A time limit to add to each instance, or None.
    """

    factory: Callable[..., gym.Env]
    episode_steps: int | None = None

    def make(self, render: bool = False) -> gym.Env:
        """Make an instance. With `render`, ask for RGB arrays if the factory takes that keyword."""
        is_asked = render and takes(self.factory, "render_mode")
        env = self.factory(render_mode="rgb_array") if is_asked else self.factory()
        if not isinstance(env, gym.Env):
            raise TypeError(f"the factory returned a {type(env).__name__}, not a gymnasium.Env")
        return gym.wrappers.TimeLimit(env, self.episode_steps) if self.episode_steps else env


def takes(function: Callable[..., Any], keyword: str) -> bool:
    """Whether a function or class accepts this keyword argument, by name or through `**`."""
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False
    return True


def as_environment(given: Any, episode_steps: int | None) -> tuple[str, Environment]:
    """Make (name, environment) from an id or a factory. `episode_steps` sets the time limit."""
    if isinstance(given, str):
        spec = find_spec(given)
        make = partial(gym.make, spec, max_episode_steps=episode_steps, disable_env_checker=True)
        return given, Environment(make)
    if isinstance(given, gym.Env) or not callable(given):
        raise InputError(
            f"Every run needs new environments, which a {type(given).__name__} cannot give. Pass "
            "an id, or a function that makes the environment."
        )
    environment = Environment(given, episode_steps)
    name = getattr(getattr(given, "func", given), "__name__", "environment")
    with _explaining(f"Cannot make {name}"), closing(environment.make()) as env:
        return (env.spec.id if env.spec else name), environment


def checked_instance(name: str, environment: Environment, video: bool) -> gym.Env:
    """Make an instance, after checking that its episodes end and, for `video`, that it renders.

    Raises:
        InputError: The environment cannot be made, never ends, or cannot render.
    """
    with _explaining(f"Cannot run {name}"):
        env = environment.make()
        has_limit = environment.episode_steps or (env.spec and env.spec.max_episode_steps)
        if not (has_limit or _ends_by_itself(env)):
            raise InputError(
                f"{name} has no time limit, and an episode of random actions did not end in "
                f"{EPISODE_CAP:,} steps. Set one, as with --episode-steps 1000."
            )
    if video:
        _check_rendering(name, environment, env.metadata.get("render_modes") or ())
    return env


def _check_rendering(name: str, environment: Environment, modes: Any) -> None:
    cure = "Leave out --video, or give it the render mode rgb_array."
    if "rgb_array" not in modes:
        raise InputError(f"{name} cannot render to an image. {cure}")
    advice = " Leave out --video, or install its renderer; MuJoCo without a screen needs MUJOCO_GL."
    with _explaining(f"Cannot render {name}", advice), closing(environment.make(True)) as env:
        env.reset(seed=0)
        if env.render_mode != "rgb_array" or np.ndim(np.asarray(env.render())) != 3:
            raise InputError(f"{name} renders no image; does it take render_mode? {cure}")


def _ends_by_itself(env: gym.Env) -> bool:
    env.reset(seed=0)
    env.action_space.seed(0)
    return any(any(env.step(env.action_space.sample())[2:4]) for _ in range(EPISODE_CAP))


@contextmanager
def _explaining(what: str, advice: str = "") -> Iterator[None]:
    """Turn any exception of an environment's code into an `InputError`: what, why, advice."""
    try:
        yield
    except DDPCError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{what}: {cause}.{advice}") from None
