"""Scenarios: an environment, the data that agents get from it, and the steps that count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from gymnasium.envs.registration import EnvSpec, registry

from ddpc_gym import InputError, Setup, TrackingEnv, checks, flexible_transmission
from ddpc_gym.catalog import as_setup
from ddpc_gym.dynamics.nonlinear import UnknownPlant
from ddpc_gym.envs.episodic import EpisodicEnv
from ddpc_gym.errors import lookup
from ddpc_gym.plants import classic_control
from ddpc_gym.setups.episodic import EpisodicSetup
from ddpc_gym.setups.tracking import SETUP_SETTINGS
from evaluation.benchmark.scenario_file import read_scenario

SCENARIO_SETTINGS = ("samples", "columns", "score_from", "oracle_terminal", *SETUP_SETTINGS)
_OWN_FIELDS = ("name", "samples", "score_from", "oracle_terminal")
_SETTLING_STEPS = 200
# An environment with unbounded or very many channels has no setup without these.
_CONSTRUCTOR_SETTINGS = ("input_min", "input_max", "excitation", "past", "future")


@dataclass(frozen=True, eq=False)
class Scenario:
    """What all agents on one leaderboard face.

    Attributes:
        name: The leaderboard's heading.
        setup: The environment.
        samples: Agents get this many samples from the end of the excitation; None means all.
        score_from: The first control step in `error`. By default 200, or half of a short episode;
            0 where the return ranks.
        env_id: The registered environment that it derives from, whose shipped policies apply.
        oracle_terminal: The oracle has the terminal cost.
    """

    name: str
    setup: Setup
    samples: int | None = None
    score_from: int | None = None
    env_id: str | None = None
    oracle_terminal: bool = False

    def __post_init__(self) -> None:
        setup = self.setup
        if not isinstance(setup, Setup):
            raise InputError("setup must be a ddpc_gym.Setup; for a model, use Scenario.of(model).")
        checks.flag("oracle_terminal", self.oracle_terminal)
        if self.score_from is not None:
            checks.count("score_from", self.score_from, least=0, most=setup.episode_steps - 1)
        if (
            self.samples is not None
            and checks.count("samples", self.samples) > setup.excitation_steps
        ):
            raise InputError(
                f"Agents cannot get {self.samples} samples from an excitation of "
                f"{setup.excitation_steps}. Raise excitation_steps, or lower samples or columns."
            )
        if self.given_samples < (needed := setup.task.past + setup.task.future):
            raise InputError(
                f"Agents would get {self.given_samples} samples, fewer than past + future = "
                f"{needed}. Raise samples or excitation_steps, or shorten the windows."
            )

    @classmethod
    def of(
        cls, system: Any, dt: float | None = None, *, name: str = "custom", **settings: Any
    ) -> "Scenario":
        """The scenario of matrices (A, B, C[, D[, K]]) or of a python-control or SciPy system.

        A continuous system is sampled every `dt`. `settings` are those of `replace`.
        """
        return cls(name, Setup.of(system, dt)).replace(**settings)

    @classmethod
    def from_gymnasium(
        cls, env: Any, *, outputs: Any = None, name: str | None = None, **settings: Any
    ) -> "Scenario":
        """The scenario of anyone's environment, as `ddpc_gym.from_gymnasium` takes it."""
        of_setup = {key: settings.pop(key) for key in _CONSTRUCTOR_SETTINGS if key in settings}
        setup = EpisodicSetup.of_environment(env, outputs, **of_setup)
        assert setup.wrapped_env is not None
        source = setup.wrapped_env.source
        spec = source if isinstance(source, EnvSpec) else source.spec
        # A shipped policy knows the whole observation of the environment as it is registered.
        registered = registry.get(source.id) if isinstance(source, EnvSpec) else None
        is_plain = spec and registered and spec.kwargs == registered.kwargs and outputs is None
        env_id = registered.id if registered and is_plain else None
        name = name or (spec.id if spec else type(source).__name__)
        return cls(name, setup, env_id=env_id).replace(**settings)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with its name or any field of its `Setup` or `Task` changed.

        `columns=n` is short for `samples=n + past + future - 1`.
        """
        for setting in changes:
            lookup("setting", setting, dict.fromkeys(("name", *SCENARIO_SETTINGS)))
        own = {key: changes.pop(key) for key in _OWN_FIELDS if key in changes}
        columns = changes.pop("columns", None)
        setup = self.setup.replace(**changes)
        if columns is not None:
            if "samples" in own:
                raise InputError("Give samples or columns, not both.")
            own["samples"] = (
                checks.count("columns", columns) + setup.task.past + setup.task.future - 1
            )
        return replace(self, setup=setup, **own)

    def env(self, **changes: Any) -> TrackingEnv:
        """The scenario's Gymnasium environment."""
        return (EpisodicEnv if self.ranks_by_return else TrackingEnv)(self.setup, **changes)

    @property
    def ranks_by_return(self) -> bool:
        """The environment has episodes and a reward of its own."""
        return isinstance(self.setup, EpisodicSetup)

    @property
    def has_oracle(self) -> bool:
        return not isinstance(self.setup.plant, UnknownPlant)

    @property
    def oracle_settings(self) -> dict[str, Any]:
        """The arguments of `agents.OracleMPC` that make this scenario's yardstick."""
        setup = self.setup
        return {
            "plant": setup.plant,
            "plant_changes": setup.plant_changes,
            "terminal": self.oracle_terminal,
        }

    @property
    def ranks_by_energy(self) -> bool:
        """The task has no set-point, but a price on its inputs."""
        task = self.setup.task
        is_priced = task.input_price is not None and not task.error_weight.any()
        return is_priced and not self.ranks_by_return

    @property
    def given_samples(self) -> int:
        return int(self.samples or self.setup.excitation_steps)

    @property
    def first_scored(self) -> int:
        if self.score_from is None and self.ranks_by_return:
            return 0
        if self.score_from is None:
            return min(_SETTLING_STEPS, self.setup.episode_steps // 2)
        return int(self.score_from)


def _built_in(env_id: str, **settings: Any) -> Callable[[str], Scenario]:
    return lambda name: Scenario(name, as_setup(env_id), env_id=env_id).replace(**settings)


def _from_setup(env_id: str, setup: Callable[[], Setup]) -> Callable[[str], Scenario]:
    return lambda name: Scenario(name, setup(), env_id=env_id)


SCENARIOS = {
    "paper": _built_in("TwoPlate-v0", noise_std=0.1, columns=500),
    "noisy": _built_in("TwoPlate-v0", noise_std=0.5, columns=200),
    "harsh": _built_in("TwoPlate-v0", noise_std=1.0, columns=200),
    "transmission": _built_in("FlexibleTransmission-v0", columns=500),
    "load-change": _built_in(
        "FlexibleTransmission-v0", columns=500, plant_changes={650: flexible_transmission("full")}
    ),
    "boeing": _built_in("Boeing747-v0", columns=2500),
    "tank": _built_in("QuadrupleTank-v0", columns=1000),
    "reactor": _built_in("BatchReactor-v0", oracle_terminal=True),
    "cart-pendulum": _built_in("CartPendulum-v0", oracle_terminal=True),
    "four-tank": _built_in("LinearFourTank-v0", oracle_terminal=True),
    "column": _built_in("WoodBerry-v0"),
    "room": _built_in("HeatedRoom-v0", score_from=0),
    "pendulum": _from_setup("Pendulum-v1", classic_control.pendulum),
    "mountain-car": _from_setup("MountainCarContinuous-v0", classic_control.mountain_car),
    "disk": _built_in("UnbalancedDisk-v0"),
    "swing-up": _built_in("CartPoleSwingUp-v0"),
    "extraction": _built_in("ExtractionColumn-v0"),
}

ScenarioLike = Scenario | str | PathLike[str]
Scenarios = ScenarioLike | Sequence[ScenarioLike]


def get_scenario(scenario: ScenarioLike) -> Scenario:
    """A scenario as it is, a built-in one by name, or the one in a TOML file."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, PathLike) or str(scenario).lower().endswith(".toml"):
        return read_scenario(scenario, _build_scenario)
    return lookup("scenario", scenario, SCENARIOS)(scenario)


def _build_scenario(origin: Any, settings: dict[str, Any]) -> Scenario:
    if isinstance(origin, str):
        return lookup("scenario", origin, SCENARIOS)(origin).replace(**settings)
    if isinstance(origin, EnvSpec):
        return Scenario.from_gymnasium(origin, **settings)
    return Scenario.of(origin).replace(**settings)


def get_scenarios(given: Scenarios) -> list[Scenario]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Sequence) else given
    scenarios = [get_scenario(scenario) for scenario in listed]
    if not scenarios or len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("Give at least one scenario, each with a name of its own.")
    return scenarios
