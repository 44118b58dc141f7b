"""Parsing of an agent's specification, as typed after `--agent` on the command line.

The benchmark and the fitting of logs both use this module to turn a text into something that makes
a controller. The text takes one of these forms, optionally followed by keyword parameters in
brackets:

    deepc(lambda_g=1e4)    a built-in agent's name
    module:Class           a class or function in an importable module
    file.py[:Class]        the same in a file; the name may be left out if it has one agent
    my-ppo                 the file or folder of a stored policy

Parameters are parsed as literals and never evaluated.
"""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import agents
from agents.base import PredictiveAgent
from ddpc_gym import InputError
from ddpc_gym.errors import lookup
from evaluation.loading.literals import parse_parameters
from evaluation.loading.user_code import import_agent


def parse_agent(
    text: str, known: Mapping[str, Any], methods: tuple[str, ...] = ("fit", "act")
) -> tuple[str, Any, dict[str, Any]]:
    """Split an agent's specification into (label, source, parameters).

    Args:
        text: The specification, in one of the forms that the module lists.
        known: The built-in agents by name.
        methods: The methods by which the agent's class is recognised in a file.

    Returns:
        The label, which is the `label` parameter or else the whole text; the source, which is a
            value of `known`, the user's class or function, or a loaded policy; and the other
            parameters.

    Raises:
        InputError: The text names nothing that can be loaded, or names a pickle or a fitted
            predictive controller.
    """
    name, parameters = text, {}
    if "(" in text and not os.path.exists(text):  # noqa: PTH110 (Path raises on long names)
        # A path may hold brackets too, so prefer the bracket that follows an existing path.
        starts = [i for i, letter in enumerate(text) if letter == "("]
        is_path = [os.path.exists(text[:i].rpartition(":")[0] or text[:i]) for i in starts]  # noqa: PTH110
        start = starts[is_path.index(True) if any(is_path) else 0]
        if text.endswith(")"):
            name, parameters = text[:start].strip(), parse_parameters(text[start + 1 : -1])
    label = str(parameters.pop("label", text))
    source, _, member = name.rpartition(":")
    if name in known:
        return label, known[name], parameters
    if name.endswith(".py"):
        return label, import_agent(name, "", methods), parameters
    if source and member.isidentifier():
        return label, import_agent(source, member, methods), parameters
    if name.endswith(".zip"):
        raise InputError(
            f"{name} looks like a stable-baselines3 file, which is a pickle and can run code. If "
            "you trust it, load it in Python and pass the model to evaluation.compare."
        )
    if name == "gp-mpc":
        raise InputError(
            "gp-mpc learns from an environment's reward. Run it with `ddpc-gym learn`."
        )
    if not (name and os.path.exists(name)) and Path(name).name == name and "." not in name:  # noqa: PTH110
        lookup("agent", name, known)
    stored = agents.load(name)
    if isinstance(stored, PredictiveAgent):
        # A study would refit the controller, so its scores would not be those of the file.
        raise InputError(
            f"{name} holds a fitted controller, not a policy. Enter its method by name."
        )
    if isinstance(stored, agents.GPMPC):
        raise InputError(
            f"{name} holds a GPMPC that has learnt already. Evaluate it in Python, or enter "
            "gp-mpc by name in `ddpc-gym learn`."
        )
    return label, stored, parameters


def bind_parameters(label: str, source: Any, parameters: Mapping[str, Any]) -> Callable[[], Any]:
    """Bind `parameters` to a class or function, and return a factory that takes no arguments.

    Raises:
        InputError: The parameters do not match the signature. The message starts with `label`.
    """
    signature = inspect.signature(source)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        known = ", ".join(signature.parameters) or "none"
        raise InputError(f"{label}: {error}. Its parameters are: {known}.") from None
    return partial(source, **parameters)
