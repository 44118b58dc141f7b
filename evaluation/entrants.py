"""Who takes part in a study: built-in agents, shipped policies, and users' own."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import agents
from agents import Agent, OracleMPC, Policy, SB3Agent
from agents.base import PredictiveAgent
from agents.files import SHIPPED_POLICIES
from agents.registry import DATA_DRIVEN
from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from evaluation.literals import parse_parameters
from evaluation.scenarios import Scenario
from evaluation.user_code import import_agent

POLICIES = ("ppo", "sac", "td3")
BUILT_IN: dict[str, Any] = {"oracle": OracleMPC, **DATA_DRIVEN, **{name: name for name in POLICIES}}


class NoPolicyError(InputError):
    """No shipped policy suits the scenario. The leaderboard says so, and the study goes on."""


@dataclass(frozen=True)
class Entrant:
    """A label, and how to make its agent.

    Attributes:
        source: A class or function that makes an agent, an agent, or a shipped policy's name.
        parameters: Keywords for a class or function.
    """

    label: str
    source: Any
    parameters: dict[str, Any] = field(default_factory=dict)

    def accepts(self, parameter: str) -> bool:
        if not _is_factory(self.source):
            return False
        try:
            inspect.signature(self.source).bind_partial(**{parameter: None})
        except TypeError:
            return False
        return True

    def with_parameters(self, parameters: Mapping[str, Any]) -> "Entrant":
        """A copy with those of `parameters` that it accepts."""
        accepted = {name: value for name, value in parameters.items() if self.accepts(name)}
        return replace(self, parameters=self.parameters | accepted)

    def maker(self, scenario: Scenario) -> Callable[[], Agent]:
        """A function that makes the agent. What can be seen to be wrong is refused here."""
        source, parameters, setup = self.source, self.parameters, scenario.setup
        if not _is_factory(source):
            if parameters:
                raise InputError(f"{self.label} is ready-made and takes no parameters.")
            agent = _shipped(source, scenario) if isinstance(source, str) else source
            if isinstance(agent, Policy | SB3Agent):
                try:
                    agent.fit(None, setup.task)
                except InputError as error:
                    kind = NoPolicyError if isinstance(source, str) else InputError
                    raise kind(f"{self.label} cannot run on {scenario.name}. {error}") from None
            return partial(_itself, agent)
        if source is OracleMPC:
            parameters = {"plant": setup.plant, "plant_changes": setup.plant_changes} | parameters
        maker = replace(self, parameters=parameters).bound()
        if source in BUILT_IN.values():
            maker()._own_task(setup.task)
        return maker

    def bound(self) -> Callable[[], Any]:
        """The class or function with its parameters, which are checked against its signature."""
        signature = inspect.signature(self.source)
        try:
            signature.bind(**self.parameters)
        except TypeError as error:
            known = ", ".join(signature.parameters) or "none"
            raise InputError(f"{self.label}: {error}. Its parameters are: {known}.") from None
        return partial(self.source, **self.parameters)

    def learning_curve(self, scenario: Scenario) -> list[list[float]]:
        """[steps, vs_oracle] of a policy's validation on this scenario during its training."""
        agent = _shipped(self.source, scenario) if isinstance(self.source, str) else self.source
        curve = agent.recipe.get("curve", []) if isinstance(agent, Policy) else []
        return [
            [point["steps"], point["scores"][scenario.name]["vs_oracle"]]
            for point in curve
            if scenario.name in point["scores"]
        ]


def as_entrants(given: Any) -> list[Entrant]:
    """Entrants from a list of agents, or a mapping of labels to them. None means all built-in."""
    if given is None:
        given = list(BUILT_IN)
    if isinstance(given, Mapping):
        entrants = [replace(_entrant(agent), label=str(label)) for label, agent in given.items()]
    else:
        many = isinstance(given, Sequence) and not isinstance(given, str)
        entrants = [_entrant(agent) for agent in (given if many else [given])]
    labels = [entrant.label for entrant in entrants]
    if not labels:
        raise InputError("Name at least one agent.")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"Two agents are called {twice[0]!r}. Label them, as in \"spc(label='mine')\" or, "
            "in Python, agents={'mine': agent}."
        )
    return entrants


def _entrant(agent: Any) -> Entrant:
    if isinstance(agent, str | os.PathLike):
        return _parse(os.fspath(agent).strip())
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


def _parse(text: str) -> Entrant:
    """name, module:Class, file.py[:Class] or a stored policy, then maybe (parameters)."""
    name, parameters = text, {}
    if "(" in text and not os.path.exists(text):  # noqa: PTH110 (Path raises on long names)
        # A folder's name may hold brackets too.
        starts = [i for i, letter in enumerate(text) if letter == "("]
        is_path = [os.path.exists(text[:i].rpartition(":")[0] or text[:i]) for i in starts]  # noqa: PTH110
        start = starts[is_path.index(True) if any(is_path) else 0]
        if text.endswith(")"):
            name, parameters = text[:start].strip(), parse_parameters(text[start + 1 : -1])
    label = str(parameters.pop("label", text))
    source, _, member = name.rpartition(":")
    if name in BUILT_IN:
        return Entrant(label, BUILT_IN[name], parameters)
    if name.endswith(".py"):
        return Entrant(label, import_agent(name), parameters)
    if source and member.isidentifier():
        return Entrant(label, import_agent(source, member), parameters)
    if name.endswith(".zip"):
        raise InputError(
            f"{name} looks like a stable-baselines3 file, which is a pickle and can run code. If "
            "you trust it, load it in Python and pass the model to evaluation.compare."
        )
    if not (name and os.path.exists(name)) and Path(name).name == name and "." not in name:  # noqa: PTH110
        lookup("agent", name, BUILT_IN)
    stored = agents.load(name)
    if isinstance(stored, PredictiveAgent):
        # It would be fitted afresh, and the row would not show the controller in the file.
        raise InputError(
            f"{name} holds a fitted controller, not a policy. Enter its method by name."
        )
    return Entrant(label, stored, parameters)


def has_policy(algorithm: str, scenario: Scenario) -> bool:
    return (SHIPPED_POLICIES / str(scenario.env_id) / f"{algorithm}.npz").exists()


def _shipped(algorithm: str, scenario: Scenario) -> Policy:
    if not has_policy(algorithm, scenario):
        raise NoPolicyError(
            f"No {algorithm} policy is shipped for {scenario.name}; `ddpc-gym train` makes one."
        )
    return agents.shipped_policy(algorithm, str(scenario.env_id))


def _is_factory(source: Any) -> bool:
    return isinstance(source, type) or (callable(source) and not isinstance(source, Agent))


def _itself(agent: Agent) -> Agent:
    return agent
