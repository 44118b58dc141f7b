"""One training run, with validation, checkpoints and resuming."""

import importlib.util
import json
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import agents
from agents import Policy
from agents.files import POLICY_FILE
from ddpc_gym import InputError, Scaling, Setup, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, read_archive, reporting_damage, write_archive, write_text
from evaluation.running.fingerprint import fingerprint, versions
from evaluation.scenarios import Scenario, Scenarios, get_scenarios
from evaluation.training.recipes import RECIPES, Recipe
from evaluation.training.validation import Validation

RECIPE_FORMAT = 1
# Lanes of a run with seed s take environment seeds from (s + 1) times this.
_TRAINING_SEEDS = 10**10
_CHECKPOINTS = 40


def train(
    algorithm: str,
    scenarios: Scenarios = "paper",
    *,
    out: FilePath,
    steps: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Policy:
    """Train "ppo", "sac" or "td3" on one core, and return the policy that validated best.

    Scenarios that differ only in their noise give one policy, trained across that range.
    `out` gets policy.npz, recipe.json and checkpoint.npz; the same call resumes from there.
    """
    recipe = lookup("algorithm", algorithm, RECIPES)
    if steps is not None:
        recipe = replace(recipe, steps=checks.count("steps", steps, most=10**9))
    seed = checks.count("seed", seed, least=0, most=2**31 - 1)
    chosen = get_scenarios(scenarios)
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


def training_setup(scenarios: Sequence[Scenario], recipe: Recipe) -> Setup:
    """Short episodes that start anywhere in the reference, at any of the scenarios' noise."""
    if len({fingerprint(scenario.setup.replace(noise_std=0)) for scenario in scenarios}) != 1:
        raise InputError("Give one scenario, or several that differ in their noise alone.")
    setup = scenarios[0].setup
    if len(scenarios) > 1:
        levels = np.concatenate([scenario.setup.noise_std for scenario in scenarios])
        setup = setup.replace(noise_range=(levels.min(), levels.max()))
    steps = min(recipe.episode_steps, setup.episode_steps)
    changes = {k * steps // setup.episode_steps: plant for k, plant in setup.plant_changes.items()}
    shift = max(setup.episode_steps - steps, setup.reference_shift)
    return setup.replace(episode_steps=steps, reference_shift=shift, plant_changes=changes)


class _Run:
    def __init__(
        self, algorithm: str, recipe: Recipe, scenarios: list[Scenario], seed: int, out: Path
    ) -> None:
        from evaluation.training.models import build_model

        setup = training_setup(scenarios, recipe)
        self._recipe, self._out = recipe, out
        self._scaling = Scaling.of(scenarios[0].setup)
        self._model = build_model(algorithm, recipe, setup, self._scaling, seed)
        self._identity = fingerprint(algorithm, asdict(replace(recipe, steps=0)), setup, seed)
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
        self._validations = {scenario.name: Validation(scenario) for scenario in scenarios}
        self._model.env.seed(_TRAINING_SEEDS * (seed + 1) + self._model.num_timesteps)

    def finish(self, progress: bool) -> None:
        model, total = self._model, self._recipe.steps
        done = model.num_timesteps
        if done >= total:
            return
        # Close together at first, for a curve on a log axis.
        marks = {*np.linspace(0, total, _CHECKPOINTS + 1)[1:-1], *(10_000 * 2 ** np.arange(8))}
        due = sorted(mark for mark in marks if done < mark < total)
        updates = getattr(model, "gradient_steps", 0)
        # A checkpoint leaves the replay buffer out, so a resumed run refills it before it learns.
        refilled = done + min(done, 5 * self._recipe.settings.get("learning_starts", 0))
        self._clock = time.monotonic()
        bar = tqdm(total=total, initial=done, unit="step", unit_scale=True, disable=not progress)

        def after_step(*_: Any) -> bool:
            steps = model.num_timesteps
            bar.update(min(steps, total) - bar.n)
            if updates:
                model.gradient_steps = updates if steps > refilled else 0
            if due and steps >= due[0] and steps < total:
                due[:] = [mark for mark in due if mark > steps]
                bar.set_postfix(vs_oracle=f"{self._checkpoint():.3f}")
            return True

        with bar:
            model.learn(total - done, callback=after_step, reset_num_timesteps=False)
            self._checkpoint()

    def _checkpoint(self) -> float:
        """Validate, keep the policy if it is the best so far, and store the run."""
        from evaluation.training import checkpoints
        from evaluation.training.models import as_policy

        record, policy = self._record, as_policy(self._model, self._scaling)
        scores = {name: check.score(policy) for name, check in self._validations.items()}
        score = float(np.mean([result["vs_oracle"] for result in scores.values()]))
        now = time.monotonic()
        record["steps"] = self._model.num_timesteps
        record["seconds"] = record["seconds"] + now - self._clock
        self._clock = now
        record["curve"].append({"steps": record["steps"], "scores": scores})
        if self._best is None or score < record["validation"]:
            self._best, record["validation"], record["best_at"] = policy, score, record["steps"]
        self._best.recipe = record
        self._best.save(self._out / POLICY_FILE)
        text = json.dumps({"format": RECIPE_FORMAT} | record, indent=1)
        write_text(self._out / "recipe.json", text + "\n")
        header = {"identity": self._identity, "record": record}
        state = checkpoints.state_of(self._model)
        write_archive(self._out / "checkpoint.npz", checkpoints.FORMAT, header, state)
        return score

    def _resume(self) -> None:
        from evaluation.training import checkpoints

        path = self._out / "checkpoint.npz"
        if not path.exists():
            if (self._out / POLICY_FILE).exists():
                raise InputError(f"{self._out} holds a policy already; choose another folder.")
            return
        header, arrays = read_archive(path, checkpoints.FORMAT)
        if header.get("identity") != self._identity:
            raise InputError(
                f"{self._out} holds a run with another algorithm, scenario or seed; choose "
                "another folder."
            )
        with reporting_damage(path):
            checkpoints.restore(self._model, arrays)
            self._record = header["record"] | {"settings": self._record["settings"]}
            self._model.num_timesteps = int(self._record["steps"])
        self._best = agents.load(self._out)
