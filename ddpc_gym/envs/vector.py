"""The vectorised tracking environment, which `gymnasium.make_vec` gives for a tracking id.

It simulates a batch of independent episodes of one `Setup` with array operations in one process,
which is much faster than stepping separate environments. Reinforcement learning trains on it,
through `ddpc_gym.sb3.SB3VecEnv`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ddpc_gym import checks
from ddpc_gym.catalog import as_tracking_setup
from ddpc_gym.checks import Array
from ddpc_gym.envs.simulation import Simulation, spaces
from ddpc_gym.errors import InputError, NotReadyError, lookup
from ddpc_gym.setups.tracking import MAX_VALUES, Setup
from ddpc_gym.trajectory import Trajectory


class TrackingVectorEnv(VectorEnv):
    """A batch of `num_envs` copies of `TrackingEnv`, stepped as one array.

    After `reset(seed=s)`, environment i equals the single environment with seed s + i, in later
    episodes too. Episodes are equally long and never end early, so all restart together. A
    plant that diverges has its state clipped at +-1e18.

    Args:
        setup: A `Setup`, or an environment id such as "TwoPlate-v0".
        num_envs: The number of environments in the batch.
        autoreset_mode: When finished episodes restart: a Gymnasium `AutoresetMode`, or its value.
        render_mode: None, since the vector environment does not render.
        **changes: Replacements for fields of the setup or of its task, as for `TrackingEnv`.

    Attributes:
        setup: The `Setup`, with the changes applied.
        task: The setup's `Task`.

    Raises:
        InputError: If an argument is invalid, the setup is episodic, or the batch would hold more
            than 500 million values.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        setup: Setup | str,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                'The vector environment does not render; use vectorization_mode="sync".'
            )
        self.setup = as_tracking_setup(setup).replace(**changes)
        self.task = self.setup.task
        self.num_envs = checks.count("num_envs", num_envs, most=MAX_VALUES // self.setup.values)
        modes = {mode.value: mode for mode in AutoresetMode}
        self._mode = lookup(
            "autoreset mode", getattr(autoreset_mode, "value", autoreset_mode), modes
        )
        self.metadata = self.metadata | {"autoreset_mode": self._mode}
        self.single_observation_space, self.single_action_space = spaces(self.task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._rngs = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._simulation: Simulation | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode in every environment, each with an excitation of its own.

        Args:
            seed: One seed s, which gives environment i the seed s + i, or a sequence with one per
                environment. None continues the present random stream.
            options: Gymnasium's options. A "reset_mask" must select all environments.

        Returns:
            The observations, of shape (num_envs, observation_size), and a dictionary whose "data"
            and "task" are object arrays with a `Trajectory` and the `Task` per environment.

        Raises:
            InputError: If the mask is partial, the number of seeds is wrong, or a plant diverges
                during the excitation.
        """
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError(
                "All episodes restart together; for a partial reset_mask use "
                'vectorization_mode="sync".'
            )
        if seed is not None:
            seeds = (
                range(seed, seed + self.num_envs) if isinstance(seed, int | np.integer) else seed
            )
            if len(seeds) != self.num_envs:
                raise InputError(f"Got {len(seeds)} seeds; give one, or {self.num_envs}.")
            self._rngs = [
                rng if env_seed is None else seeding.np_random(int(env_seed))[0]
                for rng, env_seed in zip(self._rngs, seeds, strict=True)
            ]
        run = self._simulation = Simulation(self.setup, self._rngs)
        self._applied = run.excitation[0][:, -1]
        data = list(map(Trajectory, *run.excitation))
        tasks = [self.task] * self.num_envs
        return _batch_first(run.observation()), self._info(
            data=_object_array(data), task=_object_array(tasks)
        )

    def step(self, actions: Any) -> tuple[Array, Array, Any, Any, dict[str, Any]]:
        """Apply one input to every environment for one sample.

        In the default autoreset mode, the call after an episode's last step only resets, with
        rewards of 0. In the mode `SAME_STEP`, the last step itself resets, and its own observations
        and info are passed as "final_obs" and "final_info".

        Args:
            actions: The requested inputs, of shape (num_envs, inputs), in the plant's units.

        Returns:
            The observations, of shape (num_envs, observation_size); the rewards, the terminated
            flags (always False) and the truncated flags, each of shape (num_envs,); and a
            dictionary whose "clipped" says which actions the actuator changed.

        Raises:
            InputError: If the actions have a wrong shape, or hold NaN or infinity.
            NotReadyError: If `reset` has not been called, or is due because autoreset is disabled.
        """
        run = self._simulation
        ended = run is not None and run.k == self.setup.episode_steps
        if run is None or (ended and self._mode is AutoresetMode.DISABLED):
            raise NotReadyError("No episode is running; call reset() first.")
        wanted = checks.exact("The batch of actions", actions, (self.num_envs, self.task.inputs))
        terminated = np.zeros(self.num_envs, dtype=bool)
        if ended:
            obs, info = self.reset()
            return obs, np.zeros(self.num_envs), terminated, terminated.copy(), info
        applied = self._applied = self.task.limit_batch(wanted, self._applied)
        r, y = run.advance(applied.T).reshape(2, self.task.outputs, self.num_envs)
        run.clip_state()
        obs, info = (
            _batch_first(run.observation()),
            self._info(clipped=(applied != wanted).any(axis=1)),
        )
        truncated = np.full(self.num_envs, run.k == self.setup.episode_steps)
        if truncated[0] and self._mode is AutoresetMode.SAME_STEP:
            final = self._info(final_obs=_object_array(obs), final_info=info)
            obs, info = self.reset()
            info |= final
        return obs, -np.square(y - r).sum(axis=0), terminated, truncated, info

    def _info(self, **entries: Any) -> dict[str, Any]:
        """Build Gymnasium's vector info, with a mask of the environments that have each entry."""
        return entries | {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in entries}


def _batch_first(rows: Array) -> Array:
    """Return the transpose of an array of shape (values, batch), as a contiguous copy.

    The rows are padded first: a stride of 2^n values would cause conflict misses in the CPU cache.
    """
    padded = np.empty((len(rows), rows.shape[1] + 8))[:, :-8]
    padded[:] = rows
    return padded.T.copy()


def _object_array(items: Any) -> Any:
    return np.fromiter(items, dtype=object, count=len(items))
