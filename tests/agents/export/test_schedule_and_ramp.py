"""The gain schedule and the set-point ramp of the exported C, against Python."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agents import SPC, KalmanMPC, Loop, export_c
from agents.export import agreement
from ddpc_gym import Task, Trajectory
from tests.support.helpers import compiled, fitted, lag, need, steps

pytestmark = pytest.mark.filterwarnings("ignore:Alarm")


class Exchanger:
    """Its gain falls with the flow, which is the second of two measured disturbances."""

    def __init__(self):
        self.temp, self.rng = 40.0, np.random.default_rng(0)

    def __call__(self, steam, inlet, flow):
        reading = self.temp + self.rng.normal(0, 0.05)
        self.temp += (inlet + steam / flow - self.temp) / 6
        return reading


@pytest.fixture(scope="module")
def scheduled():
    rng, plant = np.random.default_rng(0), Exchanger()
    flow = np.tile([2, 1, 3, 1.5, 2.5], 2).repeat(120)
    steam = flow * steps(len(flow), [10, 15, 20, 25, 30], holds=(5, 25))
    d = np.column_stack([rng.uniform(19, 21, 40).repeat(30), flow])
    data = Trajectory(steam, [*map(plant, steam, *d.T)], d)
    task = Task(1, 1, 6, 8, disturbances=2, input_min=0, input_max=70, rate_max=8)
    agent = KalmanMPC().fit(data, task.replace(set_point_rate=1.5))
    assert agent.controller.schedule.channel == 1
    return agent


@pytest.mark.parametrize("replan_every", [1, 3])
def test_c_follows_python_through_the_regions(scheduled, replan_every, monkeypatch):
    """The flow is noisy at the edges, readings are lost, and prices and limits are active."""
    monkeypatch.setattr(scheduled.controller, "replan_every", 1)
    monkeypatch.setattr(scheduled.controller, "_window", None)
    scheduled.controller.hold_plans(replan_every)
    flows = 2 + np.cos(np.arange(300) / 25) + np.random.default_rng(1).normal(0, 0.03, 300)

    def inputs(loop):
        plant, u = Exchanger(), [60.0]
        for k, flow in enumerate(flows):
            y = plant(u[-1], 20, flow) * (np.nan if k % 17 == 0 else 1)
            d = [20, flow * (np.nan if k % 13 == 5 else 1)]
            extras = {"input_price": 0.5} if k % 50 > 30 else {}
            u.append(loop.step(y, [50, 30][k // 40 % 2], disturbance=d, **extras).item())
        return np.array(u)

    u = inputs(compiled(scheduled)(60, 40, [20, 3]))
    assert_allclose(u, inputs(Loop(scheduled, 60, 40, d=[20, 3])), rtol=0, atol=1e-8)
    assert u.max() == pytest.approx(70)


def test_the_self_test_crosses_all_regions_on_a_ramp_and_the_header_tells_of_both(scheduled):
    need("cc")
    exported, edges = (
        export_c(scheduled, "ctl", "c", float32=True),
        scheduled.controller.schedule.edges,
    )
    assert exported.self_test_passed and exported.doubt is None
    run = agreement.self_test_tables(scheduled, np.float64)
    assert set(np.searchsorted(edges, run["D"][:, 1])) == set(range(len(edges) + 1))
    assert np.abs(np.diff(run["R"], axis=0)).max() > 3 * 1.5 * scheduled.stride
    header = Path("c/ctl.h").read_text()
    assert f"d[1] selects one of {len(edges) + 1}" in header and "at most 1.5 per" in header


def test_a_ramp_is_tracked_at_its_rate():
    agent = fitted(lag(change_weight=1e-4, set_point_rate=0.05), SPC())
    loop, env, outputs = compiled(agent)(0, 0), lag(), [0.0]
    env.reset(seed=0)
    past = np.zeros((2, agent.task.past))
    for _ in range(30):
        u = loop.step(outputs[-1], 1.0).item()
        outputs.append(agent.predict(*past, np.full(agent.task.future, u))[0].item())
        past = np.column_stack([past[:, 1:], [u, outputs[-1]]])
    assert_allclose(outputs[4:], np.minimum(0.05 * np.arange(4, 31), 1), atol=0.01)
