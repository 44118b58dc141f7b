"""The public surface as data: names, arguments with their defaults, flags and ids.

`python -m tests.compatibility.surface > tests/released-COMMIT.json` records a release.
"""

import argparse
import importlib
import inspect
import json
from unittest import mock

import gymnasium as gym

MODULES = ["ddpc_gym", "ddpc_gym.sb3", "agents", "evaluation"]
OURS = ("ddpc_gym", "agents", "evaluation")


def arguments(function):
    """[name, kind, default] of each parameter; None for what is not called."""
    if not callable(function):
        return None
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def members(thing):
    if not inspect.isclass(thing):
        return {}
    own = [base for base in thing.__mro__ if base.__module__.startswith(OURS)]
    names = sorted({name for base in own for name in vars(base) if not name.startswith("_")})
    return {name: arguments(getattr(thing, name)) for name in names}


def public_names():
    """By the path that exports each, and by the module that defines it."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found[f"{module.__name__}:{name}"] = getattr(module, name)
    metrics = importlib.import_module("evaluation.metrics")
    for name in ("tracking_error", "paper_error", "effort", "violation"):
        found[f"evaluation.metrics:{name}"] = getattr(metrics, name)
    return found


def describe(thing):
    return {"arguments": arguments(thing), "members": members(thing)}


def flags():
    """For each command and flag: [action, default, required]."""
    from evaluation.cli.arguments import parse

    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda parser, _: parser):
        commands = parse(["list"])._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": [type(action).__name__, action.default, action.required]
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def ids():
    from evaluation.cli.listing import listing

    environments = [k for k, spec in gym.registry.items() if "ddpc_gym" in str(spec.entry_point)]
    return environments + [line.split()[0] for line in listing().splitlines() if line]


def snapshot():
    """As JSON, with a line for each name and flag."""
    names = {
        path: {"defined in": getattr(thing, "__module__", None)} | describe(thing)
        for path, thing in public_names().items()
    }

    def lines(entries):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(v)}" for key, v in entries.items())

    parts = [f'"names": {{\n{lines(names)}\n }}', f'"flags": {{\n{lines(flags())}\n }}']
    return "{\n " + ",\n ".join([*parts, f'"ids": {json.dumps(ids())}']) + "\n}"


if __name__ == "__main__":
    print(snapshot())
