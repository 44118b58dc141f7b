"""`learning_curves`, behind `ddpc-gym learn`: train agents from many seeds, and collect the curves.

All input is checked first. Each pairing of agent and environment is then identified by a content
hash, so that runs which an earlier study stored are reused. The others run in worker processes or
on a Dask cluster, never in the caller's process, where a crash would end the study.
"""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ddpc_gym import InputError, checks
from ddpc_gym.errors import lookup
from evaluation.benchmark.learning import schedule
from evaluation.benchmark.learning.environments import as_environment, checked_instance
from evaluation.benchmark.learning.jobs import TrainingJob
from evaluation.benchmark.learning.learners import as_learner, default_agents, has_baselines
from evaluation.benchmark.learning.measuring import Experiment
from evaluation.benchmark.learning.report import check_folder
from evaluation.benchmark.learning.results import LearningCurves
from evaluation.benchmark.learning.runs import Run, checked_run, checked_target
from evaluation.benchmark.running.cluster import on_cluster
from evaluation.benchmark.running.fingerprint import (
    fingerprint,
    fingerprint_with_origin,
    installation,
    versions,
)
from evaluation.benchmark.running.packing import pack
from evaluation.benchmark.running.runner import RunOptions, checked_seeds, worker_count
from evaluation.benchmark.running.store import Store, open_store
from evaluation.benchmark.running.workers import on_this_machine
from evaluation.benchmark.training.recipes import zoo_recipe
from evaluation.loading.user_code import UserAgent, users_code

STORE_FILE = "runs.sqlite"
_BASELINE_LIBRARIES = ("stable-baselines3", "torch")

T = TypeVar("T")


def learning_curves(
    envs: Any,
    agents: Any = None,
    seeds: int | Iterable[int] = 10,
    *,
    steps: int | Mapping[Any, int] | None = None,
    target: float | Mapping[Any, float] | None = None,
    episodes: int = 10,
    points: int | Iterable[int] = 10,
    episode_steps: int | None = None,
    video: bool = False,
    **options: Any,
) -> LearningCurves:
    """Train agents on environments' own rewards, and measure their return against the steps taken.

    Args:
        envs: A Gymnasium id, as "Pendulum-v1" or "module:Id-v0", or a function that makes an
            environment; a list of those; or a mapping from names to them.
        agents: "gp-mpc", "sac", "td3", "ppo", "dqn", "module:Class" or "file.py", maybe with
            parameters; or a class or function that makes an agent with `learn` and `predict`; a
            list of those; or a mapping from labels to them. By default GP-MPC, and SAC or DQN.
        seeds: The number of training seeds, or the seeds themselves, each below a million.
        steps: The budget of environment steps, or budgets by label, with the key None for all
            others. By default a baseline has the RL Zoo's, and any other agent 2,000.
        target: The return to reach, or such returns by environment, with the key None for all
            others. By default it is the environment's `reward_threshold`, or else lies 90% of the
            way from the lowest first return to the highest final one.
        episodes: The number of episodes of each evaluation.
        points: The number of evaluations per decade of steps, or the step counts themselves. The
            budget is always one of them.
        episode_steps: A time limit for all episodes. It replaces that of an id, and is added to
            that of a function's environment.
        video: Whether to film an episode of each agent after training from the first seed.
        options: `out`, `workers`, `scheduler`, `progress`, `command` and `timeout`, as in
            `compare`. The timeout is that of a whole run. The same `out` resumes.

    Returns:
        The curves. A run in which the agent raised an exception or crashed is marked as failed.

    Raises:
        InputError: An argument is invalid, a library is missing, or an agent cannot take an
            environment's spaces. This is checked before any learning.
    """
    run_options, chosen_seeds = RunOptions(**options), checked_seeds(seeds)
    checks.count("A training seed", max(chosen_seeds), least=0, most=schedule.SEED_LIMIT - 1)
    episodes = checks.count("episodes", episodes, most=schedule.MAX_EPISODES)
    workers, video = worker_count(run_options.workers), checks.flag("video", video)
    if episode_steps is not None:
        episode_steps = checks.count("episode_steps", episode_steps, most=schedule.MAX_STEPS)
    folder = None if run_options.out is None else Path(run_options.out)
    if folder:
        check_folder(folder)
    curves = LearningCurves(
        [], {}, run_options.command or "evaluation.learning_curves(...)", {}, []
    )
    points = list(points) if isinstance(points, Iterable) else points
    experiments = _plan(curves, envs, agents, steps, target, episodes, points, episode_steps, video)
    study = uuid.uuid4().hex
    jobs = [_job(*names, each, run_options.timeout, study) for names, each in experiments.items()]
    jobs = [
        replace(job, seed=seed, video=video and seed == chosen_seeds[0])
        for job in jobs
        for seed in chosen_seeds
    ]
    with open_store(folder, STORE_FILE) as store:
        curves.runs = _run_missing(jobs, store, workers, run_options)
        if folder:
            with store.exclusive():
                curves.write(folder)
    return curves


def _plan(
    curves: LearningCurves,
    envs: Any,
    agents: Any,
    steps: Any,
    target: Any,
    episodes: int,
    points: int | list[int],
    episode_steps: int | None,
    video: bool,
) -> dict[tuple[str, str], Experiment]:
    """Check each agent on each environment, and return the experiments by (name, label).

    The targets, versions and notes of `curves` are filled in on the way.
    """
    budgets = _per_name(steps, partial(checks.count, "steps", most=schedule.MAX_STEPS))
    targets = _per_name(target, checked_target)
    environments = _named("environment", envs, partial(as_environment, episode_steps=episode_steps))
    named = None if agents is None else _named("agent", agents, as_learner)
    if named is None and not has_baselines():
        curves.notes.append("To compare with SAC or DQN, install the extra rl.")
    experiments = {}
    for name, environment in environments.items():
        with closing(checked_instance(name, environment, video)) as env:
            env_id = env.spec.id if env.spec else None
            threshold = env.spec.reward_threshold if env.spec else None
            if (stated := targets.get(name, targets.get(None, threshold))) is not None:
                curves.targets[name] = float(stated)
            for label, given in (named or _named("agent", default_agents(env), as_learner)).items():
                try:
                    learner = given.on(env)
                except InputError as error:
                    raise InputError(f"{label} cannot learn {name}. {error}") from None
                if learner.recipe and not zoo_recipe(learner.source, env_id):
                    curves.notes.append(
                        f"{label} is not tuned for {name}: it has stable-baselines3's defaults."
                    )
                budget = budgets.get(label, budgets.get(None, learner.default_steps))
                grid = schedule.evaluation_steps(budget, points)
                experiments[name, label] = Experiment(environment, learner, grid, episodes)
    for key in budgets.keys() - {None}:
        lookup("agent in steps", key, dict.fromkeys(label for _, label in experiments))
    for key in targets.keys() - {None}:
        lookup("environment in target", key, environments)
    uses_baselines = any(experiment.learner.recipe for experiment in experiments.values())
    curves.versions = versions(*_BASELINE_LIBRARIES * uses_baselines)
    return experiments


def _per_name(given: Any, check: Callable[[Any], T]) -> dict[str | None, T]:
    """Check one value or a mapping of them. The value for all names gets the key None."""
    values = given if isinstance(given, Mapping) else {} if given is None else {None: given}
    return {name: check(value) for name, value in values.items()}


def _named(kind: str, given: Any, convert: Callable[[Any], tuple[str, T]]) -> dict[str, T]:
    """Convert one item, a list or a mapping from names. `convert` gives (default name, result)."""
    if isinstance(given, Mapping):
        pairs = [(str(name), convert(item)[1]) for name, item in given.items()]
    else:
        many = isinstance(given, Sequence) and not isinstance(given, str)
        pairs = [convert(item) for item in (given if many else [given])]
    names = [name for name, _ in pairs]
    if not names:
        raise InputError(f"Name at least one {kind}.")
    if twice := [name for name in names if names.count(name) > 1]:
        labelled = "label it, as in \"sac(label='mine')\", " * (kind == "agent")
        raise InputError(
            f"Two {kind}s are called {twice[0]!r}. Leave one out, {labelled}or in Python give a "
            "mapping from names."
        )
    return dict(pairs)


def _job(
    env: str, agent: str, experiment: Experiment, timeout: float | None, study: str
) -> TrainingJob:
    """Fingerprint and pack an experiment, as a job that still needs its seed."""
    libraries = versions(*_BASELINE_LIBRARIES) if experiment.learner.recipe else None
    key, runs_user_code = fingerprint_with_origin(installation(), libraries, experiment)
    if runs_user_code:
        key = fingerprint(key, users_code())
    try:
        packed = pack(experiment)
    except Exception as error:  # pickling runs the user's code, which may raise anything
        raise InputError(
            f"Cannot copy {agent} and {env} to a worker ({error}). Pass classes, or functions "
            "that make them and hold no open file or device."
        ) from None
    source = experiment.learner.source
    folder = source.folder if isinstance(source, UserAgent) else None
    return TrainingJob(key, env, agent, packed, runs_user_code, folder, timeout, study)


def _run_missing(
    jobs: list[TrainingJob], store: Store, workers: int, options: RunOptions
) -> list[Run]:
    """Return each job's run, from the store or by running it. Equal jobs run only once."""
    runs: dict[tuple[str, int], Run] = {}
    missing: dict[tuple[str, int], TrainingJob] = {}
    for job in jobs:
        stored = store.read(job.key, job.seed, checked_run)
        if stored and (stored.video or not job.video):
            runs[job.key, job.seed] = stored
        else:
            missing[job.key, job.seed] = job
    if missing:
        finished = (
            on_this_machine(iter(missing.values()), min(workers, len(missing)))
            if options.scheduler is None
            else on_cluster(iter(missing.values()), options.scheduler)
        )
        total = len(runs) + len(missing)
        with (
            closing(finished),
            tqdm(total=total, initial=len(runs), unit="run", disable=not options.progress) as bar,
        ):
            for key, run, sources in finished:
                runs[key, run.seed] = run
                # The cause of a failure may lie outside the key, so it is tried again next time.
                if not run.failure:
                    store.write(key, run.seed, vars(run), sources)
                bar.update()
    return [replace(runs[job.key, job.seed], env=job.env, agent=job.agent) for job in jobs]
