"""The command-line options of the subcommands that benchmark controllers on simulated plants.

Those are `compare`, `sweep`, `reproduce`, `report` and `train`. `arguments.parse` calls one `add_*`
function for each, with its argparse subparser, and `commands` acts on the result. The module must
not import NumPy, so that `ddpc-gym --help` stays quick.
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


def _add_study(parser: argparse.ArgumentParser, name: str, seeds: str) -> None:
    """Add the options that all studies share. `name` and `seeds` are defaults for the help."""
    add = parser.add_argument
    add("--seeds", type=int, metavar="N", help=f"episodes per agent (default: {seeds})")
    add("--first-seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--workers", type=int, metavar="N", help="processes (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster (needs the extra cluster)")
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="fail an episode that takes longer (default: none)",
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
    parser.add_argument("folder", metavar="DIR", help="the --out of compare, sweep or reproduce")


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
