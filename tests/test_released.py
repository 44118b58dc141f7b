"""What release 0.1.0 offered. Never write released.json again: a later release adds a file."""

import importlib
import json

import pytest

from tests import surface
from tests.helpers import ROOT

RELEASED = json.loads((ROOT / "tests/released.json").read_text())


def assert_takes_the_same_calls(then, now):
    if then is None:
        return
    # An argument that had to be given may gain a default.
    required = {name for name, _, default in then if default is None}
    now = [[name, kind, None if name in required else default] for name, kind, default in now]
    placed = [argument for argument in then if argument[1].startswith("POSITIONAL")]
    assert now[: len(placed)] == placed
    assert [argument for argument in then if argument not in now] == []
    added = [argument for argument in now if argument not in then]
    assert all(default or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_released_name_takes_the_calls_that_it_took(path):
    then, thing = RELEASED["names"][path], surface.public_names()[path]
    assert getattr(importlib.import_module(then["defined in"]), path.partition(":")[2]) is thing
    now = surface.describe(thing)
    assert_takes_the_same_calls(then["arguments"], now["arguments"])
    for name, arguments in then["members"].items():
        assert_takes_the_same_calls(arguments, now["members"][name])


def test_released_flags_and_ids_stay():
    flags, commands = surface.flags(), {flag.split()[0] for flag in RELEASED["flags"]}
    assert {flag: flags.get(flag) for flag in RELEASED["flags"]} == RELEASED["flags"]
    added = [
        flag for flag in flags if flag.split()[0] in commands and flag not in RELEASED["flags"]
    ]
    assert [flag for flag in added if flags[flag][2]] == []
    assert set(RELEASED["ids"]) <= set(surface.ids())
