"""Episodes, scores, studies and reports: the harness that ranks agents."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evaluation.commissioning.design import Design, design_controller
    from evaluation.commissioning.fitting import LogFit, fit_log
    from evaluation.commissioning.review import Review, review_controller
    from evaluation.episodes import Episode, run_episode
    from evaluation.logs.log import Log, read_log
    from evaluation.paper import reproduce
    from evaluation.results import Results, load_results
    from evaluation.rigs.recording import record_log
    from evaluation.scenarios import Scenario, get_scenario
    from evaluation.studies import compare, sweep
    from evaluation.training.run import train

__all__ = [
    "Design",
    "Episode",
    "Log",
    "LogFit",
    "Results",
    "Review",
    "Scenario",
    "compare",
    "design_controller",
    "fit_log",
    "get_scenario",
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
    "episodes": ("Episode", "run_episode"),
    "commissioning.fitting": ("LogFit", "fit_log"),
    "commissioning.review": ("Review", "review_controller"),
    "commissioning.design": ("Design", "design_controller"),
    "logs.log": ("Log", "read_log"),
    "paper": ("reproduce",),
    "results": ("Results", "load_results"),
    "rigs.recording": ("record_log",),
    "scenarios": ("Scenario", "get_scenario"),
    "studies": ("compare", "sweep"),
    "training.run": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"evaluation.{module}"), name)
    raise AttributeError(f"module 'evaluation' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
