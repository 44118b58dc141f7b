"""Reading of a benchmark scenario from a TOML file, whose format docs/own-model.md describes.

A file names one origin: a `[plant]` table with state-space matrices or a transfer function, a
built-in scenario as `base`, or a Gymnasium environment as `env`. A plant with `dt` is in continuous
time, and is discretised with a zero-order hold. The other keys are settings. A table such as
`[reference]` selects a class by its `kind`, and holds that class's arguments. `get_scenario` calls
this module for any path that it is given.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from gymnasium.envs.registration import EnvSpec

from agents import PID
from agents.methods.registry import METHODS
from ddpc_gym import (
    LQG,
    PRBS,
    Gaussian,
    InputError,
    Multisine,
    RandomSteps,
    Sine,
    SquareWave,
    Steps,
    checks,
)
from ddpc_gym.dynamics.conversion import as_plant, transfer_function
from ddpc_gym.dynamics.plant import Plant
from ddpc_gym.errors import lookup
from ddpc_gym.setups.wrapped_env import find_spec
from ddpc_gym.signals.noises import NOISES
from ddpc_gym.storage import FilePath, check_format
from evaluation.loading.agent_text import bind_parameters, parse_agent
from evaluation.loading.toml_file import call_with_table, read_toml

T = TypeVar("T")
# This is the newest version of the file format. A file without a `format` key is taken to have it.
FORMAT = 3
_SCHEDULES: dict[str, Callable[..., Any]] = {
    "square": SquareWave,
    "steps": Steps,
    "sine": Sine,
    "array": lambda values: values,
}
_RANDOM_SIGNALS: dict[str, Callable[..., Any]] = {
    "gaussian": Gaussian,
    "prbs": PRBS,
    "multisine": Multisine,
    "random-steps": RandomSteps,
}
# Each of these settings may be a table, whose `kind` selects one of the constructors.
_SIGNALS: dict[str, dict[str, Callable[..., Any]]] = {
    "reference": _SCHEDULES,
    "band_min": _SCHEDULES,
    "band_max": _SCHEDULES,
    "excitation": _RANDOM_SIGNALS,
    "disturbance": _RANDOM_SIGNALS,
    "noise_kind": NOISES,
    "feedback": {"lqg": LQG},
}


def read_scenario(path: FilePath, make: Callable[[Any, dict[str, Any]], T]) -> T:
    """Parse a scenario file, and return `make(origin, settings)`.

    The origin is a `Plant`, a Gymnasium `EnvSpec` or the name of a built-in scenario. The caller
    passes `make`, because this module cannot import `Scenario` without a cycle.

    Raises:
        InputError: The file is unreadable or invalid. The message names the file.
    """
    settings = read_toml(Path(path), "Build the scenario in Python.")
    check_format(path, settings.pop("format", FORMAT), FORMAT)
    try:
        return make(*_parse_settings({"name": Path(path).stem} | settings))
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def recording_controller(text: str) -> Any:
    """Make the `feedback` that a text such as "lqg(input_weight=100)" or "pid" names."""
    known = {"lqg": LQG, "pid": PID} | METHODS
    lookup("feedback", text.partition("(")[0].strip(), known)
    return bind_parameters(*parse_agent(text.strip(), known))()


def _parse_settings(settings: dict[str, Any]) -> tuple[str | Plant | EnvSpec, dict[str, Any]]:
    """Build the objects that the tables describe, and split the origin from the settings."""
    for key, kinds in _SIGNALS.items():
        if isinstance(table := settings.get(key), dict):
            make = lookup(f"kind of {key}", table.pop("kind", None), kinds)
            settings[key] = _call(make, table, f"[{key}]")
    changes = settings.get("plant_changes")
    if isinstance(changes, list) and all(isinstance(table, dict) for table in changes):
        steps = [checks.count("step", table.pop("step", None), least=0) for table in changes]
        settings["plant_changes"] = dict(zip(steps, map(_build_plant, changes), strict=True))
    name = settings["name"] = str(settings["name"])
    if not name or "\ufffd" in name:
        raise InputError("name is empty or unreadable. Give one, and save the file as UTF-8.")
    match [(key, settings.pop(key)) for key in ("base", "plant", "env") if key in settings]:
        case [("base", base)]:
            return str(base), settings
        case [("plant", dict(plant))]:
            return _build_plant(plant), settings
        case [("env", str(env_id))]:
            return find_spec(env_id), settings
        case [("env", {"id": str(env_id)} as table)]:
            return find_spec(env_id, {key: table[key] for key in table.keys() - {"id"}}), settings
    raise InputError(
        'Give either a [plant] table, or a built-in scenario as base = "paper", or a Gymnasium '
        'environment as env = "Pendulum-v1".'
    )


def _build_plant(table: dict[str, Any]) -> Plant:
    is_transfer_function = "numerator" in table or "denominator" in table
    return _call(_transfer_function if is_transfer_function else _matrices, table, "[plant]")


def _matrices(A: Any, B: Any, C: Any, D: Any = None, K: Any = None, dt: Any = None) -> Plant:
    return as_plant((A, B, C, D, K), dt)


def _transfer_function(numerator: Any, denominator: Any, dt: Any = None) -> Plant:
    plant = transfer_function(numerator, denominator)
    return as_plant((plant.A, plant.B, plant.C, plant.D), dt)


def _call(make: Callable[..., Any], table: dict[str, Any], where: str) -> Any:
    return call_with_table(
        make, table, where, "The scenario's own settings go above the first table."
    )
