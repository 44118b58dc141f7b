"""The one stability test and its three users, against the poles themselves."""

import control
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from agents import N4SID, SPC, CausalSPC
from agents.analysis.frequency_response import contour
from agents.analysis.nominal_loop import is_nominally_stable, loop_matrix
from agents.analysis.stability import is_stable
from agents.control.pid import Gains
from agents.tuning.pid import UNSTABLE
from agents.tuning.pid_quadratic import QuadraticObjective
from ddpc_gym import LinearPlant
from evaluation import get_scenario

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 12))
def test_a_polynomial_is_stable_if_its_roots_are_inside_the_contour(seed, order):
    polynomial = np.append(1.0, np.random.default_rng(seed).normal(0, 0.4, order))
    z = contour(512)[:257]
    radius = np.abs(np.roots(polynomial)).max() / abs(z[0])
    assume(abs(radius - 1) > 5e-3)
    assert is_stable(np.polyval(polynomial[::-1], 1 / z)) == (radius < 1)


@given(SEEDS, st.sampled_from([0.5, 0.95, 1.0, 1.05]))
def test_the_pid_objective_tells_stable_gains_as_python_control_does(seed, pole):
    P, integral, D = np.random.default_rng(seed).normal([1, 0.05, 0], [2, 0.1, 1])
    model = LinearPlant([[pole, 1], [0, 0.6]], [[0], [0.1]], [[1, 0]])
    z = control.tf("z")
    law = (P + integral * z / (z - 1) + D * 0.5 * (z - 1) / (z - 0.5)) / z
    radius = np.abs(control.feedback(law * 0.1 / (z - pole) / (z - 0.6)).poles()).max()
    assume(abs(radius - 1) > 1e-4)
    objective = QuadraticObjective(model, *np.ones((3, 1, 1)), peak=2)
    value = objective(Gains(*np.reshape([P, integral, D], (3, 1, 1)), 0.5))
    assert (value < UNSTABLE) == (radius < 1)


@pytest.mark.parametrize("method", [SPC, CausalSPC, N4SID])
@pytest.mark.parametrize("terminal", [False, True])
def test_a_short_horizon_is_unstable_on_its_own_predictor_as_the_poles_say(method, terminal):
    info = get_scenario("four-tank").env().reset(seed=1000)[1]
    controller = method(terminal=terminal).fit(info["data"], info["task"]).controller
    radius = np.abs(np.linalg.eigvals(loop_matrix(controller))).max()
    assert is_nominally_stable(controller) == (radius < 1 + 1e-4) == terminal
