"""The entrants of a benchmark study: built-in agents, shipped policies and users' own agents.

Users give `compare` and `sweep` their agents as names, classes, instances or stable-baselines3
models. This module turns each into an `Entrant`, a label with the means to make the agent for any
scenario. The "oracle" is MPC with the true model, and a "shipped policy" is a trained
reinforcement-learning network that comes with the package.
"""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import agents
from agents import PID, Agent, OracleMPC, Policy, PredictiveAgent, SB3Agent
from agents.base import task_with_agent_weights
from agents.files import SHIPPED_POLICIES
from agents.methods.registry import DATA_DRIVEN, METHODS
from ddpc_gym import InputError
from evaluation.benchmark.designed import Designed
from evaluation.benchmark.diagnosis import has_short_horizon
from evaluation.benchmark.scenarios import Scenario
from evaluation.loading.agent_text import bind_parameters, parse_agent

POLICIES = ("ppo", "sac", "td3")
# A study runs these agents unless it names others. A string stands for a shipped policy.
DEFAULT_AGENTS: dict[str, Any] = {
    "oracle": OracleMPC,
    **DATA_DRIVEN,
    "pid": PID,
    **{name: name for name in POLICIES},
}
BUILT_IN = DEFAULT_AGENTS | METHODS | {"designed": Designed}
# The default agents where an environment's own reward ranks them. Such plants are mostly nonlinear,
# and two linear methods are enough to show how the others would do.
_RETURN_AGENTS = ("oracle", "kernel-spc", "causal-spc", "deepc", "ppo", "sac")
# These two of them run only on the built-in plants, which make up the published leaderboard.
_BUILT_IN_ONLY = ("oracle", "deepc")
# These join the default agents where the horizon is too short for the paper's problem.
_WITH_TERMINAL_COST = ("deepc(terminal=True)", "spc(terminal=True)")


class AbsentError(InputError):
    """The scenario has no such shipped policy, or no oracle. The study notes that and goes on."""


@dataclass(frozen=True)
class Entrant:
    """A labelled agent in a study, and how to make it.

    Attributes:
        label: The name on the leaderboard.
        source: A class or function that makes an agent, an agent, or a shipped policy's name.
        parameters: Keyword arguments for a class or function.
    """

    label: str
    source: Any
    parameters: dict[str, Any] = field(default_factory=dict)

    def accepts(self, parameter: str) -> bool:
        """Whether the source is a class or function that takes this keyword argument."""
        if not _is_factory(self.source):
            return False
        try:
            inspect.signature(self.source).bind_partial(**{parameter: None})
        except TypeError:
            return False
        return True

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Entrant":
        """Return a copy with those of `parameters` added that the source accepts."""
        accepted = {name: value for name, value in parameters.items() if self.accepts(name)}
        return replace(self, parameters=self.parameters | accepted)

    def maker(self, scenario: Scenario) -> Callable[[], Agent]:
        """Return a function without arguments that makes the agent for a scenario.

        Mistakes that show without running an episode are refused here, before the study starts.

        Raises:
            AbsentError: The scenario has no oracle, or no shipped policy that fits.
            InputError: The parameters are wrong, or the agent does not fit the task.
        """
        source, parameters, setup = self.source, self.parameters, scenario.setup
        if not _is_factory(source):
            if parameters:
                raise InputError(f"{self.label} is ready-made and takes no parameters.")
            agent = _load_shipped(source, scenario) if isinstance(source, str) else source
            if isinstance(agent, Policy | SB3Agent):
                try:
                    agent.fit(None, setup.task)
                except InputError as error:
                    kind = AbsentError if isinstance(source, str) else InputError
                    raise kind(f"{self.label} cannot run on {scenario.name}. {error}") from None
            return partial(_identity, agent)
        if source is OracleMPC:
            if not (scenario.has_oracle or "plant" in parameters):
                raise AbsentError(f"{scenario.name} has no oracle, since its model is unknown.")
            parameters = scenario.oracle_settings | parameters
        maker = bind_parameters(self.label, source, parameters)
        if source in BUILT_IN.values() and isinstance(agent := maker(), PredictiveAgent):
            task_with_agent_weights(agent, setup.task)
        return maker

    def learning_curve(self, scenario: Scenario) -> list[list[float]]:
        """A trained policy's validation scores on a scenario, as [steps, vs_oracle or return].

        The list is empty for any other agent.
        """
        agent = (
            _load_shipped(self.source, scenario) if isinstance(self.source, str) else self.source
        )
        curve = agent.recipe.get("curve", []) if isinstance(agent, Policy) else []
        measure = "return" if scenario.ranks_by_return else "vs_oracle"
        name = scenario.name
        if curve and scenario.ranks_by_return and isinstance(self.source, str):
            (name,) = curve[0]["scores"]  # the same environment, perhaps under another name
        scores = ((point["steps"], point["scores"].get(name, {})) for point in curve)
        return [[steps, score[measure]] for steps, score in scores if measure in score]


def as_entrants(given: Any, scenario: Scenario | None = None) -> list[Entrant]:
    """Make entrants from one agent, a list of agents, or a mapping from labels to agents.

    None gives the default agents for `scenario`. The labels must be distinct.
    """
    if given is None and scenario and scenario.ranks_by_return:
        given = [
            name for name in _RETURN_AGENTS if scenario.has_oracle or name not in _BUILT_IN_ONLY
        ]
    elif given is None:
        given = list(DEFAULT_AGENTS)
        given += _WITH_TERMINAL_COST if scenario and has_short_horizon(scenario) else ()
    if isinstance(given, Mapping):
        entrants = [replace(_as_entrant(agent), label=str(label)) for label, agent in given.items()]
    else:
        many = isinstance(given, Sequence) and not isinstance(given, str)
        entrants = [_as_entrant(agent) for agent in (given if many else [given])]
    labels = [entrant.label for entrant in entrants]
    if not labels:
        raise InputError("Name at least one agent.")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"Two agents are called {twice[0]!r}. Label them, as in \"spc(label='mine')\" or, "
            "in Python, agents={'mine': agent}."
        )
    return entrants


def _as_entrant(agent: Any) -> Entrant:
    if isinstance(agent, str | os.PathLike):
        return Entrant(*parse_agent(os.fspath(agent).strip(), BUILT_IN))
    if _is_factory(agent):
        return Entrant(getattr(getattr(agent, "func", agent), "__name__", "agent"), agent)
    if isinstance(agent, Agent):
        return Entrant(type(agent).__name__, agent)
    if hasattr(agent, "policy") and hasattr(agent, "get_vec_normalize_env"):
        return Entrant(type(agent).__name__, SB3Agent(agent))
    raise InputError(
        f"A {type(agent).__name__} is no agent. Give a name, an object or class with fit and act, "
        "or a stable-baselines3 model."
    )


def has_policy(algorithm: str, scenario: Scenario) -> bool:
    """Whether the package ships a policy of this algorithm for the scenario's environment."""
    return (SHIPPED_POLICIES / str(scenario.env_id) / f"{algorithm}.npz").exists()


def _load_shipped(algorithm: str, scenario: Scenario) -> Policy:
    if not has_policy(algorithm, scenario):
        raise AbsentError(
            f"No {algorithm} policy is shipped for {scenario.name}; `ddpc-gym train` makes one."
        )
    return agents.shipped_policy(algorithm, str(scenario.env_id))


def _is_factory(source: Any) -> bool:
    return isinstance(source, type) or (callable(source) and not isinstance(source, Agent))


def _identity(agent: Agent) -> Agent:
    return agent
