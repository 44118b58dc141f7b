"""The time of a step, beside bare DAQP, CVXPY and other libraries, all within one run."""

import argparse
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

import agents
from agents.methods.registry import DATA_DRIVEN
from benchmarks.speed import cortex_m4, deepc, embedded, gp_mpc, growth, nonlinear, yardsticks
from benchmarks.speed.tiny_mpc import TinyMPC
from benchmarks.timing import SEED, Replay, Trial, durations, in_turns, print_table, print_verdicts
from ddpc_gym.checks import Array
from evaluation import get_scenario, run_episode

PAPER = get_scenario("paper")
FIXED = ["spc", "iv-deepc", "deepc", "causal-spc", "gamma-ddpc"]
TINY = "TinyMPC's generated code"
# Too slow for every round: these are timed once, on a short episode.
SLOW = {"deepc-averaged, OSQP": agents.AveragedDeePC(solver="osqp")}
PROGRAMS = {
    "import gymnasium, scipy.linalg": "import gymnasium, scipy.linalg",
    "import ddpc_gym, agents": "import ddpc_gym, agents",
    "ddpc-gym --help": "from evaluation.cli import main; main(['--help'])",
}


def replays() -> dict[str, Replay]:
    makers = {"oracle": partial(agents.OracleMPC, PAPER.setup.plant)} | DATA_DRIVEN
    long, found = PAPER.replace(excitation_steps=5039, columns=5000), {}
    for name, make in makers.items():
        found[name] = Replay(PAPER, make())
        if name in FIXED:
            found[f"{name}, 5000 columns"] = Replay(long, make())
    for name, make in makers.items():
        if (label := f"{name}, OSQP") not in SLOW:
            found[label] = Replay(PAPER, make(solver="osqp"))
    return found | {n: Replay(PAPER, agents.shipped_policy(n)) for n in ("ppo", "sac", "td3")}


def environment_steps(env: gym.Env | gym.vector.VectorEnv, steps: int) -> Trial:
    """Small actions, so that the actuator rarely clips, as under a controller."""
    env.action_space.seed(SEED)
    actions = [env.action_space.sample() / 10 for _ in range(steps)]

    def trial() -> Array:
        env.reset(seed=SEED)
        return durations(env.step, actions)

    return trial


def loop_steps(replay: Replay) -> Trial:
    """The same episode through a `Loop`, with its preview and its alarm."""
    windows = [replay.task.split(obs) for obs in replay.observations]
    calls = [(y[-1].copy(), r.copy()) for _, y, r in windows]

    def trial() -> Array:
        u, y, _ = windows[0]
        loop = agents.Loop(replay.agent.fit(replay.data, replay.task), u[:-1], y[:-1])
        loop.step(*calls[0], applied=u[-1])
        return durations(lambda call: loop.step(*call), calls[1:])

    return trial


def other_trials() -> dict[str, Trial]:
    env, steps = gym.make("TwoPlate-v0"), PAPER.setup.episode_steps

    def start(code: str) -> None:
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)

    return {
        "env.step": environment_steps(env, steps),
        "Pendulum-v1 step": environment_steps(gym.make("Pendulum-v1"), 200),
        "env.reset": lambda: durations(lambda seed: env.reset(seed=seed), range(30)),
        "256 lanes, native": environment_steps(gym.make_vec("TwoPlate-v0", 256), 200),
        "256 lanes, SyncVectorEnv": environment_steps(gym.make_vec("TwoPlate-v0", 256, "sync"), 20),
        "SPC episode, per step": lambda: (
            durations(lambda seed: run_episode(PAPER, agents.SPC, seed), [SEED] * 3) / steps
        ),
    } | {name: lambda code=code: durations(start, [code]) for name, code in PROGRAMS.items()}


def worst(durations: Array) -> float:
    """By each step's median over the rounds, so that the operating system's pauses drop out."""
    return np.median(np.atleast_2d(durations), axis=0).max()


def print_targets(times: dict[str, Array]) -> None:
    def ratio(name: str, base: str, average: Callable[..., Array] = np.median) -> float:
        """Taken within each round, because a machine's speed drifts."""
        return np.median(average(times[name], axis=1) / np.median(times[base], axis=1))

    daqp, (imports, ours, help_) = "bare DAQP", PROGRAMS
    slowest = max(ratio(name, daqp) for name in FIXED)
    cvxpy = min(ratio(peer, name) for peer in times if peer.startswith("CVXPY") for name in FIXED)
    longer = max(ratio(f"{name}, 5000 columns", name) for name in FIXED)
    tail = max(np.quantile(times[name], 0.99) for name in [*FIXED, "adaptive-spc"])
    lanes = ratio("256 lanes, SyncVectorEnv", "256 lanes, native")

    def of_means(name: str, base: str) -> float:
        return np.median(times[name].mean(axis=1) / times[base].mean(axis=1))

    targets = [
        ("slowest median `act` of the fixed predictors / bare DAQP", slowest, "<=", 2.5),
        ("the faster CVXPY / that", cvxpy, ">=", 150),
        ("`act` with 5,000 columns / with 500, at worst", longer, "<=", 1.1),
        ("mean `act` of adaptive-spc / bare DAQP", ratio("adaptive-spc", daqp, np.mean), "<=", 15),
        ("worst 99th percentile of these, in ms", tail / 1000, "<=", 1),
        ("`Loop.step` / `act` of spc, medians", ratio("Loop.step", "spc"), "<=", 2),
        ("the same, means", of_means("Loop.step", "spc"), "<=", 2),
        ("mean `act` of spc / the C step's", of_means("spc", "C step"), ">=", 5),
        (
            "mean of OSQP's generated C / the C step's",
            of_means("OSQP's generated C", "C step"),
            ">=",
            10,
        ),
        ("mean of TinyMPC's generated code / the C step's", of_means(TINY, "C step"), ">=", 5),
        ("their worst steps", worst(times[TINY]) / worst(times["C step"]), ">=", 5),
        ("`env.step` / Pendulum-v1's", ratio("env.step", "Pendulum-v1 step"), "<=", 0.5),
        ("`env.reset` / `env.step`", ratio("env.reset", "env.step"), "<=", 100),
        ("SPC episode, per step / bare DAQP", ratio("SPC episode, per step", daqp), "<=", 7),
        ("256 lanes: SyncVectorEnv / native", lanes, ">=", 30),
        ("`import ddpc_gym, agents` / gymnasium and scipy.linalg", ratio(ours, imports), "<=", 1.5),
        ("`ddpc-gym --help` / the same", ratio(help_, imports), "<=", 1.5),
    ]
    print_verdicts("Targets", targets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the slow parts")
    quick = parser.parse_args().quick
    libraries = ["numpy", "daqp", "cvxpy", "tinympc"]
    libraries += [] if quick else ["deepctools", "direct-data-driven-mpc"]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in libraries)
    print(f"Python {platform.python_version()} on {platform.machine()}, one thread; {versions}")

    ours = replays()
    trials = {name: replay.steps for name, replay in ours.items()}
    checked = {"bare DAQP": yardsticks.bare_daqp(ours["spc"])}
    checked |= {f"CVXPY, {s}": yardsticks.in_cvxpy(ours["spc"], s) for s in ("CLARABEL", "DAQP")}
    build = tempfile.TemporaryDirectory()
    checked["C step"] = embedded.exported_step(ours["spc"], Path(build.name))
    checked["C step, -O2"] = embedded.exported_step(ours["spc"], Path(build.name), ["-O2"])
    checked["OSQP's generated C"] = embedded.osqp_step(ours["spc"], Path(build.name))
    trials["Loop.step"] = loop_steps(ours["spc"])
    for name, (trial, gap) in checked.items():
        print(f"{name}: inputs differ from SPC's by at most {gap:.1e}")
        if not gap < 1e-2:
            raise SystemExit(f"{name} solves another problem, so the comparison is void.")
        trials[name] = trial
    tiny = TinyMPC(ours["spc"], PAPER.setup.plant, Path(build.name))
    trials[TINY], gap, apart = tiny.trial()
    print(
        f"{TINY}: inputs differ from its optimum by {gap:.1e}, and from the oracle's by {apart:.1e}"
    )
    if not (gap < 1e-2 and apart < 0.1):
        raise SystemExit(f"{TINY} solves another problem, so the comparison is void.")
    times = in_turns(trials | other_trials(), rounds=5 if quick else 21)
    if not quick:
        short = PAPER.replace(episode_steps=200)
        times |= {name: Replay(short, agent).steps() for name, agent in SLOW.items()}
        times["deepctools"] = yardsticks.deepctools_steps(ours["spc"])

    rows = []
    for name, values in times.items():
        fit = np.median(ours[name].fits()) / 1000 if name in ours else ""
        usual = (np.median(values), values.mean(), np.quantile(values, 0.99))
        rows.append((name, *usual, worst(values), fit))
    print_table("Microseconds per call", ["", "median", "mean", "99th", "worst", "`fit`, ms"], rows)
    print_targets(times)
    if not quick:
        cortex_m4.main(ours["spc"], tiny, Path(build.name))
        nonlinear.main()
        gp_mpc.main()
        deepc.main()
        growth.main()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
