"""The parts of gain scheduling, and the set-point ramp, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agents
from agents import SPC
from agents.control.set_point_ramp import SetPointRamp
from agents.models.lifting import Lifting
from agents.models.schedule import Schedule
from ddpc_gym import InputError, Task
from tests.support.helpers import fitted, lag


@pytest.mark.parametrize("seed", range(5))
def test_a_frozen_lifting_is_exact_at_the_ends_of_a_narrow_region(seed):
    rng = np.random.default_rng(seed)
    lifting = Lifting(1, np.array([0.0, 1, 3]), rng.normal(size=(3, 2)))
    level, u, other = rng.uniform(0, 2.9), rng.normal(size=(1, 2)), rng.normal()
    for low, high in ((level, level + 0.1), (level - 0.1, level)):
        frozen = lifting.frozen(level, low, high, 2) @ [*u[0], other, level, 1]
        assert_allclose(
            frozen, np.hstack(lifting.signals(u, np.array([[other, level]])))[0], atol=1e-12
        )


def test_a_region_is_left_only_beyond_its_hysteresis():
    schedule, region, seen = Schedule(0, (1.0, 2.0), 0.1, ("a", "b", "c")), None, []
    for level in (1.05, 0.95, 0.85, 1.05, 2.05, 1.95, -7, 9):
        seen.append(region := schedule.region(level, region))
    assert seen == [1, 1, 0, 0, 2, 2, 0, 2]


def test_the_ramp_goes_on_from_step_to_step_and_restarts_at_the_reading():
    task = Task(1, 2, 2, 4, set_point_rate=[0.5, np.inf])
    ramp, y = SetPointRamp(task), np.column_stack([np.arange(9) / 100, np.zeros(9)])

    def ramped(k):
        obs = task.observation(np.zeros((2, 1)), y[k : k + 2], np.full((4, 2), 1.8))
        return task.split(ramp.apply(obs))[2]

    assert_allclose(ramped(0), [[0.51, 1.8], [1.01, 1.8], [1.51, 1.8], [1.8, 1.8]])
    for _ in range(2):  # a repeated observation is no new step
        assert_allclose(ramped(1)[:, 0], [1.01, 1.51, 1.8, 1.8])
    assert ramped(5)[0, 0] == pytest.approx(0.56)


def test_a_ramp_is_stored_and_retuned():
    agent = fitted(lag(set_point_rate=0.05), SPC())
    obs = agent.task.observation(*np.zeros((2, agent.task.past)), np.ones(agent.task.future))
    agent.save("c.npz")
    ramped = agent.act(obs)
    assert_allclose(agents.load("c.npz").act(obs), ramped)
    assert agent.retune(set_point_rate=None).act(obs) > 2 * ramped > 0
    with pytest.raises(InputError, match="set_point_rate must be above 0"):
        agent.retune(set_point_rate=0)
