"""The subcommands that lead from a plant's log to a controller.

`inspect` lists a log's columns, `design` and `fit` make a controller from it, `review` judges a
saved controller by it, and `export` writes a controller as C. Each handler turns the parsed options
into the keywords of a library function, saves the files, and prints the result as text or as JSON.
The identification and the tuning are done in `evaluation.commissioning`.
"""

import csv
import json
import math
import re
import warnings
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import evaluation
from ddpc_gym import DDPCWarning, InputError
from ddpc_gym.forks import start_job
from evaluation.cli.exit_status import ExitStatus
from evaluation.cli.log_arguments import SET_POINT_OPTIONS, TASK_OPTIONS
from evaluation.loading.literals import parse_value

_KINDS = ("inputs", "outputs", "disturbances")
# This matches spellings such as "2pi" and "2*pi" in `--output-period`.
_TWO_PI = re.compile(r"(?<![\d.])2 ?\*? ?(pi|\u03c0)", re.I)


def inspect(arguments: Namespace) -> None:
    """Print a log's columns and its time base, and plot the columns if `--plot` is given."""
    from evaluation.cli.inspecting import as_text, save_plot
    from evaluation.commissioning.logs.inspection import inspect_log

    found = inspect_log(arguments.log, arguments.time, arguments.sheet, arguments.decimal)
    if arguments.plot:
        _protect_logs([arguments.log], Path(arguments.plot))
        save_plot(found, Path(arguments.plot))
    print(as_text(found, arguments.log))


def design(arguments: Namespace) -> int:
    """Design a controller from logs, save it and its HTML report, and return the exit status.

    A controller that fails its robustness review (verdict "stop") is saved only with `--force`.
    """
    out = Path(arguments.out)
    page = out.parent / f"{out.stem}.html"
    _protect_logs(arguments.log, out, page)
    if out == page:
        raise InputError(f"{out} is where the page goes. Give an --out that ends in .npz.")
    settings = _settings(arguments, "response", "adaptive")
    settings |= _parse_numbers(arguments, ["input_noise_max"])
    result = evaluation.design_controller(arguments.log, progress=not arguments.quiet, **settings)
    saved = arguments.force or result.review.verdict != "stop"
    if saved:
        result.agent.save(out)
    result.write_page(page)
    text = f"{result}\n\nSaved {out} and {page}."
    if not saved:
        findings = str(result).partition("\n\n")[2]  # omit the unsaved controller's settings
        text = f"{findings}\n\nNo controller was saved; --force would save it. See {page}."
    files = {"controller": str(out) if saved else None, "page": str(page)}
    _show(arguments, result.figures() | files, text)
    if not saved and out.exists():
        _warn(f"{out} is from an earlier run, and not what the page shows.")
    return 0 if saved else ExitStatus.STOPPED


def fit(arguments: Namespace) -> None:
    """Fit a controller with the user's horizons and weights, and save it and a plot of its fit."""
    out = Path(arguments.out)
    plot = Path(arguments.plot or out.parent / f"{out.stem}-fit.png")
    _protect_logs(arguments.log, out, plot)
    result = evaluation.fit_log(arguments.log, **_settings(arguments, "agent"))
    plotted = start_job(partial(result.plot, plot))
    try:
        figures = result.figures()  # its review gives the controller its verdict
    finally:
        result.agent.save(out)
    plotted()
    advice = "`ddpc-gym design` chooses the rate, windows and weights for you."
    _show(arguments, figures, f"{result}\n\nSaved {out} and {plot}.\n{advice}")


def review(arguments: Namespace) -> int:
    """Review a saved controller against a log, print the findings, and return the exit status.

    The log's columns default to those that the controller was made from. A failed review (verdict
    "stop") makes the status non-zero only with `--strict`.
    """
    import agents
    from agents.channels import Channels, is_same_rate
    from evaluation.commissioning.procedure import channels_of

    agent = agents.load(arguments.controller)
    if not isinstance(agent, agents.PredictiveAgent):
        raise InputError(
            f"{arguments.controller} holds a policy for a reward. Only a predictive controller of "
            "a set-point can be reviewed."
        )
    known = agent.channels
    # The columns of a log without a header are named "column 1" and so on. Select those by number.
    stored: dict[str, Any] = {
        kind: [name.removeprefix("column ") for name in getattr(known, kind)] for kind in _KINDS
    }
    stored["output_period"] = agent.output_period
    try:
        log = evaluation.read_log(arguments.log, **stored | _log_options(arguments))
    except InputError as error:
        if known != Channels.numbered(agent.task) or (arguments.inputs and arguments.outputs):
            raise
        raise InputError(
            f"The controller knows no column names. Give --inputs and --outputs. {error}"
        ) from None
    log.warn_of_faults("That is left out.")
    found = channels_of(log)
    needed, counts = ([len(getattr(names, kind)) for kind in _KINDS] for names in (known, found))
    if counts != needed:
        raise InputError(
            f"The controller has {needed} inputs, outputs and disturbances, but {counts} columns "
            "were given. Give as many of each."
        )
    designed, logged = known.sample_time, found.sample_time
    if designed and logged and not is_same_rate(designed, known.time_unit, logged, found.time_unit):
        _warn(
            f"The controller is for a sample time of {known.duration(1)}, but the log's is "
            f"{found.duration(1)}. It is judged as if it ran at the log's."
        )
    agent.channels = found
    result = evaluation.review_controller(
        agent, log, **_parse_numbers(arguments, SET_POINT_OPTIONS)
    )
    _show(arguments, {"format": 1} | result.figures(), f"{result}\n{result.details(found)}")
    return ExitStatus.STOPPED if arguments.strict and result.verdict == "stop" else 0


def export(arguments: Namespace) -> None:
    """Write a saved controller as C source files, and print the summary of the export."""
    import agents

    agent = agents.load(arguments.controller)
    options = {"float32": arguments.float32, "daqp": arguments.daqp}
    print(agents.export_c(agent, arguments.name, arguments.out, **options))


def _protect_logs(logs: list[str], *written: Path) -> None:
    """Raise `InputError` if a file that is to be written is one of the logs."""
    for log in map(Path, logs):
        if any(path.exists() and log.exists() and path.samefile(log) for path in written):
            raise InputError(f"That would overwrite the log {log}. Choose another --out or --plot.")


def _show(arguments: Namespace, figures: dict[str, Any], text: str) -> None:
    print(json.dumps(figures) if arguments.json else text)


def _warn(message: str) -> None:
    warnings.warn(message, DDPCWarning, stacklevel=2)


def _log_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords of `read_log` that were given on the command line."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {n: given[n] for n in ("time", "sheet", "decimal", "sample_time") if n in given}
    return options | {kind: _split_columns(given[kind]) for kind in _KINDS if kind in given}


def _settings(arguments: Namespace, *extra: str) -> dict[str, Any]:
    """Return the keywords that `fit` and `design` share, and the options named in `extra`."""
    given = vars(arguments)
    values = _parse_numbers(arguments, TASK_OPTIONS | SET_POINT_OPTIONS)
    if (periods := arguments.output_period) is not None:
        values["output_period"] = parse_value(_TWO_PI.sub(repr(math.tau), periods))
    return (
        {name: given[name] for name in ("past", "future", *extra)}
        | _log_options(arguments)
        | values
    )


def _parse_numbers(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Parse the named options as numbers or lists of them, leaving out those not given."""
    given = vars(arguments)
    return {name: parse_value(given[name]) for name in names if given[name] is not None}


def _split_columns(text: str) -> list[str]:
    """Split a list of columns at its commas. A name that contains one goes in double quotes."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
