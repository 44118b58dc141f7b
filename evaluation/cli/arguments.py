"""The commands' arguments and help."""

import argparse
import re
from typing import Any

TASK_OPTIONS = {
    "input_min": "the least input",
    "input_max": "the largest input",
    "rate_max": "the largest change of an input in one step",
    "output_min": "soft lower limit on the outputs",
    "output_max": "soft upper limit on the outputs",
    "error_weight": "weight on the squared error (default: 1 / the output's variance)",
    "input_weight": "weight on the squared input (default: 0)",
    "change_weight": "weight on the input's squared change (default: 1 / the input's variance)",
    "output_limit_weight": "an excess costs so many times an error of its size (default: 10000)",
    "input_level": "the level from which input_weight counts (default: the log's mean)",
    "input_price": "a linear cost on the input, as for energy",
    "joint_limits": "hard limits across inputs: u1 + u2 <= 80 is 1,1,80; several as [..],[..]",
}
SET_POINT_OPTIONS = {
    "set_point_min": "the least set-point that you need; beyond the log, that gives a caution",
    "set_point_max": "the largest set-point that you need",
}
STOP_STATUS = 3
_FIXED_DEFAULTS = re.compile("1 / the input's variance|10000")
_NEGATIVE = re.compile(r"-(\.?\d|inf\b)")


def parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="ddpc-gym", description="Try, compare and deploy data-driven predictive control."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose, add_arguments in (
        ("compare", "rank agents on scenarios, all on the same seeds", _compare),
        ("sweep", "compare at each value of some settings", _sweep),
        ("reproduce", "run the paper's simulation study and judge its claims", _reproduce),
        ("report", "draw a study's report again from its stored results", _report),
        ("train", "train a reinforcement-learning policy (needs the extra rl)", _train),
        ("record", "test a live rig by steps, and write its log", _record),
        ("inspect", "list the columns and the time base of a log", _inspect),
        ("design", "make a controller, a model and PID gains from a log of a plant", _design),
        ("fit", "make a controller from a log, with windows and weights chosen by hand", _fit),
        ("review", "judge a saved controller's loop by a log of its plant", _review),
        ("run", "control a live rig with a saved controller", _run),
        ("export", "write a saved controller as C, for a microcontroller", _export),
        ("list", "show the built-in scenarios and agents", lambda _: None),
    ):
        add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    return parser.parse_args(
        _with_negative_values_attached(_with_released_prefixes(argv)) or ["--help"]
    )


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from ddpc_gym import __version__

        print(f"ddpc-gym {__version__}")
        parser.exit()


def _with_released_prefixes(argv: list[str]) -> list[str]:
    """argparse takes a unique prefix for a flag. These were unique before `fit` had more flags."""
    meant = {"--d": "--decimal", "--s": "--sheet", "--j": "--json"}
    if argv[:1] != ["fit"]:
        return argv
    return [
        meant.get(flag, flag) + equals + value
        for flag, equals, value in (w.partition("=") for w in argv)
    ]


def _with_negative_values_attached(argv: list[str]) -> list[str]:
    """argparse takes the value in `--input-min -1,-2` for an option."""
    joined: list[str] = []
    for word in argv:
        if joined and _NEGATIVE.match(word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _scenarios(parser: argparse.ArgumentParser, default: str) -> None:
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


def _agents(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--agent",
        action="append",
        help="a name, module:Class, file.py or the folder of a trained policy, maybe with "
        "parameters, as 'deepc(lambda_g=1e4)'; repeatable (default: the usual ones)",
    )


def _study(parser: argparse.ArgumentParser, name: str, seeds: str) -> None:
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
    _output(parser, f"results/{name}")


def _output(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", help=f"where results go, and a run resumes (default: {default})")
    add("--quiet", action="store_true", help="no progress bar")


def _compare(parser: argparse.ArgumentParser) -> None:
    _scenarios(parser, "paper and noisy")
    _agents(parser)
    _study(parser, "compare", "30")


def _sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a scenario setting or agent parameter, as noise_std=0.1,0.5 or past,future=10,20; "
        "repeat it for every combination",
    )
    _scenarios(parser, "paper")
    _agents(parser)
    _study(parser, "sweep", "30")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="fewer points and seeds")
    _study(parser, "reproduce", "100, or 20 with --quick")


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the --out of compare, sweep or reproduce")


def _train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("algorithm", help="ppo, sac or td3")
    _scenarios(parser, "paper; several that differ in their noise give one policy for that range")
    add("--steps", type=float, metavar="N", help="plant samples (default: the algorithm's recipe)")
    add("--seed", type=int, default=0, metavar="N", help="of the training run (default: 0)")
    _output(parser, "results/ALGORITHM")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--time", metavar="COLUMN", help="the time column, or none (default: looked for)")
    add("--sheet", help="the sheet of a workbook, or the file in a zip")
    add("--decimal", metavar="MARK", help=". or , for a file that leaves it in doubt")


def _logs(
    parser: argparse.ArgumentParser, default: str = "those that a recorded log states"
) -> None:
    add = parser.add_argument
    add(
        "log",
        nargs="+",
        metavar="LOG",
        help="a file of measurements; several are several experiments",
    )
    meaning = f"names, or numbers from 1, as 2,3 (default: {default})"
    for name in ("--inputs", "--outputs"):
        add(name, metavar="COLUMNS", help=meaning)
    add("--disturbances", metavar="COLUMNS", help="signals that are measured but cannot be chosen")
    add("--sample-time", type=float, metavar="STEP", help="put the signals on a grid of this step")
    _reading(parser)
    for name, purpose in SET_POINT_OPTIONS.items():
        add(f"--{name.replace('_', '-')}", metavar="VALUES", help=purpose)
    add("--json", action="store_true", help="print the figures alone, as JSON")


def _controller(parser: argparse.ArgumentParser, defaults_shown: bool) -> None:
    parser.add_argument(
        "--out", default="results/controller.npz", metavar="FILE", help="(default: %(default)s)"
    )
    parser.add_argument(
        "--output-period",
        metavar="VALUES",
        help="for outputs that wrap, as 360 or 2pi; one per output, with 0 for the others",
    )
    group = parser.add_argument_group("limits and weights", "one number, or one per channel")
    for name, meaning in TASK_OPTIONS.items():
        shown = meaning if defaults_shown else _FIXED_DEFAULTS.sub("chosen", meaning)
        group.add_argument(f"--{name.replace('_', '-')}", metavar="VALUES", help=shown)


def _inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a file of measurements")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the columns into a PNG, PDF or SVG file"
    )
    _reading(parser)


def _design(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _logs(parser)
    add(
        "--response", choices=["calm", "normal", "fast"], default="normal", help="(default: normal)"
    )
    add(
        "--input-noise-max",
        metavar="VALUES",
        help="the most that noise may move an input, as a standard deviation (default: chosen)",
    )
    add("--adaptive", action="store_true", help="a controller that goes on learning")
    add(
        "--force",
        action="store_true",
        help=f"save it even after a stop, which exits with {STOP_STATUS}",
    )
    add("--past", type=int, metavar="N", help="samples looked back (default: chosen)")
    add("--future", type=int, metavar="N", help="samples planned (default: chosen)")
    add("--quiet", action="store_true", help="no progress bar")
    _controller(parser, defaults_shown=False)


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _logs(parser)
    add("--past", type=int, default=10, metavar="N", help="samples looked back (default: 10)")
    add("--future", type=int, default=10, metavar="N", help="samples planned (default: 10)")
    add("--agent", help="as 'spc(terminal=True)' or my.py (default: causal-spc or spc)")
    add("--plot", metavar="FILE", help="PNG, PDF or SVG (default: a PNG beside the controller)")
    _controller(parser, defaults_shown=True)


def _review(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("controller", metavar="CONTROLLER", help="a file from design, fit or save")
    _logs(parser, "the controller's")
    parser.add_argument(
        "--strict", action="store_true", help=f"exit with {STOP_STATUS} if the verdict is stop"
    )


def _rig(parser: argparse.ArgumentParser, log: str) -> None:
    add = parser.add_argument
    add("rig", metavar="RIG", help="a TOML file with the rig's link, channels and limits")
    add("--out", metavar="FILE", help=f"a new CSV file (default: results/{log}.csv, or numbered)")
    add("--duration", type=float, metavar="SECONDS", help="end after so long at the latest")
    add("--set-point", metavar="VALUES", help="one per output (default: where the outputs are)")
    add("--real-time", action="store_true", help="pace a simulated rig too")
    add("--yes", action="store_true", help="do not ask before moving the rig")
    add("--force", action="store_true", help="take a saved controller whose verdict is stop")
    add("--quiet", action="store_true", help="no status line")


def _record(parser: argparse.ArgumentParser) -> None:
    _rig(parser, "log")
    parser.add_argument(
        "--controller",
        metavar="FILE",
        help="for an unstable plant: a Python file with control(y), or a saved controller, which "
        "follows --set-point. The steps are added to its output",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the levels' order")


def _run(parser: argparse.ArgumentParser) -> None:
    _rig(parser, "run")
    add = parser.add_argument
    add("controller", metavar="CONTROLLER", help="a file from design, fit or save")
    add("--schedule", metavar="FILE", help="a table of set-points: the time, and each output")
    add("--ramp", action="store_true", help="go linearly from row to row of the schedule")
    add("--dry-run", action="store_true", help="read and compute, but write nothing to the rig")


def _export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("controller", metavar="CONTROLLER", help="a file from design, fit or save")
    add("--name", required=True, help="a C identifier, with which all names start")
    add("--out", required=True, metavar="DIR", help="the folder for the C files")
    add("--float32", action="store_true", help="single precision, with a check that it is enough")
    add("--daqp", metavar="DIR", help="DAQP's unpacked source (default: fetched once)")
