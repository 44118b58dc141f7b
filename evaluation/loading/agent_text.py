"""An agent as it is typed after `--agent`."""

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


def parse_agent(text: str, known: Mapping[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    """(label, source, parameters) of a text.

    It is a known name, module:Class, file.py[:Class] or a stored policy, then maybe (parameters).
    """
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
    if name in known:
        return label, known[name], parameters
    if name.endswith(".py"):
        return label, import_agent(name), parameters
    if source and member.isidentifier():
        return label, import_agent(source, member), parameters
    if name.endswith(".zip"):
        raise InputError(
            f"{name} looks like a stable-baselines3 file, which is a pickle and can run code. If "
            "you trust it, load it in Python and pass the model to evaluation.compare."
        )
    if not (name and os.path.exists(name)) and Path(name).name == name and "." not in name:  # noqa: PTH110
        lookup("agent", name, known)
    stored = agents.load(name)
    if isinstance(stored, PredictiveAgent):
        # It would be fitted afresh, and the row would not show the controller in the file.
        raise InputError(
            f"{name} holds a fitted controller, not a policy. Enter its method by name."
        )
    return label, stored, parameters


def bound(label: str, source: Any, parameters: Mapping[str, Any]) -> Callable[[], Any]:
    """A class or function with its parameters, which are checked against its signature."""
    signature = inspect.signature(source)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        known = ", ".join(signature.parameters) or "none"
        raise InputError(f"{label}: {error}. Its parameters are: {known}.") from None
    return partial(source, **parameters)
