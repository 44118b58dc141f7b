import control
import numpy as np
import pandas as pd
import pytest
from nfoursid.nfoursid import NFourSID
from numpy.testing import assert_allclose

from agents import N4SID, PID
from evaluation import compare, get_scenario
from tests.support.helpers import LAG, episode, fitted, lag, small_mimo


def pulse_response(A, B, C, D, steps=5):
    return np.array([D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(steps - 1))])


@pytest.mark.parametrize("feedthrough", [False, True])
def test_n4sid_finds_the_order_and_agrees_with_a_published_package(feedthrough):
    env = small_mimo(feedthrough=feedthrough, excitation_steps=4000, noise_std=0.01, past=10)
    data, plant = env.reset(seed=1000)[1]["data"], env.setup.plant
    agent = N4SID().fit(data, env.task)
    assert (agent.chosen["order"], agent.chosen["feedthrough"]) == (plant.states, feedthrough)
    peer = NFourSID(
        pd.DataFrame(np.hstack([data.u, data.y]), columns=list("abxyz")),
        list("xyz"),
        list("ab"),
        10,
    )
    peer.subspace_identification()
    theirs = peer.system_identification(rank=plant.states)[0]
    ours = agent.prediction_matrix[:, 50:52].reshape(5, 3, 2)
    assert_allclose(ours, pulse_response(theirs.a, theirs.b, theirs.c, theirs.d), atol=2e-3)
    assert_allclose(ours, pulse_response(plant.A, plant.B, plant.C, plant.D), atol=2e-3)


def test_the_pid_has_the_sensitivity_peak_that_it_was_tuned_for():
    P, integral, D, pole, _ = fitted(lag(change_weight=1e-3), PID()).gains
    z = control.tf("z")
    law = (
        P.item() + integral.item() * z / (z - 1) + D.item() * (1 - pole) * (z - 1) / (z - pole)
    ) / z
    sensitivity = control.feedback(1, law * control.ss2tf(control.ss(LAG.A, LAG.B, LAG.C, 0, True)))
    assert np.abs(sensitivity.poles()).max() < 1
    assert 1.5 < np.abs(sensitivity(np.exp(1j * np.linspace(0.01, np.pi, 500)))).max() < 1.65


def test_the_pid_does_not_wind_up():
    env = lag(input_min=-1, input_max=1, episode_steps=260, reference=[10.0] * 200 + [1.0])
    u, y, _ = episode(env, PID())
    assert u[150] == 1 and np.abs(y[225:] - 1).max() < 0.05


@pytest.mark.parametrize("name", ["paper", "tank", "reactor"])
def test_both_baselines_hold_their_loops(name):
    scenario = get_scenario(name).replace(episode_steps=600)
    rows = {
        row["agent"]: row for row in compare(scenario, ["n4sid-mpc", "pid"], [1000], workers=1).rows
    }
    assert rows["n4sid-mpc"]["vs_oracle"] < 1.1 and rows["pid"]["error"] < 0.5
