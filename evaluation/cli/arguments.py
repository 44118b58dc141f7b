"""The argparse parser of the `ddpc-gym` command line.

`parse` lists the subcommands. Their options and help are in `benchmark_arguments`, `log_arguments`
and `rig_arguments`. None of these modules may import NumPy, so that `--help` and usage errors
appear at once.
"""

import argparse
import re
from typing import Any

from evaluation.cli.benchmark_arguments import (
    add_compare,
    add_learn,
    add_report,
    add_reproduce,
    add_sweep,
    add_train,
)
from evaluation.cli.log_arguments import add_design, add_export, add_fit, add_inspect, add_review
from evaluation.cli.rig_arguments import add_record, add_run

# This matches the start of a negative number, such as -1, -.5 or -inf.
_NEGATIVE = re.compile(r"-(\.?\d|inf\b)")


def parse(argv: list[str]) -> argparse.Namespace:
    """Parse the words after the program's name. The result's `command` names the subcommand.

    Without any words it shows the help. As usual in argparse, help and errors raise `SystemExit`.
    """
    parser = argparse.ArgumentParser(
        prog="ddpc-gym", description="Try, compare and deploy data-driven predictive control."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose, add_arguments in (
        ("compare", "rank agents on scenarios, all on the same seeds", add_compare),
        ("sweep", "compare at each value of some settings", add_sweep),
        ("reproduce", "run a paper's simulation study and judge its claims", add_reproduce),
        ("report", "draw a study's report again from its stored results", add_report),
        ("train", "train a reinforcement-learning policy (needs the extra rl)", add_train),
        ("learn", "draw learning curves of agents that see only the reward", add_learn),
        ("record", "test a live rig by steps, and write its log", add_record),
        ("inspect", "list the columns and the time base of a log", add_inspect),
        ("design", "make a controller, a model and PID gains from a log of a plant", add_design),
        ("fit", "make a controller from a log, with windows and weights chosen by hand", add_fit),
        ("review", "judge a saved controller's loop by a log of its plant", add_review),
        ("run", "control a live rig with a saved controller", add_run),
        ("export", "write a saved controller as C, for a microcontroller", add_export),
        ("list", "show the built-in scenarios and agents", lambda _: None),
    ):
        add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    return parser.parse_args(
        _with_negative_values_attached(_with_released_prefixes(argv)) or ["--help"]
    )


class _Version(argparse.Action):
    """The `--version` action, which imports the package only when the version is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from ddpc_gym import __version__

        print(f"ddpc-gym {__version__}")
        parser.exit()


def _with_released_prefixes(argv: list[str]) -> list[str]:
    """Expand the abbreviations `--d`, `--s` and `--j` of the `fit` command.

    argparse accepts only a unique prefix of a flag. These three are ambiguous, but a release
    accepted them, so users' scripts may rely on them.
    """
    meant = {"--d": "--decimal", "--s": "--sheet", "--j": "--json"}
    if argv[:1] != ["fit"]:
        return argv
    return [
        meant.get(flag, flag) + equals + value
        for flag, equals, value in (w.partition("=") for w in argv)
    ]


def _with_negative_values_attached(argv: list[str]) -> list[str]:
    """Join `--input-min -1,-2` with "=", since argparse would take the value for an option."""
    joined: list[str] = []
    for word in argv:
        if joined and _NEGATIVE.match(word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
