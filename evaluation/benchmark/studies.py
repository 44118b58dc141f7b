"""Compare agents on scenarios, and sweep settings."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from ddpc_gym import InputError
from evaluation.benchmark.results import Results
from evaluation.benchmark.running.entrants import Entrant, as_entrants
from evaluation.benchmark.running.pairings import Pairing
from evaluation.benchmark.running.runner import RunOptions, run_study
from evaluation.benchmark.scenarios import SCENARIO_SETTINGS, Scenario, Scenarios, get_scenarios

MAX_POINTS = 10_000


def compare(
    scenarios: Scenarios = ("paper", "noisy"),
    agents: Any = None,
    seeds: int | Iterable[int] = 30,
    **options: Any,
) -> Results:
    """Run every agent on every scenario with the same seeds, and rank them.

    Args:
        scenarios: Names, TOML files or `Scenario` objects.
        agents: A list, or a mapping from labels. Each is a text as for `--agent`, an object with
            `fit` and `act`, a class or function that makes one, or a stable-baselines3 model.
            By default, all built-in agents but "designed" and "kernel-spc"; where the return
            ranks, the oracle, "kernel-spc", "causal-spc", "ppo" and "sac".
        seeds: A number n for seeds 0 to n - 1, or the seeds themselves.
        options: `out`, `workers`, `scheduler`, `timeout` and `progress`; see `RunOptions`.
    """
    pairings = [
        Pairing(s, entrant, traces=1)
        for s, group in _entrants_by_scenario(scenarios, agents)
        for entrant in group
    ]
    return run_study("compare", pairings, seeds, RunOptions(**options))


def sweep(
    vary: Mapping[str, Iterable[Any]],
    scenarios: Scenarios = "paper",
    agents: Any = None,
    seeds: int | Iterable[int] = 30,
    **options: Any,
) -> Results:
    """`compare` at every combination of the values in `vary`.

    A name in `vary` is a scenario setting, or else a parameter of the agents that take it;
    "agent.name" is always the latter. Names joined by commas move together: each value is a tuple
    with one item per name, or one value for all. The first name is the figures' x axis.
    """
    pairings = [
        p
        for s, group in _entrants_by_scenario(scenarios, agents)
        for p in sweep_pairings("sweep", s, group, vary)
    ]
    return run_study("sweep", pairings, seeds, RunOptions(**options))


def sweep_pairings(
    study: str, scenario: Scenario, entrants: list[Entrant], vary: Mapping[str, Iterable[Any]]
) -> list[Pairing]:
    """A pairing for each entrant at each point of a sweep."""
    pairings = []
    for point in _grid_points(vary):
        settings = {name: value for name, value in point.items() if name in SCENARIO_SETTINGS}
        parameters = {k.removeprefix("agent."): v for k, v in point.items() if k not in settings}
        for name in parameters:
            if not any(entrant.accepts(name) for entrant in entrants):
                raise InputError(
                    f"{name!r} is no parameter of the chosen agents, and no scenario setting. "
                    f"The settings are: {', '.join(SCENARIO_SETTINGS)}."
                )
        changed = scenario.replace(**settings)
        shown = {name: "inf" if _is_infinite(value) else value for name, value in point.items()}
        pairings += [
            Pairing(changed, e.with_parameters(parameters), study, shown) for e in entrants
        ]
    return pairings


def _entrants_by_scenario(
    scenarios: Scenarios, agents: Any
) -> list[tuple[Scenario, list[Entrant]]]:
    """Who runs on each scenario. Users' files are loaded once."""
    named = None if agents is None else as_entrants(agents)
    return [(s, named or as_entrants(None, s)) for s in get_scenarios(scenarios)]


def _grid_points(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            "Say what to vary, as --vary noise_std=0.1,0.5 or {'noise_std': [0.1, 0.5]}."
        )
    axes = []
    for joined, values in vary.items():
        names = [name.strip() for name in joined.split(",")]
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        listed = list(itertools.islice(values, MAX_POINTS + 1)) if is_list else []
        if not listed or len(set(map(repr, listed))) < len(listed):
            raise InputError(f"Give {joined} a list of values, each once; got {values!r}.")
        axes.append([_pair_with_names(names, value) for value in listed])
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise InputError(f"A sweep has at most {MAX_POINTS:,} points; use fewer values.")
    return [dict(itertools.chain(*parts)) for parts in itertools.product(*axes)]


def _pair_with_names(names: list[str], value: Any) -> list[tuple[str, Any]]:
    values = value if isinstance(value, tuple) and len(names) > 1 else [value] * len(names)
    if len(values) != len(names):
        raise InputError(f"{value} needs one item for each of {', '.join(names)}.")
    return list(zip(names, values, strict=True))


def _is_infinite(value: Any) -> bool:
    return isinstance(value, float) and value == math.inf
