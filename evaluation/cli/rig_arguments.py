"""The command-line options of `record` and `run`, the subcommands that drive a live plant (a rig).

`arguments.parse` calls one `add_*` function for each, with its argparse subparser, and `on_rigs`
acts on the result. The module must not import NumPy, so that `ddpc-gym --help` stays quick.
"""

import argparse


def _add_rig(parser: argparse.ArgumentParser, log: str) -> None:
    """Add the options that both commands share. `log` is the default log's name, for the help."""
    add = parser.add_argument
    add("rig", metavar="RIG", help="a TOML file with the rig's link, channels and limits")
    add("--out", metavar="FILE", help=f"a new CSV file (default: results/{log}.csv, or numbered)")
    add("--duration", type=float, metavar="SECONDS", help="end after so long at the latest")
    add(
        "--set-point",
        metavar="VALUES",
        help="for a saved controller, one per output (default: where the outputs are)",
    )
    add("--real-time", action="store_true", help="pace a simulated rig too")
    add("--yes", action="store_true", help="do not ask before moving the rig")
    add("--force", action="store_true", help="use a saved controller even if its review said stop")
    add("--quiet", action="store_true", help="no status line")


def add_record(parser: argparse.ArgumentParser) -> None:
    """Add the options of `record`, which runs a step test and writes its log."""
    _add_rig(parser, "log")
    parser.add_argument(
        "--controller",
        metavar="FILE",
        help="for an unstable plant: a Python file with control(y), or a saved controller, which "
        "follows --set-point. The steps are added to its output",
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="random seed for the order of the step levels",
    )


def add_run(parser: argparse.ArgumentParser) -> None:
    """Add the options of `run`, which controls the rig with a saved controller."""
    _add_rig(parser, "run")
    add = parser.add_argument
    add("controller", metavar="CONTROLLER", help="a file from design, fit or save")
    add("--schedule", metavar="FILE", help="a table of set-points: the time, and each output")
    add("--ramp", action="store_true", help="go linearly from row to row of the schedule")
    add("--dry-run", action="store_true", help="read and compute, but write nothing to the rig")
