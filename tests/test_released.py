"""What each release offered. Never write a released*.json again: a later release adds a file."""

import importlib
import json

import pytest

from tests import surface
from tests.helpers import ROOT

RELEASES = {p.stem: json.loads(p.read_text()) for p in sorted(ROOT.glob("tests/released*.json"))}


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


@pytest.mark.parametrize(
    ("release", "path"), [(name, path) for name in RELEASES for path in RELEASES[name]["names"]]
)
def test_a_released_name_takes_the_calls_that_it_took(release, path):
    then, thing = RELEASES[release]["names"][path], surface.public_names()[path]
    assert getattr(importlib.import_module(then["defined in"]), path.partition(":")[2]) is thing
    now = surface.describe(thing)
    assert_takes_the_same_calls(then["arguments"], now["arguments"])
    for name, arguments in then["members"].items():
        assert_takes_the_same_calls(arguments, now["members"][name])


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_and_ids_stay(release):
    then = RELEASES[release]
    flags, commands = surface.flags(), {flag.split()[0] for flag in then["flags"]}
    # A flag that had to be given may become optional.
    kept = {
        flag: [*flags[flag][:2], flags[flag][2] or was[2]] for flag, was in then["flags"].items()
    }
    assert kept == then["flags"]
    added = [flag for flag in flags if flag.split()[0] in commands and flag not in then["flags"]]
    assert [flag for flag in added if flags[flag][2]] == []
    assert set(then["ids"]) <= set(surface.ids())
