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
}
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
        ("fit", "check a log of a plant and make a controller from it", _fit),
        ("list", "show the built-in scenarios and agents", lambda _: None),
    ):
        add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    return parser.parse_args(_with_negative_values_attached(argv) or ["--help"])


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from ddpc_gym import __version__

        print(f"ddpc-gym {__version__}")
        parser.exit()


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
        "parameters, as 'deepc(lambda_g=1e4)'; repeatable (default: all built-in agents)",
    )


def _study(parser: argparse.ArgumentParser, name: str, seeds: str) -> None:
    add = parser.add_argument
    add("--seeds", type=int, metavar="N", help=f"episodes per agent (default: {seeds})")
    add("--first-seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--workers", type=int, metavar="N", help="processes (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster (needs the extra cluster)")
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


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", help="delimited text, or an xlsx, MATLAB or npz file")
    for name in ("--inputs", "--outputs"):
        add(name, required=True, metavar="COLUMNS", help="names, or numbers from 1, as 2,3")
    add("--past", type=int, default=10, metavar="N", help="samples looked back (default: 10)")
    add("--future", type=int, default=10, metavar="N", help="samples planned (default: 10)")
    add("--agent", help="as 'adaptive-spc(offset_free=True)' (default: causal-spc or spc)")
    add("--out", default="results/controller.npz", metavar="FILE", help="(default: %(default)s)")
    add("--plot", metavar="FILE", help="PNG, PDF or SVG (default: a PNG beside the controller)")
    add("--json", action="store_true", help="print the figures alone, as JSON")
    add("--time", metavar="COLUMN", help="the time column, or none (default: looked for)")
    add("--sheet", help="the sheet of a workbook")
    add("--decimal", metavar="MARK", help=". or , for a file that leaves it in doubt")
    group = parser.add_argument_group("limits and weights", "one number, or one per channel")
    for name, meaning in TASK_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="VALUES", help=meaning)
