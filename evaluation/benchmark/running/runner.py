"""The engine of a benchmark study: run agents on scenarios with shared seeds, and collect results.

`compare`, `sweep` and `reproduce` all end in `run_study`. It adds the oracle (MPC with the true
model) to each scenario as a baseline, and identifies every pairing of agent and scenario by a
content hash. Identical pairings thus run once, and episodes that an earlier run stored are reused.
The remaining episodes run in this process, in local worker processes or on a Dask cluster.
"""

import itertools
import time
import uuid
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from agents import OracleMPC
from ddpc_gym import InputError, checks
from ddpc_gym.storage import FilePath
from evaluation.benchmark.episodes import Episode
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.results import Results
from evaluation.benchmark.running.cluster import on_cluster
from evaluation.benchmark.running.entrants import AbsentError, Entrant
from evaluation.benchmark.running.fingerprint import (
    fingerprint,
    fingerprint_with_origin,
    installation,
    versions,
)
from evaluation.benchmark.running.jobs import Finished, Job, run_job
from evaluation.benchmark.running.packing import pack
from evaluation.benchmark.running.pairings import Pairing, build_entry, entry_notes
from evaluation.benchmark.running.store import Store, open_store
from evaluation.benchmark.running.workers import on_this_machine
from evaluation.loading.user_code import UserAgent, users_code

# A study has at most this many episodes, since all their scores are held in memory.
MAX_EPISODES = 1_000_000
_ORACLE = Entrant("oracle", OracleMPC)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The keyword options that `compare`, `sweep` and `reproduce` share.

    Attributes:
        out: A folder for the episodes as they finish, the leaderboard and the report.
        workers: The number of processes on this machine; by default one per core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        progress: Whether to show a progress bar.
        command: The text that the report gives as its origin.
        timeout: Seconds after which an episode counts as failed. By default there is no limit.
    """

    out: FilePath | None = None
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False
    command: str | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if self.timeout is not None:
            checks.number("timeout", self.timeout, least=1e-3, most=1e7)


@dataclass
class _Work:
    """The packed inputs and the episodes, by seed, of all pairings with one fingerprint."""

    label: str
    scenario: bytes
    maker: bytes
    runs_user_code: bool
    folder: str | None
    traces: int = 0
    episodes: dict[int, Episode] = field(default_factory=dict)


def run_study(
    kind: str,
    pairings: list[Pairing],
    seeds: int | Iterable[int],
    options: RunOptions,
    **findings: Any,
) -> Results:
    """Run every pairing and its oracle on all seeds, and write the report if `options.out` is set.

    `kind` is "compare", "sweep" or "reproduce", and `findings` are further fields of `Results`. A
    pairing whose policy or oracle does not exist is left out with a note.
    """
    start = time.monotonic()
    chosen_seeds = checked_seeds(seeds, len(pairings))
    work: dict[str, _Work] = {}
    absent, entered = [], []
    notes: list[str] = []
    for pairing in pairings:
        try:
            own = _register(work, pairing)
        except AbsentError as error:
            absent.append(str(error))
        else:
            baseline = Pairing(pairing.scenario, _ORACLE)
            entered.append(
                (pairing, own, pairing.scenario.has_oracle and _register(work, baseline))
            )
    if not entered:
        raise InputError(absent[0])
    folder = None if options.out is None else Path(options.out)
    with open_store(folder) as store:
        reused = _run_missing(work, chosen_seeds, store, options)
        entries = []
        for pairing, own, oracle in entered:
            episodes = [own.episodes[seed] for seed in chosen_seeds]
            of_oracle = [oracle.episodes[seed] if oracle else Episode() for seed in chosen_seeds]
            entries.append(build_entry(pairing, episodes, of_oracle))
            notes += entry_notes(pairing, episodes, entries[-1])
        if len(chosen_seeds) < statistics.MIN_SEEDS:
            notes.append(
                f"There are too few seeds to test for ties or to give intervals, so the order "
                f"may be chance. Use at least {statistics.MIN_SEEDS}."
            )
        results = Results(
            kind,
            command=options.command or f"evaluation.{kind}(...)",
            seeds=chosen_seeds,
            versions=versions(),
            entries=entries,
            notes=list(dict.fromkeys(notes + absent)),
            seconds=time.monotonic() - start,
            reused=reused,
            **findings,
        )
        if folder:
            with store.exclusive():
                results.write(folder)
    return results


def checked_seeds(seeds: int | Iterable[int], pairings: int = 1) -> list[int]:
    """List the seeds: 0 to n - 1 for a number n, or else those given.

    Raises:
        InputError: There is no seed, a seed is invalid or repeated, or so many `pairings` would
            exceed `MAX_EPISODES`.
    """
    given = seeds if isinstance(seeds, Iterable) else range(checks.count("seeds", seeds))
    chosen = []
    for seed in given:
        chosen.append(checks.count("A seed", seed, least=0, most=2**62))
        if len(chosen) * pairings > MAX_EPISODES:
            raise InputError(
                f"A study has at most {MAX_EPISODES:,} episodes; use fewer seeds, agents or values."
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError("Give at least one seed, and none twice.")
    return chosen


def _register(work: dict[str, _Work], pairing: Pairing) -> _Work:
    """Return the pairing's item in `work`, which is added if its fingerprint is new."""
    scenario, maker = pairing.scenario, pairing.entrant.maker(pairing.scenario)
    scored = (scenario.setup, scenario.given_samples, scenario.first_scored)
    key, runs_user_code = fingerprint_with_origin(installation(), scored, maker)
    if runs_user_code:
        # All of the user's loaded code enters the key, since a needless rerun is safer than a stale
        # score.
        key = fingerprint(key, users_code())
    source = pairing.entrant.source
    folder = source.folder if isinstance(source, UserAgent) else None
    if key not in work:
        try:
            work[key] = _Work(
                pairing.entrant.label, pack(scenario), pack(maker), runs_user_code, folder
            )
        except Exception as error:  # pickling runs the user's code, which may raise anything
            raise InputError(
                f"Cannot copy {pairing.entrant.label} on {scenario.name} for each episode "
                f"({error}). Pass the agent's class, or a function that makes it."
            ) from None
    work[key].traces = max(work[key].traces, pairing.traces)
    return work[key]


def _run_missing(
    work: dict[str, _Work], seeds: list[int], store: Store, options: RunOptions
) -> int:
    """Fill in every episode from the store or by running it, and return how many were reused."""
    for key, item in work.items():
        for index, seed in enumerate(seeds):
            episode = store.get(key, seed)
            if episode and (episode.trace or index >= item.traces):
                item.episodes[seed] = episode
    total, reused = len(work) * len(seeds), sum(len(item.episodes) for item in work.values())

    def jobs(study: str) -> Iterator[Job]:
        for key, (index, seed) in _in_order(work, seeds):
            if seed not in (item := work[key]).episodes:
                packed, traced = (item.label, item.scenario, item.maker), index < item.traces
                yield Job(
                    key,
                    *packed,
                    seed,
                    traced,
                    item.runs_user_code,
                    item.folder,
                    options.timeout,
                    study,
                )

    workers = min(worker_count(options.workers), total - reused)
    if not workers:
        return reused
    runs_user_code = any(item.runs_user_code for item in work.values())
    finished = _dispatch(jobs(uuid.uuid4().hex), workers, runs_user_code, options)
    with (
        closing(finished),
        tqdm(total=total, initial=reused, unit="episode", disable=not options.progress) as bar,
    ):
        for key, seed, episode, sources in finished:
            work[key].episodes[seed] = episode
            # The cause of a failure may lie outside the key, so it is tried again next time.
            if not episode.failure:
                store.put(key, seed, episode, sources)
            bar.update()
    return reused


def _in_order(work: dict[str, _Work], seeds: list[int]) -> Iterator[tuple[str, tuple[int, int]]]:
    """Yield (key, (seed's index, seed)) in the order in which the episodes should run.

    Users' agents come first, agent by agent. Built-in agents follow seed by seed, so that they can
    share the models that they fit to the same data.
    """
    ours = [key for key, item in work.items() if not item.runs_user_code]
    yield from itertools.product(
        (key for key in work if work[key].runs_user_code), enumerate(seeds)
    )
    yield from ((key, seed) for seed in enumerate(seeds) for key in ours)


def _dispatch(
    jobs: Iterator[Job], workers: int, runs_user_code: bool, options: RunOptions
) -> Generator[Finished, None, None]:
    """Run the jobs on a cluster, in workers or in this process, and yield them as they finish.

    Only ddpc-gym's own code, without a timeout, is trusted to run in this process.
    """
    if options.scheduler is not None:
        return on_cluster(jobs, options.scheduler)
    if workers > 1 or runs_user_code or options.timeout is not None:
        return on_this_machine(jobs, workers)
    return (run_job(job) for job in jobs)


def worker_count(wanted: int | None) -> int:
    """The checked number of worker processes; by default one per core."""
    from joblib import cpu_count

    return cpu_count() if wanted is None else checks.count("workers", wanted, most=1024)
