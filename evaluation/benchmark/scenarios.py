"""Benchmark scenarios: a simulated control problem, the data that agents get, and what is scored.

Every agent on a leaderboard faces the same `Scenario`, and is compared with the oracle, an MPC that
knows the true model. `SCENARIOS` holds the built-in ones; users make their own from a model, a
Gymnasium environment or a TOML file. docs/benchmark.md lists the settings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, cast

from gymnasium.envs.registration import EnvSpec, registry

from ddpc_gym import InputError, Setup, TrackingEnv, checks, flexible_transmission
from ddpc_gym.catalog import as_setup
from ddpc_gym.dynamics.nonlinear import UnknownPlant
from ddpc_gym.envs.episodic import EpisodicEnv
from ddpc_gym.errors import lookup
from ddpc_gym.plants import classic_control
from ddpc_gym.setups.episodic import EpisodicSetup
from ddpc_gym.setups.tracking import SETUP_SETTINGS
from ddpc_gym.setups.wrapped_env import OBSERVED_SIGNALS
from evaluation.benchmark.scenario_file import read_scenario, recording_controller
from evaluation.metrics import failure_threshold

SCENARIO_SETTINGS = ("samples", "columns", "score_from", "oracle_terminal", *SETUP_SETTINGS)
_OWN_FIELDS = ("name", "samples", "score_from", "oracle_terminal")
# By default, scoring skips this many control steps, whose transient would hide all differences.
_SETTLING_STEPS = 200
# An environment with unbounded or very many channels has no valid setup until these are given.
_CONSTRUCTOR_SETTINGS = (
    "input_min",
    "input_max",
    "excitation",
    "past",
    "future",
    *OBSERVED_SIGNALS,
)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A control problem on which agents are ranked. Invalid arguments raise `InputError`.

    Attributes:
        name: The leaderboard's heading.
        setup: The plant, task, excitation, noise and reference.
        samples: How many samples agents get from the end of the excitation. None means all.
        score_from: The first scored control step, counted from 0. None means 200 or half the
            episode, whichever is less, or 0 if the scenario ranks by return.
        env_id: The Gymnasium id that it derives from, which selects the package's trained policies.
        oracle_terminal: Whether the oracle MPC has a terminal cost.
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
        """Make a scenario from a linear model.

        Args:
            system: Matrices (A, B, C[, D[, K]]), where K is the innovation gain, or a
                python-control or SciPy system.
            dt: The sample time at which a continuous system is discretised with a zero-order hold.
                Matrices count as continuous if it is given.
            name: The leaderboard's heading.
            **settings: Any changes that `replace` takes.

        Returns:
            The scenario, with the defaults of `Setup` and `Task` for all other settings.

        Raises:
            InputError: The model or a setting is invalid.
        """
        return cls(name, Setup.of(system, dt)).replace(**settings)

    @classmethod
    def from_gymnasium(
        cls, env: Any, *, outputs: Any = None, name: str | None = None, **settings: Any
    ) -> "Scenario":
        """Make a scenario from any Gymnasium environment that `from_gymnasium` takes.

        Args:
            env: An id such as "Pendulum-v1", or an environment.
            outputs: Indices into the flattened observation, keys of a `Dict`, or a function of the
                observation. By default the whole observation.
            name: The leaderboard's heading. By default the environment's id or class name.
            **settings: Any changes that `replace` takes; and `set_point_from`,
                `disturbances_from` and `price_from`, as for `ddpc_gym.from_gymnasium`.

        Returns:
            A scenario that ranks agents by the environment's native return.

        Raises:
            InputError: The environment is unsuitable, or a setting is invalid.
        """
        of_setup = {key: settings.pop(key) for key in _CONSTRUCTOR_SETTINGS if key in settings}
        setup = EpisodicSetup.of_environment(env, outputs, **of_setup)
        assert setup.wrapped_env is not None
        source = setup.wrapped_env.source
        spec = source if isinstance(source, EnvSpec) else source.spec
        # A shipped policy fits only the environment as registered, with its whole observation.
        registered = registry.get(source.id) if isinstance(source, EnvSpec) else None
        is_whole = setup.wrapped_env.outputs is None and setup.wrapped_env.observed is None
        is_plain = spec and registered and spec.kwargs == registered.kwargs and is_whole
        env_id = registered.id if registered and is_plain else None
        name = name or (spec.id if spec else type(source).__name__)
        scenario = cls(name, setup, env_id=env_id).replace(**settings)
        given = [key for key, value in (of_setup | settings).items() if value is not None]
        cast(EpisodicSetup, scenario.setup).warn_without_set_point(given)
        return scenario

    def replace(self, **changes: Any) -> "Scenario":
        """Return a copy with some settings changed.

        Args:
            **changes: `name`, `samples`, `score_from`, `oracle_terminal`, or any setting of the
                `Setup` or its `Task`. `columns=n` asks for n columns in the Hankel matrix, and is
                short for `samples=n + past + future - 1`. `feedback` may be a text as for
                `--agent`, which names "lqg", "pid" or a built-in predictive method.

        Raises:
            InputError: A setting is unknown or invalid, or both `samples` and `columns` are given.
        """
        for setting in changes:
            lookup("setting", setting, dict.fromkeys(("name", *SCENARIO_SETTINGS)))
        own = {key: changes.pop(key) for key in _OWN_FIELDS if key in changes}
        columns = changes.pop("columns", None)
        if isinstance(text := changes.get("feedback"), str):
            changes["feedback"] = recording_controller(text)
        setup = self.setup.replace(**changes)
        if columns is not None:
            if "samples" in own:
                raise InputError("Give samples or columns, not both.")
            own["samples"] = (
                checks.count("columns", columns) + setup.task.past + setup.task.future - 1
            )
        return replace(self, setup=setup, **own)

    def env(self, **changes: Any) -> TrackingEnv:
        """Create the scenario's Gymnasium environment.

        Args:
            **changes: `render_mode`, or settings of the `Setup` to change for this environment.

        Returns:
            A new `TrackingEnv`, whose `reset` runs the excitation.

        Raises:
            InputError: A setting is unknown or invalid.
        """
        return (EpisodicEnv if self.ranks_by_return else TrackingEnv)(self.setup, **changes)

    @property
    def ranks_by_return(self) -> bool:
        """Whether the environment has episodes and a native reward, whose sum ranks agents."""
        return isinstance(self.setup, EpisodicSetup)

    @property
    def has_oracle(self) -> bool:
        """Whether the plant's model is known, so that the oracle MPC can run."""
        return not isinstance(self.setup.plant, UnknownPlant)

    @property
    def oracle_settings(self) -> dict[str, Any]:
        """The keyword arguments of `agents.OracleMPC` that give this scenario's baseline."""
        setup = self.setup
        return {
            "plant": setup.plant,
            "plant_changes": setup.plant_changes,
            "terminal": self.oracle_terminal,
        }

    @property
    def ranks_by_energy(self) -> bool:
        """Whether agents are ranked by input cost: the task has a price and no error weight."""
        task = self.setup.task
        is_priced = task.input_price is not None and not task.error_weight.any()
        return is_priced and not self.ranks_by_return

    @property
    def failure_threshold(self) -> float:
        """The error above which an episode fails. If energy or return ranks, only infinity does."""
        return failure_threshold(not (self.ranks_by_energy or self.ranks_by_return))

    @property
    def given_samples(self) -> int:
        """The number of samples that agents are fitted to: `samples`, or the whole excitation."""
        return int(self.samples or self.setup.excitation_steps)

    @property
    def first_scored(self) -> int:
        """The index of the first scored control step: `score_from`, or its default."""
        if self.score_from is None and self.ranks_by_return:
            return 0
        if self.score_from is None:
            return min(_SETTLING_STEPS, self.setup.episode_steps // 2)
        return int(self.score_from)


def _built_in(env_id: str, **settings: Any) -> Callable[[str], Scenario]:
    return lambda name: Scenario(name, as_setup(env_id), env_id=env_id).replace(**settings)


def _from_setup(env_id: str, setup: Callable[[], Setup]) -> Callable[[str], Scenario]:
    return lambda name: Scenario(name, setup(), env_id=env_id)


# Each value is a factory that takes the name, so that a scenario is built only when it is needed.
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
    """Look up or load a scenario.

    Args:
        scenario: A name that `ddpc-gym list` shows, the path of a TOML file, or a `Scenario`.

    Returns:
        The scenario. A given `Scenario` is returned unchanged.

    Raises:
        InputError: The name is unknown, or the file is unreadable or invalid.
    """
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
    """Apply `get_scenario` to one item or a sequence, and check that the names are distinct."""
    listed = [given] if isinstance(given, str) or not isinstance(given, Sequence) else given
    scenarios = [get_scenario(scenario) for scenario in listed]
    if not scenarios or len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("Give at least one scenario, each with a name of its own.")
    return scenarios
