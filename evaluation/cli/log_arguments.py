"""The command-line options of the subcommands that lead from a plant's log to a controller.

Those are `inspect`, `design`, `fit`, `review` and `export`. `arguments.parse` calls one `add_*`
function for each, with its argparse subparser, and `from_logs` acts on the result. The module must
not import NumPy, so that `ddpc-gym --help` stays quick.
"""

import argparse
import re

from evaluation.cli.exit_status import ExitStatus

# Each key of these two tables is a keyword of the Python functions, and with hyphens a flag. Its
# value is the flag's help.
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
    "input_level": "each input's resting level: input_weight counts from it, and design returns "
    "spare inputs to it",
    "set_point_rate": "the largest change of a set-point in one step; larger ones become ramps",
    "input_price": "a linear cost on the input, as for energy",
    "joint_limits": "hard limits across inputs: u1 + u2 <= 80 is 1,1,80; several as [..],[..]",
}
SET_POINT_OPTIONS = {
    "set_point_min": "the least set-point that you need; beyond the log, that gives a caution",
    "set_point_max": "the largest set-point that you need",
}
# The help of `design` replaces these defaults of `fit` by "chosen", since it tunes them itself.
_FIXED_DEFAULTS = re.compile("1 / the input's variance|10000")


def _add_parsing(parser: argparse.ArgumentParser) -> None:
    """Add the options that tell how to parse a log file."""
    add = parser.add_argument
    add("--time", metavar="COLUMN", help="the time column, or none (default: looked for)")
    add("--sheet", help="the sheet of a workbook, or the file in a zip")
    add("--decimal", metavar="MARK", help=". or , for a file that leaves it in doubt")


def _add_logs(
    parser: argparse.ArgumentParser, default: str = "those that a recorded log states"
) -> None:
    """Add the log files, the choice of their columns, and the other options on reading them.

    `default` tells in the help which columns are taken if none are named.
    """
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
    _add_parsing(parser)
    for name, purpose in SET_POINT_OPTIONS.items():
        add(f"--{name.replace('_', '-')}", metavar="VALUES", help=purpose)
    add("--json", action="store_true", help="print the figures alone, as JSON")


def _add_controller(parser: argparse.ArgumentParser, defaults_shown: bool) -> None:
    """Add the controller's file, limits and weights. `defaults_shown` selects the help of `fit`."""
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


def add_inspect(parser: argparse.ArgumentParser) -> None:
    """Add the options of `inspect`, which lists a log's columns."""
    parser.add_argument("log", metavar="LOG", help="a file of measurements")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the columns into a PNG, PDF or SVG file"
    )
    _add_parsing(parser)


def add_design(parser: argparse.ArgumentParser) -> None:
    """Add the options of `design`, which tunes a controller automatically from a log."""
    add = parser.add_argument
    _add_logs(parser)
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
        help=f"save it even after a stop, which exits with {ExitStatus.STOPPED}",
    )
    add("--past", type=int, metavar="N", help="samples looked back (default: chosen)")
    add("--future", type=int, metavar="N", help="samples planned (default: chosen)")
    add("--quiet", action="store_true", help="no progress bar")
    _add_controller(parser, defaults_shown=False)


def add_fit(parser: argparse.ArgumentParser) -> None:
    """Add the options of `fit`, which fits a controller with the user's windows and weights."""
    add = parser.add_argument
    _add_logs(parser)
    add("--past", type=int, default=10, metavar="N", help="samples looked back (default: 10)")
    add("--future", type=int, default=10, metavar="N", help="samples planned (default: 10)")
    add("--agent", help="as 'spc(terminal=True)' or my.py (default: causal-spc or spc)")
    add("--plot", metavar="FILE", help="PNG, PDF or SVG (default: a PNG beside the controller)")
    _add_controller(parser, defaults_shown=True)


def add_review(parser: argparse.ArgumentParser) -> None:
    """Add the options of `review`, which judges a saved controller by a log."""
    parser.add_argument("controller", metavar="CONTROLLER", help="a file from design, fit or save")
    _add_logs(parser, "the controller's")
    parser.add_argument(
        "--strict",
        action="store_true",
        help=f"exit with {ExitStatus.STOPPED} if the verdict is stop",
    )


def add_export(parser: argparse.ArgumentParser) -> None:
    """Add the options of `export`, which writes a saved controller as C."""
    add = parser.add_argument
    add("controller", metavar="CONTROLLER", help="a file from design, fit or save")
    add("--name", required=True, help="a C identifier, with which all names start")
    add("--out", required=True, metavar="DIR", help="the folder for the C files")
    add("--float32", action="store_true", help="single precision, with a check that it is enough")
    add("--daqp", metavar="DIR", help="DAQP's unpacked source (default: fetched once)")
