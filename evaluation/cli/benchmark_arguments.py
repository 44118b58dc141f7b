"""The command-line options of the subcommands that benchmark controllers on simulated plants.

Those are `compare`, `sweep`, `reproduce`, `report`, `train` and `learn`. `arguments.parse` calls
one `add_*` function for each, with its argparse subparser, and `commands` acts on the result. The
module must not import NumPy, so that `ddpc-gym --help` stays quick.
"""

import argparse


def _add_scenarios(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the options that choose and modify scenarios. `default` is only text for the help."""
    add = parser.add_argument
    add("--scenario", action="append", help=f"a name or TOML file; repeatable (default: {default})")
    add(
        "--env",
        action="append",
        metavar="ID",
        help="a Gymnasium environment with Box spaces, as Pendulum-v1 or module:Id-v0; repeatable",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a setting of the scenarios, as noise_std=0.2; repeatable",
    )


def _add_agents(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--agent",
        action="append",
        help="a name, module:Class, file.py or the folder of a trained policy, maybe with "
        "parameters, as 'deepc(lambda_g=1e4)'; repeatable (default: the usual ones)",
    )


def _add_study(
    parser: argparse.ArgumentParser, name: str, seeds: str, unit: str = "episode"
) -> None:
    """Add the options that all studies share.

    The other arguments are text for the help: the default folder's name, the default number of
    seeds, and the work that is done per seed.
    """
    add = parser.add_argument
    add("--seeds", type=int, metavar="N", help=f"{unit}s per agent (default: {seeds})")
    add("--first-seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--workers", type=int, metavar="N", help="processes (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster (needs the extra cluster)")
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help=f"fail any {unit} that takes longer (default: none)",
    )
    _add_output(parser, f"results/{name}")


def _add_output(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", help=f"where results go, and a run resumes (default: {default})")
    add("--quiet", action="store_true", help="no progress bar")


def add_compare(parser: argparse.ArgumentParser) -> None:
    """Add the options of `compare`, which ranks agents on scenarios."""
    _add_scenarios(parser, "paper and noisy")
    _add_agents(parser)
    _add_study(parser, "compare", "30")


def add_sweep(parser: argparse.ArgumentParser) -> None:
    """Add the options of `sweep`, which repeats a comparison over a grid of settings."""
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a scenario setting or agent parameter, as noise_std=0.1,0.5 or past,future=10,20; "
        "repeat it for every combination",
    )
    _add_scenarios(parser, "paper")
    _add_agents(parser)
    _add_study(parser, "sweep", "30")


def add_reproduce(parser: argparse.ArgumentParser) -> None:
    """Add the options of `reproduce`, which repeats a published simulation study."""
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="iv-deepc (van Wingerden et al.; the default), robust-deepc (Berberich et al.) or "
        "cl-deepc (Dinkla et al.); the last two write to results/reproduce-NAME",
    )
    parser.add_argument("--quick", action="store_true", help="fewer points and seeds")
    _add_study(parser, "reproduce", "100, 120 for cl-deepc, or 20 with --quick")


def add_report(parser: argparse.ArgumentParser) -> None:
    """Add the argument of `report`, which redraws the report of a stored study."""
    parser.add_argument(
        "folder", metavar="DIR", help="the --out of compare, sweep, reproduce or learn"
    )


def add_train(parser: argparse.ArgumentParser) -> None:
    """Add the options of `train`, which trains a reinforcement-learning policy."""
    add = parser.add_argument
    add("algorithm", help="ppo, sac or td3")
    _add_scenarios(
        parser, "paper; several that differ in their noise give one policy for that range"
    )
    add("--steps", type=float, metavar="N", help="plant samples (default: the algorithm's recipe)")
    add("--seed", type=int, default=0, metavar="N", help="of the training run (default: 0)")
    _add_output(parser, "results/ALGORITHM")


def add_learn(parser: argparse.ArgumentParser) -> None:
    """Add the options of `learn`, which measures learning curves."""
    add = parser.add_argument
    add(
        "--env",
        action="append",
        required=True,
        metavar="ID",
        help="a Gymnasium environment, as Pendulum-v1 or module:Id-v0; repeatable",
    )
    add(
        "--agent",
        action="append",
        help="gp-mpc, sac, td3, ppo, dqn, module:Class or file.py, maybe with parameters, as "
        "'sac(gamma=0.9)'; repeatable (default: gp-mpc, and sac or dqn)",
    )
    add(
        "--steps",
        action="append",
        default=[],
        metavar="[AGENT=]N",
        help="the budget of steps, for all agents or for one; repeatable (default: the RL Zoo's "
        "for a baseline, otherwise 2000)",
    )
    add(
        "--target",
        action="append",
        default=[],
        metavar="[ID=]RETURN",
        help="the return to reach, in all environments or in one; repeatable (default: the "
        "environment's reward_threshold, otherwise 90%% of the best agent's improvement)",
    )
    add("--episodes", type=int, default=10, metavar="N", help="per evaluation (default: 10)")
    grid = parser.add_mutually_exclusive_group().add_argument
    grid("--points", type=int, default=10, metavar="N", help="evaluations per decade (default: 10)")
    grid("--at", metavar="STEPS", help="evaluate only here and at the budget, as 100,400,1000")
    add("--episode-steps", type=int, metavar="N", help="replace the environment's time limit")
    add("--video", action="store_true", help="write an episode of each agent as a GIF")
    _add_study(parser, "learn", "10", "training run")
