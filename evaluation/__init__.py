"""The benchmark harness that ranks agents and, apart from it, the commissioning of real plants.

    metrics, text    scores of a run; decoding and printing of users' text
    loading/         settings, agents and TOML files as users give them
    report/          the style of all figures and pages
    commissioning/   from a rig or its log to a reviewed controller
    benchmark/       scenarios, episodes, studies, leaderboards, RL training and learning curves
    cli/             the `ddpc-gym` command

Each imports only those above it, `agents` and `ddpc_gym`. The mathematics is in `agents`.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evaluation.benchmark.episodes import Episode, run_episode
    from evaluation.benchmark.learning.results import LearningCurves, load_learning_curves
    from evaluation.benchmark.learning.study import learning_curves
    from evaluation.benchmark.paper import reproduce
    from evaluation.benchmark.results import Results, load_results
    from evaluation.benchmark.scenarios import Scenario, get_scenario
    from evaluation.benchmark.studies import compare, sweep
    from evaluation.benchmark.training.run import train
    from evaluation.commissioning.design import Design, design_controller
    from evaluation.commissioning.fitting import LogFit, fit_log
    from evaluation.commissioning.logs.log import Log, read_log
    from evaluation.commissioning.review import Review, review_controller
    from evaluation.commissioning.step_test.recording import record_log

__all__ = [
    "Design",
    "Episode",
    "LearningCurves",
    "Log",
    "LogFit",
    "Results",
    "Review",
    "Scenario",
    "compare",
    "design_controller",
    "fit_log",
    "get_scenario",
    "learning_curves",
    "load_learning_curves",
    "load_results",
    "read_log",
    "record_log",
    "reproduce",
    "review_controller",
    "run_episode",
    "sweep",
    "train",
]

# Imported on first use, so that the command line starts quickly.
_MODULES = {
    "benchmark.episodes": ("Episode", "run_episode"),
    "commissioning.fitting": ("LogFit", "fit_log"),
    "commissioning.review": ("Review", "review_controller"),
    "commissioning.design": ("Design", "design_controller"),
    "commissioning.logs.log": ("Log", "read_log"),
    "benchmark.learning.results": ("LearningCurves", "load_learning_curves"),
    "benchmark.learning.study": ("learning_curves",),
    "benchmark.paper": ("reproduce",),
    "benchmark.results": ("Results", "load_results"),
    "commissioning.step_test.recording": ("record_log",),
    "benchmark.scenarios": ("Scenario", "get_scenario"),
    "benchmark.studies": ("compare", "sweep"),
    "benchmark.training.run": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"evaluation.{module}"), name)
    from ddpc_gym.aliases import former_submodule

    return former_submodule(__name__, name)


def __dir__() -> list[str]:
    return __all__


class _LazyAliasFinder:
    """Loads the table of former import paths, and NumPy with it, only when a path is not found."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith("evaluation."):
            return None
        from ddpc_gym.aliases import AliasFinder

        return AliasFinder.find_spec(name)


sys.meta_path.append(_LazyAliasFinder)
