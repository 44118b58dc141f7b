"""GPMPC through its public interface. benchmarks/learning.py has the long cases."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy.linalg import solve_discrete_are

import agents
from agents import GPMPC
from agents.methods.gp_mpc import stored
from ddpc_gym import DDPCWarning, InputError
from evaluation import get_scenario, learning_curves, run_episode
from tests.support.reward_envs import Integrator, Switched, episode_return, random_transitions


def learnt(env, steps, seed=1000, **settings):
    return GPMPC(seed, **settings).learn(env, steps, progress=False)


def shortfall(agent, pole=1.0):
    """The cost of an episode of `Integrator` over that of the LQR, from the Riccati equation."""
    env = Integrator(pole)
    best = solve_discrete_are(pole, 0.2, 1.0, 0.1).item() * env.reset(seed=5)[0].item() ** 2
    return -episode_return(agent, env, 5) / best


@pytest.fixture(scope="module")
def agent():
    return learnt(Integrator(), 80)


class Blind:
    """An environment that shows nothing but its spaces, `reset` and `step`."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.reset = lambda seed: (env.reset(seed=seed)[0], None)
        self.step = lambda action: (*env.step(action)[:4], None)


def test_the_pendulum_swings_up_as_fast_as_with_the_true_model():
    pendulum = learnt(Blind(gym.make("Pendulum-v1")), 400)
    scenario, seeds = get_scenario("pendulum"), (1000, 1001, 1002)
    oracle = partial(agents.OracleMPC, scenario.setup.plant)
    best = sum(run_episode(scenario, oracle, seed).own_return for seed in seeds)
    assert sum(episode_return(pendulum, gym.make("Pendulum-v1"), s) for s in seeds) > 1.1 * best
    assert pendulum.chosen["circles"] == [[0, 1]]


def test_the_mountain_car_finds_its_goal_by_exploring():
    car = learnt(Blind(gym.make("MountainCar-v0")), 40)
    assert not car.chosen["has_goal"]
    car.learn(gym.make("MountainCar-v0"), 600, progress=False)
    assert car.chosen["has_goal"]
    assert episode_return(car, gym.make("MountainCar-v0"), 1000) > -125


def test_it_matches_the_lqr(agent):
    assert shortfall(agent) < 1.02


def test_a_plant_that_runs_away_does_not_spoil_the_controller():
    assert shortfall(learnt(Integrator(pole=1.6), 200), pole=1.6) < 1.05


def test_units_and_offsets_do_not_matter():
    env = gym.wrappers.TransformObservation(Integrator(), lambda x: 1e4 + 300 * x, None)
    env = gym.wrappers.TransformReward(env, lambda r: 1e-5 * (r + 40))
    other = learnt(env, 80)

    class Rescaled:
        def act(self, x):
            return other.act(1e4 + 300 * x)

    assert shortfall(Rescaled()) < 1.02


@pytest.mark.parametrize(
    "actions",
    [
        spaces.Discrete(3, start=-4),
        spaces.MultiDiscrete([2, 3], start=[1, -1]),
        spaces.MultiBinary(2),
    ],
    ids=str,
)
def test_discrete_actions_are_labels_and_survive_a_file(actions):
    learnt(Switched(actions), 80).save("a.npz")
    env = Switched(actions)
    episode_return(agents.load("a.npz"), env, 5)
    assert abs(env.x.item()) < 0.2  # within one step of the optimum


def test_it_makes_exactly_the_steps_and_goes_on(capsys):
    env = Integrator()
    own = GPMPC().learn(env, 1)
    assert own.model is None and own.act([1.0]) in env.action_space
    assert "1/1" in capsys.readouterr().err
    own.learn(env, 18, reset=False, progress=False).learn(env, 0, progress=False)
    assert (env.steps, env.resets, own.num_timesteps) == (19, 1, 19)
    own.learn(env, 6, progress=False)
    assert (env.steps, env.resets, own.num_timesteps) == (25, 2, 25)
    assert not capsys.readouterr().err


def test_a_seed_decides_the_run_and_predicting_does_not_disturb_it():
    first, second, third = (learnt(Integrator(), 20, seed) for seed in (1, 1, 2))
    episode_return(second, Integrator(), 0)
    returns = [
        episode_return(own.learn(Integrator(), 20, progress=False), Integrator(), 5)
        for own in (first, second, third)
    ]
    assert returns[0] == returns[1] != returns[2]


def test_each_row_of_a_batch_has_its_own_plan(agent):
    starts = np.array([[0.9], [-0.6]])
    first, state = agent.predict(starts, episode_start=np.ones(2, bool))
    second, _ = agent.predict(starts + 0.2 * first, state, np.zeros(2, bool))
    for row, x in enumerate(starts):
        assert agent.predict(x, episode_start=True)[0] == first[row]
        assert agent.act(x + 0.2 * first[row]) == second[row]


def test_the_plan_and_the_model_are_those_of_the_plant(agent):
    action = agent.predict([0.8], episode_start=True)[0]
    plan = agent.plan
    assert plan.inputs[0] == pytest.approx(action) and len(plan.inputs) == 20
    assert plan.outputs[:, 0] == pytest.approx(0.8 + 0.2 * plan.inputs.cumsum(), abs=1e-4)
    assert agent.model.step([[0.3, 0.0]], [[2.0]])[0, 0] == pytest.approx(0.7, abs=1e-5)


def test_a_loaded_agent_acts_and_learns_as_the_saved_one():
    saved = learnt(Integrator(), 30, horizon=12)
    saved.save("a.npz")
    loaded = GPMPC.load("a.npz")
    for _ in range(2):
        assert episode_return(loaded, Integrator(), 5) == episode_return(saved, Integrator(), 5)
        assert loaded.chosen == saved.chosen and loaded.chosen["horizon"] == 12
        for own in (saved, loaded):
            own.learn(Integrator(), 15, progress=False)


def test_a_file_with_any_array_missing_or_misshapen_is_refused(agent):
    agent.save("a.npz")
    arrays = dict(np.load("a.npz", allow_pickle=False))
    optional = {
        "kernel_bounds",
        "kernel_relations",
        "kernel_span",
        "kernel_inputs",
        "kernel_circles",
    }
    for name in arrays.keys() - optional:
        wrong = {name: np.zeros((3, 5, 7, 2))}
        for damaged in ({key: arrays[key] for key in arrays.keys() - {name}}, arrays | wrong):
            np.savez("b.npz", **damaged)
            with pytest.raises(InputError, match="damaged"):
                GPMPC.load("b.npz")


def test_a_known_reward_replaces_the_learnt_one(agent):
    def towards_two(obs, action, next_obs):
        return -1e-6 * (next_obs[:, 0] - 2) ** 2  # in other units than the environment's

    agent.save("a.npz")
    for own in (
        learnt(Integrator(), 40, reward=towards_two),
        GPMPC.load("a.npz", reward=towards_two),
    ):
        episode_return(own, env := Integrator(), 5)
        assert env.x == pytest.approx(2, abs=0.05)
    own.save("b.npz")
    with pytest.warns(DDPCWarning, match="saved with a known reward"):
        agents.load("b.npz")


@pytest.mark.parametrize(
    ("reward", "message"),
    [(lambda obs: 0, "raised TypeError"), (lambda *_: 0.0, "one reward per row"), (3, "function")],
)
def test_a_faulty_known_reward_is_refused_before_any_step(reward, message):
    env = Integrator()
    with pytest.raises(InputError, match=message):
        learnt(env, 20, reward=reward)
    assert env.steps == 0


def test_it_learns_from_arrays_in_any_order():
    order = np.random.default_rng(0).permutation(100)
    columns = [column[order] for column in random_transitions(Integrator(), 100)]
    offline = GPMPC().learn_from(*columns, action_space=Integrator.action_space)
    assert shortfall(offline) < 1.02
    assert offline.learn(Integrator(), 5, progress=False).num_timesteps == 105


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_learns_from_minari_with_dict_observations(monkeypatch, tmp_path):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    space = spaces.Dict({"x": Integrator.observation_space, "on": spaces.Box(0, 1, (2,))})

    def keyed():
        def observe(x):
            return {"x": x, "on": np.ones(2, np.float32)}

        return gym.wrappers.TransformObservation(Integrator(), observe, space)

    y, u, rewards, following, terminated, truncated = random_transitions(Integrator(), 100)
    episodes = [
        minari.data_collector.EpisodeBuffer(
            observations={
                "x": np.vstack([y[rows], following[rows][-1]]),
                "on": np.ones((21, 2), "f"),
            },
            actions=u[rows],
            rewards=list(rewards[rows]),
            terminations=list(terminated[rows]),
            truncations=list(truncated[rows]),
        )
        for rows in np.arange(100).reshape(5, 20)
    ]
    dataset = minari.create_dataset_from_buffers(
        "own/integrator-v0", episodes, observation_space=space, action_space=Integrator.action_space
    )
    GPMPC().learn_from(dataset).save("a.npz")
    offline = GPMPC.load("a.npz")
    assert offline.num_timesteps == 100
    rows = random_transitions(keyed(), 10, seed=1)  # arrays of dicts
    assert offline.learn_from(*rows).num_timesteps == 110
    best = episode_return(learnt(Integrator(), 60), Integrator(), 5)
    assert episode_return(offline, keyed(), 5) == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (0, np.full((30, 1), np.nan), "NaN"),
        (0, np.zeros((30, 2)), "shape"),
        (1, np.zeros((30, 2)), "each row must have shape"),
        (2, np.zeros(29), "rewards has 29 rows"),
        (2, np.full(30, 1e30), "diverges"),
        (3, None, "Give next_observations"),
        (4, np.full(30, 0.99), "only True and False"),
    ],
)
def test_faulty_arrays_are_refused_and_change_nothing(agent, column, value, message):
    columns = random_transitions(Integrator(), 30)
    columns[column] = value
    with pytest.raises(InputError, match=message):
        agent.learn_from(*columns)
    assert agent.num_timesteps == 80


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation_space": spaces.Box(0, 255, (84, 84, 3), np.uint8)}, "images"),
        ({"observation_space": spaces.Discrete(16)}, "must be a Box"),
        ({"action_space": spaces.Box(-np.inf, np.inf, (1,))}, "unbounded"),
        ({"action_space": spaces.MultiDiscrete([60] * 20)}, "at most 64"),
        ({"action_space": spaces.Box(1, 1, (1,))}, "fixed entry"),
        ({"action_space": spaces.Text(3)}, "action space"),
        ({"num_envs": 2}, "one Gymnasium environment"),
    ],
)
def test_other_spaces_are_refused_at_once(changes, message):
    vars(env := Integrator()).update(changes)
    with pytest.raises(InputError, match=message):
        learnt(env, 10)
    assert env.resets == 0


def test_mistakes_name_their_cure(agent, monkeypatch):
    monkeypatch.setattr(stored, "MAX_TRANSITIONS", 100)
    for call, message in [
        (lambda: GPMPC().act([0.0]), "Call learn"),
        (lambda: GPMPC().save("a.npz"), "Call learn"),
        (lambda: GPMPC().learn("Pendulum-v1", 10), "gymnasium.make"),
        (lambda: GPMPC().learn_from(*random_transitions(Integrator(), 5)), "action_space="),
        (lambda: agent.learn(gym.make("CartPole-v1"), 10), "make a new GPMPC"),
        (lambda: agent.learn(Integrator(), 21), "above the limit"),
        (lambda: agent.act(Integrator().reset()), "obs, info ="),
        (lambda: agents.Loop(agent, u=0, y=0), "needs no Loop"),
        (lambda: agent.act([0.0, 1.0]), r"must be \(1,\)"),
        (lambda: GPMPC.load(next(agents.files.SHIPPED_POLICIES.glob("*/*.npz"))), "no GPMPC"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_fault_of_the_environment_keeps_the_steps_before_it():
    env = gym.wrappers.TransformReward(Integrator(), lambda r: r if env.env.steps < 31 else np.nan)
    with pytest.raises(InputError, match="reward holds NaN"):
        (own := GPMPC()).learn(env, 50, progress=False)
    assert own.num_timesteps == 30 and own.act([1.0]) < 0


def test_the_harness_draws_its_curve():
    curves = learning_curves(
        {"short": lambda: gym.make("CartPole-v1", max_episode_steps=60)},
        "gp-mpc",
        [1000],
        steps=90,
        points=[10],
        episodes=1,
        workers=1,
        progress=False,
    )
    assert curves.runs[0].steps == [10, 90] and curves.runs[0].mean_returns[-1] == 60


def test_the_commands_for_set_points_refuse_it_and_say_where_it_belongs(agent, cli):
    agent.save("a.npz")
    for line in ("compare --agent gp-mpc", "compare --agent a.npz"):
        status, _, error = cli(line)
        assert status and "ddpc-gym learn" in error
