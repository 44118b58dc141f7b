"""Pairings of an agent with a scenario, and the gathering of their episodes into entries.

A benchmark study is a list of `Pairing` objects. Once the runner has a pairing's episodes on all
seeds, `build_entry` collects their scores for the leaderboard. It also divides the error and the
cost by those of the oracle, the MPC with the true model, on the same seed.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddpc_gym import LinearPlant, Task
from ddpc_gym.dynamics.nonlinear import NonlinearPlant
from ddpc_gym.storage import to_json_types
from evaluation.benchmark.diagnosis import ADVICE
from evaluation.benchmark.episodes import Episode
from evaluation.benchmark.ranking import statistics
from evaluation.benchmark.ranking.entries import SCORES, Entry
from evaluation.benchmark.running.entrants import Entrant
from evaluation.benchmark.scenarios import Scenario
from evaluation.metrics import failure_threshold

# Error weights that are this far apart suggest outputs whose units differ tenfold.
_UNEVEN_WEIGHTS = 100.0


@dataclass(frozen=True)
class Pairing:
    """An agent on a scenario, which gives one row of the leaderboard.

    Attributes:
        scenario: The scenario, with any swept settings applied.
        entrant: The agent, with any swept parameters applied.
        study: The name of the sweep, or "" on a plain leaderboard.
        point: The values of the swept settings, by name.
        traces: The number of seeds, from the first on, whose signals are kept for plotting.
    """

    scenario: Scenario
    entrant: Entrant
    study: str = ""
    point: dict[str, Any] = field(default_factory=dict)
    traces: int = 0


def build_entry(pairing: Pairing, episodes: list[Episode], oracle: list[Episode]) -> Entry:
    """Collect a pairing's scores. `episodes` and `oracle` are in the same order of seeds."""
    scenario, setup = pairing.scenario, pairing.scenario.setup
    # A crashed episode reports no samples, so take the kind of learning from one that does.
    first = max(episodes, key=lambda episode: episode.samples)
    scores = {name: [getattr(e, name) for e in episodes] for name in SCORES if name != "vs_oracle"}
    scores["vs_oracle"] = statistics.ratios(scores["error"], [e.error for e in oracle]).tolist()
    costs = ([episode.cost for episode in side] for side in (episodes, oracle))
    scores["cost"] = statistics.ratios(*costs).tolist()
    predicted, best = ([e.prediction_error for e in side] for side in (episodes, oracle))
    if min(predicted) < math.inf and max(best) < math.inf:
        ratios = statistics.ratios(predicted, best).tolist()
        scores |= {"prediction": ratios, "prediction_error": predicted}
    if scenario.ranks_by_energy:
        scores |= {name: [getattr(e, name) for e in episodes] for name in ("energy", "discomfort")}
    if scenario.ranks_by_return:
        scores["return"] = [episode.own_return for episode in episodes]
    learning, samples = first.learning, first.samples
    if learning == "true model" and not isinstance(setup.plant, LinearPlant | NonlinearPlant):
        learning = "linearised model"
    task, threshold = setup.task, failure_threshold(not scenario.ranks_by_energy)
    failed = [i for i, e in enumerate(oracle) if not e.error <= threshold]
    # An oracle that diverges on most seeds is no valid baseline on the others either.
    without_oracle = list(range(len(oracle))) if 2 * len(failed) > len(oracle) else failed
    return Entry(
        scenario.name,
        pairing.entrant.label,
        pairing.study,
        to_json_types(pairing.point),
        learning,
        samples,
        scores,
        without_oracle=without_oracle,
        causes=[episode.cause for episode in episodes],
        fallbacks=sum(episode.fallbacks for episode in episodes),
        curve=pairing.entrant.learning_curve(scenario),
        traces=[episode.trace or _empty_trace(task) for episode in episodes[: pairing.traces]],
        limits={
            "u": np.column_stack([task.input_min, task.input_max]).tolist(),
            "y": np.column_stack([task.output_min, task.output_max]).tolist(),
        },
    )


def _empty_trace(task: Task) -> dict[str, list[list[float]]]:
    return {"u": [[]] * task.inputs, "y": [[]] * task.outputs, "r": [[]] * task.outputs}


def entry_notes(pairing: Pairing, episodes: list[Episode], entry: Entry) -> Iterator[str]:
    """Yield the report's notes on a pairing: failures of the oracle or agent, and warnings."""
    where = ", ".join([pairing.scenario.name, *(f"{k}={v}" for k, v in pairing.point.items())])
    if pairing.scenario.has_oracle and (lacking := len(entry.without_oracle)):
        yield (
            f"The oracle failed on {where}, so {lacking} of {len(episodes)} episodes have "
            "no ratio to it. If its horizon is too short, set oracle_terminal=true."
        )
    weights = pairing.scenario.setup.task.error_weight.diagonal()
    is_uneven = weights.max() > _UNEVEN_WEIGHTS * weights[weights > 0].min(initial=math.inf)
    if is_uneven and not pairing.scenario.ranks_by_return:
        yield (
            f"On {pairing.scenario.name} the outputs' weights differ widely, but the error adds "
            "the outputs in their own units. Judge by the cost, or scale the outputs alike."
        )
    # A diagnosed cause has a note of its own, below.
    failures = [e.failure for e in episodes if e.failure and e.cause not in ADVICE]
    warnings = [e.warning for e in episodes if e.warning and e.warning not in ADVICE.values()]
    for verb, messages in (("failed", failures), ("warned", warnings)):
        if messages:
            count = f"{len(messages)} of {len(episodes)} episodes"
            yield f"{pairing.entrant.label} {verb} in {count} on {where}: {messages[0]}"
    for cause, times in Counter(e.cause for e in episodes if e.cause in ADVICE).most_common():
        count = f"{times} of {len(episodes)} episodes"
        yield f"{pairing.entrant.label} failed in {count} on {where} ({cause}). {ADVICE[cause]}"
