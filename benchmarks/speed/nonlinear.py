"""kernel-spc and from_model beside do-mpc, with the pendulum's true model, cost and horizon."""

import warnings
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import agents
from benchmarks.any_model import pendulum
from benchmarks.nonlinear import NOISY
from benchmarks.timing import SEED, Replay, Trial, in_turns, print_table, print_verdicts
from ddpc_gym import Task
from ddpc_gym.checks import Array
from evaluation import Scenario, get_scenario, run_episode

PENDULUM = get_scenario("pendulum")
SEEDS = range(SEED, SEED + 5)


class DoMPC:
    """The model leaves out the clip on the speed, whose kink would slow IPOPT."""

    def fit(self, data: Any, task: Task) -> "DoMPC":
        import casadi

        with warnings.catch_warnings(action="ignore"):  # of optional parts that are not installed
            import do_mpc

        model = do_mpc.model.Model("discrete")
        angle, speed = (model.set_variable("_x", name) for name in ("angle", "speed"))
        torque = model.set_variable("_u", "torque")
        next_speed = speed + 0.75 * casadi.sin(angle) + 0.15 * torque
        model.set_rhs("speed", next_speed)
        model.set_rhs("angle", angle + 0.05 * next_speed)
        model.setup()
        error = casadi.vertcat(casadi.cos(angle) - 1, casadi.sin(angle), speed)
        stage = error.T @ casadi.DM(task.error_weight) @ error
        mpc = self._mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = task.future, 0.05
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=stage, lterm=stage + task.input_weight.item() * torque**2)
        mpc.set_rterm(torque=task.change_weight.item())
        mpc.bounds["lower", "_u", "torque"] = task.input_min.item()
        mpc.bounds["upper", "_u", "torque"] = task.input_max.item()
        mpc.setup()
        self._task, self._angle = task, None
        return self

    def act(self, obs: Array) -> Array:
        cos, sin, speed = self._task.split(obs)[1][-1]
        angle = np.arctan2(sin, cos)
        if self._angle is None:
            self._mpc.x0 = np.array([angle, speed])
            self._mpc.set_initial_guess()
        else:  # without jumps, so that the last solution stays a good start
            angle = np.unwrap([self._angle, angle])[1]
        self._angle = angle
        return self._mpc.make_step(np.array([angle, speed])).ravel()


def episodes(scenario: Scenario, make: Any) -> tuple[Trial, Trial]:
    """Trials of all steps of some episodes, and of one's fit."""
    replays = [Replay(scenario, make(), seed) for seed in SEEDS]
    return lambda: np.concatenate([replay.steps() for replay in replays]), replays[0].fits


def main(rounds: int = 3) -> None:
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    # Without noise, the pendulum is linear in its circle. With noise it needs the multi-step fit
    # and the filter, and with its speed hidden a second order too.
    variants = {"kernel-spc": PENDULUM, "with noise": NOISY["noise of 0.1"]}
    variants["speed hidden"] = NOISY["its speed hidden, noise of 0.05"]
    steps, fits = {"do-mpc": episodes(PENDULUM, DoMPC)[0]}, {}
    for name, scenario in variants.items():
        steps[name] = episodes(scenario, agents.KernelSPC)[0]
        for samples in (1000, 10_000):
            longer = scenario.replace(excitation_steps=samples)
            steps[f"{name}, {samples:,}"], fits[f"{name}, {samples:,}"] = episodes(
                longer, agents.KernelSPC
            )
    own = partial(agents.from_model, pendulum, PENDULUM.setup.task)
    steps["from_model"] = episodes(PENDULUM, own)[0]
    swing_up = get_scenario("swing-up").replace(excitation_steps=1000)
    steps["swing-up, 1,000"], fits["swing-up, 1,000"] = episodes(swing_up, agents.KernelSPC)
    times = in_turns(steps | {f"fit of {name}": trial for name, trial in fits.items()}, rounds)
    # Each call's median over the rounds, so that the operating system's pauses drop out.
    calls = {name: np.median(values, axis=0) for name, values in times.items()}

    for name, make in {"do-mpc": DoMPC, "kernel-spc": agents.KernelSPC}.items():
        mean = np.mean([run_episode(PENDULUM, make, seed).own_return for seed in SEEDS])
        print(f"{name}: a mean return of {mean:.1f} in these episodes")
    rows = [
        (name, np.median(calls[name]), calls[name].mean(), np.quantile(calls[name], 0.99), fit)
        for name in steps
        for fit in [np.median(calls[f"fit of {name}"]) / 1000 if name in fits else ""]
    ]
    title = f"Microseconds per nonlinear step, beside do-mpc {metadata.version('do-mpc')}"
    print_table(title, ["", "median", "mean", "99th", "`fit`, ms"], rows)
    peer, targets = calls["do-mpc"], []
    for name in variants:
        ours, fit = calls[name], np.median(calls[f"fit of {name}, 1,000"])
        growth = calls[f"{name}, 10,000"].mean() / calls[f"{name}, 1,000"].mean()
        targets += [
            (f"{name}: mean step / do-mpc's", ours.mean() / peer.mean(), "<=", 0.1),
            (
                "its 99th percentile / do-mpc's median",
                np.quantile(ours, 0.99) / np.median(peer),
                "<=",
                1,
            ),
            ("a fit of 1,000 samples / do-mpc's mean step", fit / peer.mean(), "<=", 600),
            (
                "a fit of 10,000 samples / of 1,000",
                np.median(calls[f"fit of {name}, 10,000"]) / fit,
                "<=",
                10,
            ),
            ("its mean step with 10,000 samples / with 1,000", growth, "<=", 1.1),
        ]
    targets += [
        ("from_model: mean step / do-mpc's", calls["from_model"].mean() / peer.mean(), "<=", 1)
    ]
    print_verdicts("Nonlinear targets", targets)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
