"""A user's own one-step model and cost, from `from_model` and from `identify`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import agents
from agents import SPC, AdaptiveSPC, KernelSPC, Loop, Model, OracleMPC, PredictiveAgent, from_model
from agents.methods.registry import METHODS
from benchmarks.any_model import pendulum, pendulum_reward
from ddpc_gym import DDPCWarning, InputError, Task
from evaluation import compare, get_scenario, run_episode
from tests.support.helpers import LAG, episode, fitted, lag
from tests.support.plans import Lags, observation

PENDULUM = get_scenario("pendulum")
TASK = Task(1, 1, 2, 10, input_min=-1, input_max=1)


class Bent(Model):
    def step(self, x, u):
        return 0.8 * x + np.sin(u[:, :1]) * (1 - 0.3 * np.tanh(x))


class WithJacobians(Bent):
    def jacobians(self, x, u):
        by_x, by_u = 0.8 - 0.3 * np.sin(u) / np.cosh(x) ** 2, np.cos(u) * (1 - 0.3 * np.tanh(x))
        return by_x[:, None], by_u[:, None]


def bent_row(x, u, x_next, variance, parameters):
    x_next[0] = parameters[0] * x[0] + np.sin(u[0]) * (1 - 0.3 * np.tanh(x[0]))


class Compiled(Bent):
    def compiled_step(self):
        return bent_row, (0.8,)


class Lifted(Bent):
    """The same plant on the state [1, exp y]."""

    def state(self, u_past, y_past):
        return np.column_stack([np.ones(len(y_past)), np.exp(y_past[:, -1])])

    def step(self, x, u):
        return np.column_stack([x[:, 0], np.exp(super().step(self.output(x), u))])

    def output(self, x):
        return np.log(x[:, 1:])


def in_single_precision(x, u):
    return Bent().step(np.float32(x), np.float32(u))


def closed_loop(agent, steps=30, set_point=1.5, plant=Bent().step, y=0.0, **given):  # noqa: B008
    loop, x = Loop(agent, 0, y), np.full((1, 1), y)
    for _ in range(steps):
        x = plant(x, loop.step(x[0], set_point, **given)[None])
    return x.item(), loop


@pytest.mark.parametrize("model", [WithJacobians(), Compiled(), Lifted(), in_single_precision])
def test_every_form_of_a_model_gives_the_same_plan(model):
    plain, other = (from_model(m, TASK) for m in (Bent(), model))
    for agent in (plain, other):
        agent.act(observation(TASK, 0.2, -1, 2))
    assert_allclose(other.plan.inputs, plain.plan.inputs, atol=2e-3)
    assert_allclose(other.predict([0, 0.2], [0, -1], other.plan.inputs), other.plan.outputs, 1e-5)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_linear_model_gives_the_plan_of_the_condensed_qp(seed):
    rng, plant = np.random.default_rng(seed), Lags(seed, 2, 3)
    limits = {"input_min": -1, "input_max": 1, "rate_max": 0.4, "joint_limits": [1, 2, 1.5]}
    task = Task(2, 3, 1, 6, output_max=0.8, input_price=[0.1, 0], input_weight=0.01, **limits)
    obs = observation(task, 0.1, rng.uniform(-1, 0.5, 3), rng.uniform(-2, 2, 3))
    linear, general = (plant.agent(form, task) for form in ("predictor", "model"))
    assert_allclose(general.act(obs), linear.act(obs), atol=1e-4)
    assert_allclose(general.plan.outputs, linear.plan.outputs, atol=1e-4)


def test_a_delay_comes_from_the_past_window():
    class Delayed(Model):  # LAG is measured before its input acts
        def state(self, u_past, y_past):
            return np.hstack([y_past[:, -1], u_past[:, -1]])

        def step(self, x, u):
            return np.hstack([x @ [[0.8], [0.4]], u])

    env = lag(noise_std=0.0, episode_steps=30, rate_max=0.5)
    ours, oracle = episode(env, from_model(Delayed(), env.task)), episode(env, OracleMPC(LAG))
    assert_allclose(ours[0], oracle[0], atol=1e-4)


@pytest.mark.parametrize(("cost", "margin"), [(None, 0.001), (pendulum_reward, 0.03)])
def test_the_true_pendulum_does_as_well_as_the_oracle(cost, margin):
    short = PENDULUM.replace(episode_steps=80)
    ours = from_model(pendulum, short.setup.task, cost=cost)
    results = compare(short, {"mine": ours, "oracle": "oracle"}, [1000], workers=1)
    rows = {row["agent"]: row for row in results.rows}
    assert rows["mine"]["return"] == pytest.approx(rows["oracle"]["return"], rel=margin)
    assert (rows["mine"]["learning"], rows["mine"]["samples"]) == ("given model", 0)


def test_a_linear_cost_gives_the_linear_programs_optimum():
    plant, prices = Lags(4), np.random.default_rng(0).uniform(1, 3, (12, 1))
    task = Task(1, 1, 1, 12, input_min=0, input_max=1, output_min=0.7, change_weight=0)
    task = task.replace(disturbances=1, output_limit_weight=1e6)
    agent = from_model(lambda x, u: plant(x, u[:, :1]), task, cost=lambda y, u: u[:, 0] * u[:, 1])
    agent.act(observation(task, 0, 1, 0, d=np.vstack([0, prices])))
    response = plant.outputs(np.zeros(1), np.eye(12)[..., None])[..., 0].T
    free = plant.outputs(np.ones(1), np.zeros((12, 1)))[:, 0]
    best = linprog(prices[:, 0], -response, free - 0.7, bounds=(0, 1)).fun
    assert (agent.plan.inputs * prices).sum() == pytest.approx(best, rel=0.005)
    assert agent.plan.outputs.min() > 0.695


def test_a_cost_need_not_be_smooth_or_finite():
    def cost(y, u):
        return np.where(y[:, 0] > 2.5, np.inf, np.abs(y[:, 0] - 2.2) > 0.1)

    assert closed_loop(from_model(Bent(), TASK, cost=cost), set_point=None)[0] == pytest.approx(
        2.2, abs=0.1
    )


def test_kernel_spc_takes_a_cost_even_on_a_linear_plant():
    agent = KernelSPC(cost=lambda y, u: np.abs(y[:, 0] - 1), change_weight=0.01)
    _, y, _ = episode(lag(episode_steps=30), agent)
    assert y[10:] == pytest.approx(1, abs=0.06) and not agent.is_linear


def test_a_variance_keeps_the_plan_from_where_the_model_is_unsure():
    class Unsure(Bent):
        def variance(self, x, u):
            return 10 * np.maximum(u - 0.2, 0) ** 2

    sure, unsure = (from_model(m, TASK).act(observation(TASK, 0, 0, 2)) for m in (Bent(), Unsure()))
    assert unsure < 0.6 * sure


@pytest.mark.parametrize("model", [Bent(), Lifted()])
def test_offset_free_control_removes_a_model_error(model):
    def plant(x, u):
        return 0.9 * Bent().step(x, u) - 0.1

    plain, free = (from_model(model, TASK, offset_free=on) for on in (False, True))
    assert closed_loop(plain, plant=plant)[0] < 1.4
    assert closed_loop(free, 60, plant=plant)[0] == pytest.approx(1.5, abs=1e-3)


def test_without_data_a_loop_takes_readings_of_any_size():
    task = TASK.replace(change_weight=1e8)
    agent = from_model(lambda x, u: 0.5 * x + 1e5 * u, task)
    y, loop = closed_loop(agent, 60, 1e5, agent.identify(None).step, y=-3e4, input_max=0.9)
    assert y == pytest.approx(1e5) and loop.alarm is None


@pytest.mark.parametrize("limits", [(None, None), (0, None), (-1, 1)])
@pytest.mark.parametrize("has_cost", [False, True])
def test_without_data_the_units_do_not_matter(limits, has_cost):
    def settled(a, b, c):
        def plant(x, u):
            return x + 0.2 * b * (u / a - np.sin(x / b) / 2 - x / b / 4)

        low, high = (limit and limit * a for limit in limits)
        weights = {"error_weight": c / b**2, "change_weight": 0}
        task = Task(1, 1, 1, 8, input_min=low, input_max=high, output_max=1.5 * b, **weights)
        cost = (lambda y, u: c * ((u / a) ** 2 - 4 * y / b)) if has_cost else None
        return closed_loop(from_model(plant, task, cost=cost), 25, 2 * b, plant)[0] / b

    for units in [(1e6, 1e-6, 1), (1e-6, 1e6, 1e-8)]:
        assert settled(*units) == pytest.approx(1.5, abs=0.003)


def test_a_study_keeps_the_agents_own_weights_and_says_what_it_replaces():
    short, task = PENDULUM.replace(episode_steps=5), PENDULUM.setup.task
    calm = run_episode(short, lambda: from_model(pendulum, task, input_weight=1e3), 1000)
    other = run_episode(short, lambda: from_model(pendulum, task.replace(input_max=1)), 1000)
    assert calm.effort < 0.1 * other.effort and not calm.warning
    assert "another input_max" in other.warning


def test_with_data_a_loop_rejects_a_wild_reading():
    plant = Lags()
    loop = Loop(from_model(plant, TASK, data=plant.data()), 0, 0)
    assert loop.step(1e6, 0) == pytest.approx(0, abs=1e-6)


def test_a_model_never_sees_nan_and_a_hopeless_one_holds_the_input():
    def explosive(x, u):
        assert np.isfinite(x).all() and (np.abs(u) <= 1).all()
        return x**3 + u

    assert closed_loop(from_model(explosive, TASK), 10, 0.3, explosive)[0] == pytest.approx(
        0.3, 0.01
    )
    agent = from_model(lambda x, u: np.nan * x, TASK)
    with pytest.warns(DDPCWarning, match="NaN or infinity"):
        assert agent.act(observation(TASK, 0.4, 0, 1)) == 0.4 and agent.failures == 1


@pytest.mark.parametrize("method", [*METHODS.values(), OracleMPC], ids=lambda m: m.__name__)
def test_no_agent_ignores_the_identify_of_its_subclass(method):
    class Reversed(method):
        def identify(self, dataset):
            predictor, task = SPC().identify(dataset), dataset.task
            predictor.response[:, -task.future :] *= -1
            return predictor

    env = lag(episode_steps=5, input_min=-1, input_max=1)
    arguments = [LAG] * (method is OracleMPC)
    assert episode(env, Reversed(*arguments, terminal=False))[0].max() < 0


@pytest.mark.parametrize("method", [PredictiveAgent, KernelSPC, OracleMPC])
def test_identify_may_return_a_model(method):
    class Mine(method):
        def identify(self, dataset):
            return type("Reversed", (Model,), {"step": lambda _, x, u: pendulum(x, -u)})()

    short = PENDULUM.replace(episode_steps=1)
    arguments = [short.setup.plant] * (method is OracleMPC)
    makers = lambda: Mine(*arguments), lambda: from_model(pendulum, short.setup.task)
    mine, true = (run_episode(short, make, 1000, trace=True).trace["u"] for make in makers)
    assert_allclose(mine, np.negative(true), atol=0.01)


def test_an_adaptive_agent_goes_on_from_its_subclasss_predictor():
    class Cautious(AdaptiveSPC):
        def identify(self, dataset):
            predictor = super().identify(dataset)
            return replace(predictor, penalty=np.eye(dataset.regressors())[-8:])

    plain, cautious = (episode(lag(), m(staleness=0))[1][-1] for m in (AdaptiveSPC, Cautious))
    assert cautious < 0.9 * plain


def test_a_subclass_may_wrap_the_kernel_model():
    class Wrapped(Model):
        def __init__(self, inner):
            self.step, self.state, self.variance = inner.step, inner.state, inner.variance

    class Mine(KernelSPC):
        def identify(self, dataset):
            return Wrapped(super().identify(dataset))

    short = PENDULUM.replace(episode_steps=60)
    ours, theirs = (run_episode(short, m, 1000).own_return for m in (Mine, KernelSPC))
    assert ours == pytest.approx(theirs, rel=0.01)


def test_the_command_line_takes_a_function_that_makes_the_agent(cli):
    Path("mine.py").write_text(
        "from agents import from_model\nfrom ddpc_gym import Task\n"
        "def make():\n    return from_model(lambda x, u: x + 1e-4 * u[:, :1], Task())\n"
    )
    line = "compare --scenario extraction --agent mine.py:make --seeds 1 --workers 1"
    status, out, _ = cli(line)
    assert status == 0 and "failed" not in out


def test_an_episode_depends_on_no_earlier_one():
    agent, obs = (
        from_model(Bent(), TASK, cost=lambda y, u: np.abs(y - 1)),
        observation(TASK, 0, 0, 0),
    )
    first = agent.act(obs)
    closed_loop(agent, 5, None)
    assert_array_equal([agent.act(obs), agent.act(obs)], [first] * 2)


def with_method(**methods):
    return from_model(type("Wrong", (Bent,), methods)(), TASK)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: from_model(Bent, TASK), "an instance"),
        (lambda: from_model(Model(), TASK), r"write step\(self, x, u\)"),
        (lambda: from_model(Bent(), {}), "must be a ddpc_gym.Task"),
        (lambda: from_model(lambda x, u: x[:, 0], TASK), r"step gave shape \(17,\).*\(17, 1\)"),
        (lambda: from_model(lambda x, u: None, TASK), "step gave shape"),
        (lambda: with_method(state=lambda _, u, y: y), "state gave shape"),
        (lambda: with_method(output=lambda _, x: x.T), "output gave shape"),
        (lambda: with_method(variance=lambda _, x, u: 1.0), "variance gave shape"),
        (lambda: with_method(jacobians=lambda _, x, u: x), "a pair"),
        (lambda: with_method(jacobians=lambda _, x, u: (x, u)), "jacobians gave shape"),
        (lambda: from_model(lambda x, u: np.eye(1) @ x, TASK), r"ValueError.*write x @ A\.T"),
        (lambda: with_method(state=lambda _, u, y: y[:, -3]), "IndexError.*past = 2"),
        (lambda: from_model(Bent(), TASK, cost=lambda y, u, r: y), "takes y and u"),
        (lambda: from_model(Bent(), TASK, cost=np.add).retune(error_weight=1), "Penalty"),
        (lambda: from_model(Bent(), TASK, cost=1.0), "must be a function"),
        (lambda: from_model(Bent(), TASK, cost=lambda y, u: y.sum()), "one cost per row"),
        (lambda: from_model(Bent(), TASK).save("c.npz"), "holds no code"),
        (lambda: fitted(lag(), KernelSPC(cost=lambda y, u: y)).save("c.npz"), "holds no code"),
        (lambda: agents.export_c(from_model(Bent(), TASK), "c", "c"), "runs in Python"),
    ],
)
def test_what_cannot_work_is_refused(call, cure, tmp_path):
    with pytest.raises(InputError, match=cure):
        call()
    assert not list(tmp_path.iterdir())
