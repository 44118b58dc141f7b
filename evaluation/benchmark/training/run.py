"""Training of a reinforcement-learning baseline, with validation, checkpoints and resuming.

`train`, which is behind `ddpc-gym train`, runs PPO, SAC or TD3 from stable-baselines3. At regular
intervals it scores the policy on held-out seeds, keeps the best one so far, and writes a
checkpoint. The result is a `Policy` that can enter a study beside the predictive controllers.
PyTorch is imported only when training starts, since it is an optional dependency.
"""

import importlib.util
import json
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import agents
from agents import Policy
from agents.files import POLICY_FILE
from ddpc_gym import InputError, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, read_archive, reporting_damage, write_archive, write_text
from evaluation.benchmark.running.fingerprint import versions
from evaluation.benchmark.scenarios import Scenario, Scenarios, get_scenarios
from evaluation.benchmark.training.recipes import RECIPES, native_reward_recipe
from evaluation.benchmark.training.tracking import TrackingTraining

# This is the version of the format of recipe.json.
RECIPE_FORMAT = 1
# The environment seeds of a run with seed s start at (s + 1) times this, far from those of other
# runs, of validation and of the leaderboard.
_SEED_STRIDE = 10**10
# A run is validated and stored at this many evenly spaced points, which form its learning curve.
_CHECKPOINTS = 40
# A resumed off-policy run collects at least this many steps for its empty replay buffer before it
# learns again, but never more than it had taken before.
_MIN_REFILL_STEPS = 5000


def train(
    algorithm: str,
    scenarios: Scenarios = "paper",
    *,
    out: FilePath,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Policy:
    """Train a reinforcement-learning policy on one core. This needs the extra `rl`.

    The policy learns a shaped tracking reward, or the environment's native reward if it has one.

    Args:
        algorithm: "ppo", "sac" or "td3".
        scenarios: A built-in name, a TOML file or a `Scenario`. Several tracking scenarios that
            differ only in their noise give one policy, trained across that range.
        out: The folder for policy.npz, recipe.json and checkpoint.npz. The same call resumes from
            there.
        steps: The total number of plant samples to learn from. By default, the recipe's budget.
        seed: The seed of the networks and the training environments, from 0 to 2^31 - 1.
        progress: Whether to show a progress bar.

    Returns:
        The policy with the best validation score.

    Raises:
        InputError: An argument is invalid, stable-baselines3 is not installed, or `out` holds
            another run or a damaged checkpoint.
    """
    recipe: Any = lookup("algorithm", algorithm, RECIPES)
    chosen = get_scenarios(scenarios)
    if chosen[0].ranks_by_return:
        recipe = native_reward_recipe(algorithm, chosen[0].env_id)
    if steps is not None:
        recipe = replace(recipe, steps=checks.count("steps", steps, most=10**9))
    seed = checks.count("seed", seed, least=0, most=2**31 - 1)
    if importlib.util.find_spec("stable_baselines3") is None:
        raise InputError(
            "Training needs stable-baselines3. In the ddpc-gym folder, run: pip install '.[rl]'"
        )
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            _Run(algorithm, recipe, chosen, seed, Path(out)).finish(progress)
    finally:
        torch.set_num_threads(threads)
    return agents.load(out)


class _Run:
    """A training run, which resumes from the checkpoint in `out` if there is one."""

    def __init__(
        self, algorithm: str, recipe: Any, scenarios: list[Scenario], seed: int, out: Path
    ) -> None:
        from evaluation.benchmark.training.native_reward import NativeRewardTraining

        kind = (
            NativeRewardTraining if any(s.ranks_by_return for s in scenarios) else TrackingTraining
        )
        self._training = kind(algorithm, recipe, scenarios, seed)
        self._recipe, self._out, self._model = recipe, out, self._training.model
        self._record: dict[str, Any] = {
            "algorithm": algorithm,
            "scenarios": [scenario.name for scenario in scenarios],
            "seed": seed,
            "steps": 0,
            "seconds": 0.0,
            "settings": asdict(recipe),
            "versions": versions("stable-baselines3", "torch"),
            "curve": [],
        }
        self._best: Policy | None = None
        self._resume()
        self._model.env.seed(_SEED_STRIDE * (seed + 1) + self._model.num_timesteps)

    def finish(self, progress: bool) -> None:
        """Train for the steps that remain, with a checkpoint at each planned step count."""
        model, total = self._model, self._recipe.steps
        done = model.num_timesteps
        if done >= total:
            return
        planned = {
            *np.linspace(0, total, _CHECKPOINTS + 1)[1:-1],
            *self._training.early_checkpoints,
        }
        due = sorted(at for at in planned if done < at < total)
        updates = getattr(model, "gradient_steps", 0)
        # A checkpoint leaves the replay buffer out, so a resumed run refills it before it learns.
        refilled = done + min(
            done, max(5 * getattr(model, "learning_starts", 0), _MIN_REFILL_STEPS)
        )
        self._clock = time.monotonic()
        bar = tqdm(total=total, initial=done, unit="step", unit_scale=True, disable=not progress)

        def after_step(*_: Any) -> bool:
            steps = model.num_timesteps
            bar.update(min(steps, total) - bar.n)
            if updates:
                model.gradient_steps = updates if steps > refilled else 0
            if due and steps >= due[0] and steps < total:
                due[:] = [at for at in due if at > steps]
                bar.set_postfix({self._training.measure: f"{self._checkpoint():.3f}"})
            return True

        with bar:
            model.learn(total - done, callback=after_step, reset_num_timesteps=False)
            self._checkpoint()

    def _checkpoint(self) -> float:
        """Validate the policy and return its score. Keep it if it is the best, and save the run."""
        from evaluation.benchmark.training import checkpoints

        record, training, policy = self._record, self._training, self._training.policy()
        scores = training.scores(policy)
        score = float(np.mean([result[training.measure] for result in scores.values()]))
        now = time.monotonic()
        record["steps"] = self._model.num_timesteps
        record["seconds"] = record["seconds"] + now - self._clock
        self._clock = now
        record["curve"].append({"steps": record["steps"], "scores": scores})
        if self._best is None or training.score_sign * (score - record["validation"]) > 0:
            self._best, record["validation"], record["best_at"] = policy, score, record["steps"]
        self._best.recipe = record
        self._best.save(self._out / POLICY_FILE)
        text = json.dumps({"format": RECIPE_FORMAT} | record, indent=1)
        write_text(self._out / "recipe.json", text + "\n")
        header = {"identity": training.identity, "record": record}
        state = checkpoints.state_of(self._model)
        write_archive(self._out / "checkpoint.npz", checkpoints.FORMAT, header, state)
        return score

    def _resume(self) -> None:
        """Restore the checkpoint, if any. Refuse a folder that belongs to another run."""
        from evaluation.benchmark.training import checkpoints

        path = self._out / "checkpoint.npz"
        if not path.exists():
            if (self._out / POLICY_FILE).exists():
                raise InputError(f"{self._out} holds a policy already; choose another folder.")
            return
        header, arrays = read_archive(path, checkpoints.FORMAT)
        if header.get("identity") != self._training.identity:
            raise InputError(
                f"{self._out} holds a run with another algorithm, scenario or seed; choose "
                "another folder."
            )
        with reporting_damage(path):
            checkpoints.restore(self._model, arrays)
            self._record = header["record"] | {"settings": self._record["settings"]}
            self._model.num_timesteps = int(self._record["steps"])
        self._best = agents.load(self._out)
