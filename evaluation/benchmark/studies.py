"""Benchmark studies: compare controllers on scenarios, or sweep settings over a grid.

`compare` and `sweep` are behind the commands of the same names. Both are paired Monte Carlo
experiments: every agent runs on the same seeds, and so meets the same excitation and noise. This
module lists which agent runs on which scenario with which settings; `running.runner` runs the
episodes.
"""

import inspect
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from agents import Agent
from ddpc_gym import InputError
from evaluation.benchmark.results import Results
from evaluation.benchmark.running.entrants import Entrant, as_entrants
from evaluation.benchmark.running.pairings import Pairing
from evaluation.benchmark.running.runner import RunOptions, run_study
from evaluation.benchmark.scenarios import SCENARIO_SETTINGS, Scenario, Scenarios, get_scenarios

# A sweep's grid has at most this many points, so that a mistyped range is refused at once.
MAX_POINTS = 10_000
# A terminal equality is swept as the agents' parameter, which leaves the baseline as it is.
_SWEPT_SETTINGS = tuple(name for name in SCENARIO_SETTINGS if name != "terminal_equality")


def compare(
    scenarios: Scenarios = ("paper", "noisy"),
    agents: Any = None,
    seeds: int | Iterable[int] = 30,
    **options: Any,
) -> Results:
    """Run every agent on every scenario with the same seeds, and rank the agents.

    Args:
        scenarios: A built-in name, a TOML file or a `Scenario`, or a sequence of them.
        agents: One agent, a list, or a mapping from labels to agents. Each is a text as for
            `--agent`, an object with `fit` and `act`, a class or function that makes one, or a
            stable-baselines3 model. By default, all built-in agents but "designed", "robust-deepc",
            "cl-deepc", "kalman-mpc" and "kernel-spc"; and where the horizon is too short, "deepc"
            and "spc" with the terminal cost too. On a scenario that ranks by an environment's own
            reward, the default is "kernel-spc", "causal-spc", "ppo" and "sac"; and if it is built
            in, "oracle" (MPC with the true model) and "deepc".
        seeds: A number n for seeds 0 to n - 1, or the seeds themselves.
        **options: How the study runs. `out` is a folder for the report and for finished episodes,
            from which the same call resumes. `workers` is the number of processes, by default one
            per core. `scheduler` is the address of a Dask scheduler to run on instead. `timeout` is
            the number of seconds after which an episode fails, by default unlimited.
            `progress=True` shows a progress bar. `command` is the text that the report gives as its
            origin.

    Returns:
        The scores and the leaderboard. An agent that raises, crashes or times out counts as failed
            in its own row, and does not stop the study.

    Raises:
        InputError: An argument is invalid, the study has over a million episodes, or `out` or the
            cluster cannot be used.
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
    """Run `compare` at every combination of the values in `vary`.

    Args:
        vary: The values to try, by name, such as `{"noise_std": [0.1, 0.5]}`. A name is a scenario
            setting, or else a parameter of the agents that take it; "agent.name" and
            "terminal_equality" are always the latter. Names joined by commas move together: each
            value is then a tuple with one item per name, or one value for all. The first name is
            the figures' x axis.
        scenarios: A built-in name, a TOML file or a `Scenario`, or a sequence of them.
        agents: The agents, as for `compare`.
        seeds: A number n for seeds 0 to n - 1, or the seeds themselves.
        **options: `out`, `workers`, `scheduler`, `timeout`, `progress` and `command`, as for
            `compare`.

    Returns:
        The scores, with one row per agent, scenario and grid point.

    Raises:
        InputError: A name is unknown, a list of values is empty or repeats a value, the grid has
            over 10,000 points, or `compare` would refuse the other arguments.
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
    """List a pairing for each entrant at each grid point of `vary`, under the name `study`."""
    pairings, points = [], _grid_points(vary)
    for point, shown in zip(points, _labelled(points), strict=True):
        settings = {name: value for name, value in point.items() if name in _SWEPT_SETTINGS}
        parameters = {k.removeprefix("agent."): v for k, v in point.items() if k not in settings}
        for name in parameters:
            if not any(entrant.accepts(name) for entrant in entrants):
                raise InputError(
                    f"{name!r} is no parameter of the chosen agents, and no scenario setting. "
                    f"The settings are: {', '.join(_SWEPT_SETTINGS)}."
                )
        changed = scenario.replace(**settings)
        pairings += [
            Pairing(changed, e.with_parameters(parameters), study, shown) for e in entrants
        ]
    return pairings


def _entrants_by_scenario(
    scenarios: Scenarios, agents: Any
) -> list[tuple[Scenario, list[Entrant]]]:
    """Pair each scenario with the entrants that run on it. Users' files are loaded only once."""
    named = None if agents is None else as_entrants(agents)
    return [(s, named or as_entrants(None, s)) for s in get_scenarios(scenarios)]


def _grid_points(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """The Cartesian product of the values in `vary`, as one {name: value} per point."""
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
    """Give each of the names that move together its item of a tuple, or the one shared value."""
    values = value if isinstance(value, tuple) and len(names) > 1 else [value] * len(names)
    if len(values) != len(names):
        raise InputError(f"{value} needs one item for each of {', '.join(names)}.")
    return list(zip(names, values, strict=True))


def _labelled(points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the points as tables show them, with functions and agents by any unique name."""

    def label(value: Any, by_name: bool) -> Any:
        if by_name and (inspect.isfunction(value) or isinstance(value, Agent)):
            return getattr(value, "__name__", type(value).__name__)
        return "inf" if isinstance(value, float) and value == math.inf else value

    named, plain = (
        [{k: label(v, by) for k, v in p.items()} for p in points] for by in (True, False)
    )
    return named if len(set(map(repr, named))) == len(named) else plain
