"""Checks that the tests run on a few seeds, and `make studies` on many."""

import pickle

import numpy as np

from agents import AdaptiveSPC
from evaluation import compare, get_scenario
from tests.support.helpers import rms, run, start, two_plate


def assert_it_follows_a_step_as_well_after(quiet_steps, forgetting, noise_std):
    before, after = 800, 800 + quiet_steps
    reference = np.zeros(after + 400)
    for step in (0, 200, 400, after):
        reference[step + 100 : step + 200] = 100
    env = two_plate(reference=reference, episode_steps=len(reference), noise_std=noise_std)
    agent = AdaptiveSPC(forgetting=forgetting)
    obs = run(env, agent, start(env, agent, samples=539), before)
    size = len(pickle.dumps(agent))
    run(env, agent, obs, len(reference) - before)
    _, y, r = env.signals()
    assert rms((y - r)[after + 50 :][:200]) < 1.05 * rms((y - r)[450:650])
    assert len(pickle.dumps(agent)) < 1.05 * size and agent.failures == 0


NEW = ["reactor", "cart-pendulum", "four-tank"]


def assert_the_causal_methods_hold(name, seeds):
    scenario = get_scenario(name).replace(episode_steps=500)
    for row in compare(scenario, ["causal-spc", "adaptive-spc"], seeds, workers=1).rows:
        assert row["vs_oracle"] < 1.15 and row["failures"] == 0
