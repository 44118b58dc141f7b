import sys
from pathlib import Path

import numpy as np

from agents import SPC, AdaptiveSPC, AveragedDeePC, CausalSPC, DeePC, GammaDDPC, IVDeePC
from benchmarks.random_plants import random_plant
from ddpc_gym import LinearPlant, Setup, Steps, TrackingEnv

ROOT = Path(__file__).parents[1]
COMMAND = str(Path(sys.executable).with_name("ddpc-gym"))
ACCURATE = [SPC, IVDeePC, DeePC, GammaDDPC, CausalSPC, AdaptiveSPC]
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
