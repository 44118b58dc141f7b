"""What each release offered. Never write a released*.json again: a later release adds a file."""

import importlib
import json
import pickle
import subprocess
import sys

import pytest

import ddpc_gym
from ddpc_gym.aliases import FORMER_PATHS
from tests.compatibility import surface
from tests.support.helpers import ROOT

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


@pytest.mark.parametrize("present", FORMER_PATHS)
def test_a_former_path_is_reached_by_import_and_by_attribute(present):
    names = [name for name in vars(importlib.import_module(present)) if name[0].isupper()]
    for former in FORMER_PATHS[present]:
        found, (package, *parts) = {}, former.split(".")
        exec(f"from {former} import *", found)
        module = importlib.import_module(package)
        for part in parts:
            module = getattr(module, part)
        assert module is importlib.import_module(former)
        for name in set(names) & set(found):
            assert found[name] is getattr(sys.modules[present], name)


@pytest.mark.parametrize(
    "code",
    [
        "from evaluation.logs.log import read_log",
        "import evaluation; evaluation.rigs.recording.record_log",
        "import agents; agents.spc.SPC; from agents import deepc; deepc.DeePC",
        "import gymnasium as g; g.envs.registration.load_env_creator('ddpc_gym.env:TrackingEnv')",
    ],
)
def test_a_former_path_may_be_a_programs_first_import(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_users_pickle_finds_a_class_that_has_moved():
    assert pickle.loads(b"cddpc_gym.references\nSteps\n.") is ddpc_gym.Steps


@pytest.mark.parametrize("package", ["ddpc_gym", "agents", "evaluation", "evaluation.logs"])
def test_a_path_that_never_was_is_still_an_error(package):
    assert not hasattr(importlib.import_module(package), "nothing")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"{package}.nothing")
