"""The DeePC variants beside SPC, beside direct-data-driven-mpc, and the 1-norm beside CVXPY."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from agents import SPC, ClosedLoopDeePC, DeePC, IVDeePC, RobustDeePC
from benchmarks.timing import SEED, Replay, Trial, durations, in_turns, print_table, print_verdicts
from ddpc_gym.checks import Array
from evaluation import get_scenario
from evaluation.benchmark.paper import ROBUST_WEIGHTS, robust_scenario

PAPER = get_scenario("paper")
Target = tuple[str, float, str, float]
# The target is for `paper`. The smaller problem of `noisy` shows where it ends.
ONE_NORMS = [
    ("paper", {"lambda_1": 1e3, "lambda_y": 1e5}),
    ("paper", {"lambda_1": 1e2, "lambda_g": 1e4}),
    ("paper", {"lambda_1": 1e2, "lambda_projection": 1e7}),
    ("noisy", {"lambda_1": 1e3, "lambda_y": 1e5}),
]
# The open solvers that come with CVXPY or from benchmarks/requirements.txt.
CVXPY_SOLVERS = ("CLARABEL", "OSQP", "SCS", "QOCO", "PIQP", "DAQP")
# Clarabel's own tolerances are too loose for a reference.
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
# These steps hold a change of the reference, its transient, and some rest.
_ONE_NORM_STEPS = slice(270, 330)


def beside_spc() -> list[Target]:
    """A step against SPC's on the same task, and with ten times the data."""
    makers: dict[str, Callable] = {"spc": SPC, "cl-deepc": ClosedLoopDeePC}
    makers |= {
        "robust-deepc": RobustDeePC,
        "its n-step scheme": lambda: RobustDeePC(replan_every=4),
    }
    rows, targets = [], []
    for scenario in (PAPER, robust_scenario()):
        more = 10 * scenario.given_samples
        long = scenario.replace(excitation_steps=more, samples=more)
        trials = {
            name + suffix: Replay(s, make()).steps
            for name, make in makers.items()
            for suffix, s in (("", scenario), (", long", long))
        }
        times = in_turns(trials, rounds=11)
        medians, means = ({n: f(t, axis=1) for n, t in times.items()} for f in (np.median, np.mean))
        for name in list(makers)[1:]:
            pairs = (medians, name, "spc"), (means, name, "spc"), (medians, f"{name}, long", name)
            rows.append((scenario.name, name, *(np.median(t[a] / t[b]) for t, a, b in pairs)))
    print_table("A step", ["", "", "median / SPC's", "mean / SPC's", "tenfold data / this"], rows)
    targets.append(
        ("a new method's step / SPC's, at worst", max(max(r[2:4]) for r in rows), "<=", 3)
    )
    return [*targets, ("with tenfold data / without, at worst", max(r[4] for r in rows), "<=", 1.1)]


def sliding_windows() -> None:
    rows = []
    for window in (239, 1039):
        scenario = PAPER.replace(samples=window, episode_steps=600)
        agents = IVDeePC(sliding_window=window), ClosedLoopDeePC(sliding_window=window)
        rows.append((f"{window:,}", *(Replay(scenario, agent).steps().mean() for agent in agents)))
    print_table("Mean microseconds a step, sliding", ["window", "iv-deepc", "cl-deepc"], rows)


def direct_mpc(replay: Replay, steps: int, terminal: bool, **options: object) -> Callable:
    """The package's robust scheme on the same data, as a function from an observation to a plan.

    `options` go to CVXPY, for which it has no setting. The package writes its squared norms as
    cones, on which the default solver stops up to 3e-4 from the optimal inputs.
    """
    from direct_data_driven_mpc import lti_data_driven_mpc_controller as lti

    task, data = replay.task, replay.data
    peer = lti.LTIDataDrivenMPCController(
        *(task.past, task.inputs, task.outputs, data.u, data.y, task.future),
        Q=np.kron(np.eye(task.future), task.error_weight),
        R=np.kron(np.eye(task.future), task.input_weight),
        u_s=task.input_level[:, None],
        y_s=task.split(replay.observations[0])[2][:1].T,
        eps_max=0.002,
        lamb_alpha=ROBUST_WEIGHTS["lambda_g"] / 0.002,
        lamb_sigma=ROBUST_WEIGHTS["lambda_y"],
        c=1.0,
        slack_var_constraint_type=lti.SlackVarConstraintType.NONE,
        controller_type=lti.LTIDataDrivenMPCType.ROBUST,
        n_mpc_step=steps,
        use_terminal_constraints=terminal,
    )

    peer._problem.solve = partial(peer._problem.solve, **options)

    def step(obs: Array) -> Array:
        peer.set_past_input_output_data(*(past.reshape(-1, 1) for past in task.split(obs)[:2]))
        peer.update_and_solve_data_driven_mpc()
        return np.array([peer.get_optimal_control_input_at_step(k) for k in range(steps)])

    return step


def beside_direct_mpc() -> list[Target]:
    """The three published schemes, step by step along our own closed loop."""
    scenario, rows = robust_scenario().replace(episode_steps=100), []
    for name, steps, terminal in (
        ("one-step", 1, True),
        ("n-step", 4, True),
        ("no equality", 1, False),
    ):
        gaps, ratios = [], []
        for seed in range(SEED, SEED + 3):
            agent = RobustDeePC(**ROBUST_WEIGHTS, replan_every=steps, terminal_equality=terminal)
            replay = Replay(scenario, agent, seed)
            planned_at, peer = (
                replay.observations[::steps],
                partial(direct_mpc, replay, steps, terminal),
            )
            usual, tight = peer(), peer(solver="SCS", eps=1e-9)
            plans = [np.vstack([*map(step, planned_at)]) for step in (usual, tight)]
            gaps.append([np.abs(inputs - replay.inputs).max() for inputs in plans])
            ratios.append(durations(usual, planned_at[:20]).mean() / steps / replay.steps().mean())
        rows.append((name, *np.max(gaps, axis=0), min(ratios)))
    header = ["scheme", "largest difference of inputs", "with SCS to 1e-9", "its time / ours"]
    print_table("direct-data-driven-mpc", header, rows)
    return [
        ("robust-deepc's inputs from the package's", max(row[1] for row in rows), "<=", 1e-4),
        ("the same, with its problem solved to 1e-9", max(row[2] for row in rows), "<=", 1e-4),
        ("the package's time / robust-deepc's", min(row[3] for row in rows), ">=", 100),
    ]


def one_norm_in_cvxpy(replay: Replay, weights: dict[str, float], solver: str) -> Callable:
    """The same problem with the observation as a parameter, compiled once and warm-started."""
    import cvxpy as cp

    task, p, f = replay.task, replay.task.past, replay.task.future
    U, Y = (
        np.lib.stride_tricks.sliding_window_view(s[:, 0], p + f).T
        for s in (replay.data.u, replay.data.y)
    )
    g, u, y, obs = cp.Variable(U.shape[1]), cp.Variable(f), cp.Variable(f), cp.Parameter(2 * p + f)
    change, sigma = cp.diff(cp.hstack([obs[p - 1 : p], u])), np.zeros(p)
    cost = task.error_weight.item() * cp.sum_squares(y - obs[2 * p :])
    cost += task.change_weight.item() * cp.sum_squares(change) + weights["lambda_1"] * cp.norm1(g)
    limits = [u <= task.input_max, u >= task.input_min]
    limits += [change <= task.rate_max, change >= -task.rate_max]
    if "lambda_y" in weights:
        sigma = cp.Variable(p)
        cost += weights["lambda_y"] * cp.sum_squares(sigma)
    if "lambda_g" in weights:
        cost += weights["lambda_g"] * cp.sum_squares(g)
    if "lambda_projection" in weights:  # as a distance from the row space, which keeps it sparse
        basis = np.linalg.qr(np.vstack([U, Y[:p]]).T)[0]
        cost += weights["lambda_projection"] * cp.sum_squares(g - basis @ cp.Variable(2 * p + f))
    limits += [U @ g == cp.hstack([obs[:p], u]), Y @ g == cp.hstack([obs[p : 2 * p] + sigma, y])]
    problem = cp.Problem(cp.Minimize(cost), limits)

    def step(observation: Array, **options: float) -> float:
        obs.value = observation
        try:
            problem.solve(solver, warm_start=True, **options)
        except cp.SolverError:
            return np.nan
        return np.nan if u.value is None else u.value[0]

    return step


def one_norm_beside_cvxpy() -> list[Target]:
    """Each solver first runs a few steps. The two fastest then take turns with ours."""
    rows = []
    for scenario, weights in ONE_NORMS:
        short = get_scenario(scenario).replace(episode_steps=_ONE_NORM_STEPS.stop)
        replay = Replay(short, DeePC(**weights))
        shown, inputs = replay.observations[_ONE_NORM_STEPS], replay.inputs[_ONE_NORM_STEPS, 0]
        steps = {name: one_norm_in_cvxpy(replay, weights, name) for name in CVXPY_SOLVERS}
        first = {name: np.median(durations(step, shown[:4])[1:]) for name, step in steps.items()}
        trials: dict[str, Trial] = {"ours": lambda r=replay, s=shown: durations(r.agent.act, s)}
        for name in sorted(first, key=first.__getitem__)[:2]:
            trials[name] = lambda step=steps[name], s=shown: durations(step, s)
        times = in_turns(trials, rounds=3)
        ours = np.median(times.pop("ours"))
        name = min(times, key=lambda name: np.median(times[name]))
        gap = np.abs([steps["CLARABEL"](obs, **TIGHT) for obs in shown] - inputs).max()
        label, theirs = ", ".join(f"{k}={v:g}" for k, v in weights.items()), np.median(times[name])
        rows.append(
            (scenario, label, ours / 1000, name, theirs / 1000, f"{gap:.0e}", ours / theirs)
        )
    header = ["", "weights", "ours, ms", "fastest", "its ms", "inputs from Clarabel's", "ratio"]
    print_table("The 1-norm, median step", header, rows)
    worst = max(row[-1] for row in rows if row[0] == "paper")
    return [("a 1-norm step on paper / CVXPY's fastest, at worst", worst, "<=", 0.2)]


def main() -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of inaccurate solvers
        targets = beside_spc() + beside_direct_mpc() + one_norm_beside_cvxpy()
    sliding_windows()
    print_verdicts("Targets of the DeePC variants", targets)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
