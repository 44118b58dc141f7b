import copy
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import signal

from agents import (
    N4SID,
    SPC,
    AdaptiveSPC,
    AveragedDeePC,
    CausalSPC,
    DeePC,
    GammaDDPC,
    IVDeePC,
    Loop,
    export_c,
)
from agents.export.compiled import CompiledLoop, Library
from benchmarks.random_plants import random_plant
from ddpc_gym import LinearPlant, Setup, Steps, TrackingEnv, Trajectory
from evaluation import design_controller

ROOT = Path(__file__).parents[2]
COMMAND = str(Path(sys.executable).with_name("ddpc-gym"))
ACCURATE = [SPC, IVDeePC, DeePC, GammaDDPC, CausalSPC, AdaptiveSPC, N4SID]
DATA_DRIVEN = [*ACCURATE, AveragedDeePC]
LAG = LinearPlant([[0.8]], [[0.4]], [[1.0]])


def lag(**changes):
    settings = {"past": 6, "future": 8, "excitation_steps": 400, "episode_steps": 120}
    return TrackingEnv(Setup.of(LAG, reference=2.0, **settings), **changes)


def two_plate(**changes):
    return TrackingEnv("TwoPlate-v0", **changes)


def small_mimo(seed=1, feedthrough=False, **changes):
    """A random plant with two inputs and three outputs, whose limits are active at every step."""
    rng = np.random.default_rng(seed)
    setup = Setup.of(
        random_plant(rng, 2, 3, feedthrough),
        reference=Steps(rng.uniform(-3, 3, (4, 3)), hold=15),
        noise_std=0.05,
        excitation_steps=200,
        episode_steps=60,
        past=6,
        future=5,
        input_min=[-1.5, -2],
        input_max=[1, 2],
        rate_max=[0.5, 0.8],
        error_weight=[[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]],
        input_weight=[0.01, 0.05],
    )
    return TrackingEnv(setup, **changes)


def start(env, agent, seed=1000, samples=None):
    """Fit the agent to a new episode's data, and return the first observation."""
    obs, info = env.reset(seed=seed)
    agent.fit(info["data"].last(samples or len(info["data"])), info["task"])
    return obs


def run(env, agent, obs, steps):
    for _ in range(steps):
        obs, *_, info = env.step(agent.act(obs))
        assert not info["clipped"]
    return obs


def episode(env, agent, seed=1000, samples=None):
    """(u, y, r) of a whole episode."""
    run(env, agent, start(env, agent, seed, samples), env.setup.episode_steps)
    return env.signals()


def hankel(data, past, future):
    """U_p, Y_p, U_f, Y_f, written out as in the paper."""
    columns = range(len(data) - past - future + 1)

    def block(signal, first, rows):
        return np.column_stack([signal[j + first : j + first + rows].ravel() for j in columns])

    return [block(s, *rows) for rows in ((0, past), (past, future)) for s in (data.u, data.y)]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def through_loop(env, agent, seed=1000, measure=lambda k, y: y, **limits):
    """The `Loop` after a whole episode of a fitted agent. `limits` are functions of the step."""
    obs, info = env.reset(seed=seed)
    task, before = env.task, info["data"][:-1]
    loop = Loop(agent, before.u, before.y, d=before.d if task.disturbances else None)
    for k in range(env.setup.episode_steps):
        (u, y, r), d = task.split(obs), task.disturbance(obs)
        ahead = {name: limit(k) for name, limit in limits.items()}
        if task.disturbances:
            ahead |= {"disturbance": d[task.past - 1], "forecast": d[task.past :]}
        obs = env.step(loop.step(measure(k, y[-1]), r, applied=u[-1], **ahead))[0]
    return loop


def fitted(env, agent, seed=1000):
    start(env, agent, seed)
    return agent


def bump_test(rows=1500, lag=100, dead=35, noise=0.02, seed=0):
    """A log of gain 0.5 around u = y = 40, and a function that runs that plant."""
    pole, rng = np.exp(-1 / lag), np.random.default_rng(seed)
    holds = rng.integers((lag + dead) // 4, lag + dead, rows)
    u = np.repeat(np.resize([20.0, -20.0], rows), holds)[:rows]
    y = signal.lfilter([0] * (dead + 1) + [0.5 * (1 - pole)], [1, -pole], u)

    def closed_loop(loop, steps, set_point=45.0, load=0.0):
        inputs, outputs = [40.0] * (dead + 1), [40.0]
        for k in range(steps):
            inputs.append(loop.step(outputs[-1] + rng.normal(0, noise), set_point).item())
            outputs.append(
                40 + pole * (outputs[-1] - 40) + 0.5 * (1 - pole) * (inputs[k] + load - 40)
            )
        return np.array(inputs[dead:]), np.array(outputs)

    return Trajectory(u + 40, y + 40 + rng.normal(0, noise, rows)), closed_loop


def steps(rows, levels, seed=0, holds=(4, 30)):
    """Random holds at each of the levels in turn, in a random order."""
    rng = np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(levels) for _ in range(rows)])[:rows]
    return np.repeat(order, rng.integers(*holds, rows))[:rows].astype(float)


def lagged(u, lag, dead=0):
    """Of gain 1, from rest at the first value."""
    pole = np.exp(-1 / lag)
    return u[0] + signal.lfilter([0] * (dead + 1) + [1 - pole], [1, -pole], u - u[0], axis=0)


def noisy(y, std=0.01):
    return y + np.random.default_rng(0).normal(0, std, y.shape)


def heater(loop, samples, set_point=48.0, read=None, apply=None, seed=0):
    """Inputs and temperatures of the plant of examples/heater.csv, from rest at 50 and 45.

    `read(k, temperature)` and `apply(k, power, the one before)` stand for a sensor and an actuator.
    """
    rng, temperature, power, rows = np.random.default_rng(seed), 45.0, 50.0, []
    for k in range(samples):
        measured = temperature + rng.normal(0, 0.05)
        temperature += (20 + power / 2 - temperature) / 20
        wanted = loop.step(read(k, measured) if read else measured, set_point).item()
        power = apply(k, wanted, power) if apply else wanted
        rows.append((wanted, temperature))
    return np.transpose(rows)


@cache
def _designed_heater(**settings):
    log = ROOT / "examples/heater.csv"
    return design_controller(log, "power", "temp", input_min=0, input_max=100, **settings).agent


def designed_heater(**settings):
    return copy.deepcopy(_designed_heater(**settings))


def write_csv(path, data, header="time,u,y"):
    table = np.column_stack([np.arange(len(data)), data.u, data.y, data.d])
    np.savetxt(path, table, "%.8g", ",", header=header, comments="")


@contextmanager
def opened(path, *widths):
    """A page in Chromium, which must log nothing, ask for nothing else, and fit each width."""
    from playwright.sync_api import sync_playwright

    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if chromium is None:
        pytest.skip("Chromium is not on the PATH")
    url, events, requests = Path(path).resolve().as_uri(), [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = browser.new_page(viewport={"width": widths[0], "height": 800})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: events.append(happened))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        yield page
        for width in widths:
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") == width
    assert events == []
    assert [request for request in requests if not request.startswith("data:")] == [url]


_LIBRARIES = {}


def compiled(agent, float32=False, flags=("-O0",), checked=False):
    """Makes loops of the exported C, as `partial(Loop, agent)` does of the agent.

    Unless `checked`, the export skips its own checks, which compile the C up to three more times.
    """
    need("cc")
    checks = {"passes_self_test": lambda *_: True, "check_float32_error": lambda *_: (None, None)}
    with nullcontext() if checked else mock.patch.multiple("agents.export.agreement", **checks):
        folder = export_c(agent, "ctl", "c", float32=float32).folder
    key = (*(path.read_bytes() for path in sorted(folder.glob("ctl*"))), *flags)
    if key not in _LIBRARIES:
        _LIBRARIES[key] = Library(folder, "ctl", flags)
    return partial(CompiledLoop, _LIBRARIES[key])


def need(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"{missing[0]} is not on the PATH")


def build_sketch(sketch, board):
    """Into the folder build."""
    need("arduino-builder", "avr-gcc")
    Path("build").mkdir()
    options = "-hardware /usr/share/arduino/hardware -hardware /usr/share/arduino-builder"
    # Debian's core needs a macro that Debian's compiler lacks in C++.
    options += " -tools /usr/bin -prefs compiler.cpp.extra_flags=-DDECIMAL_DIG=17"
    places = ["-fqbn", f"arduino:avr:{board}", "-build-path", Path("build").resolve()]
    command = ["arduino-builder", *options.split(), *places, sketch]
    return subprocess.run(command, capture_output=True, text=True)


def sh(*words, **options):
    done = subprocess.run(
        [*map(str, words)], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def wait_until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)
