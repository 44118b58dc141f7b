"""The commands that lead from a log to a controller."""

import csv
import json
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import evaluation
from ddpc_gym import DDPCWarning, InputError
from evaluation.cli.arguments import STOP_STATUS, TASK_OPTIONS
from evaluation.loading.literals import parse_value


def inspect(arguments: Namespace) -> None:
    from evaluation.cli.inspecting import as_text, save_plot
    from evaluation.logs.inspection import inspect_log

    found = inspect_log(arguments.log, arguments.time, arguments.sheet, arguments.decimal)
    if arguments.plot:
        _keep_logs([arguments.log], Path(arguments.plot))
        save_plot(found, Path(arguments.plot))
    print(as_text(found, arguments.log))


def design(arguments: Namespace) -> int:
    out = Path(arguments.out)
    page = out.parent / f"{out.stem}.html"
    _keep_logs(arguments.log, out, page)
    if out == page:
        raise InputError(f"{out} is where the page goes. Give an --out that ends in .npz.")
    chosen = {name: getattr(arguments, name) for name in ("response", "adaptive", "past", "future")}
    settings = chosen | _reading(arguments) | _limits_and_weights(arguments)
    result = evaluation.design_controller(arguments.log, progress=not arguments.quiet, **settings)
    stop = result.review.verdict == "stop"
    saved = arguments.force or not stop
    if saved:
        result.agent.save(out)
    result.write_page(page)
    if arguments.json:
        files = {"controller": str(out) if saved else None, "page": str(page)}
        print(json.dumps(result.figures() | files))
    elif saved:
        print(f"{result}\n\nSaved {out} and {page}.")
    else:
        print(f"{result.review}\n\nNo controller was saved; --force would save it. See {page}.")
    if not saved and out.exists():
        print(
            f"Warning: {out} is from an earlier run, and not what the page shows.", file=sys.stderr
        )
    return 0 if saved else STOP_STATUS


def fit(arguments: Namespace) -> None:
    out = Path(arguments.out)
    plot = Path(arguments.plot or out.parent / f"{out.stem}-fit.png")
    _keep_logs(arguments.log, out, plot)
    chosen = {name: getattr(arguments, name) for name in ("past", "future", "agent")}
    result = evaluation.fit_log(
        arguments.log, **chosen | _reading(arguments) | _limits_and_weights(arguments)
    )
    result.agent.save(out)
    result.plot(plot)
    advice = "`ddpc-gym design` chooses the rate, windows and weights for you."
    print(
        json.dumps(result.figures())
        if arguments.json
        else f"{result}\n\nSaved {out} and {plot}.\n{advice}"
    )


def review(arguments: Namespace) -> None:
    import agents
    from evaluation.commissioning.sources import channels_of

    agent = agents.load(arguments.controller)
    if not isinstance(agent, agents.PredictiveAgent):
        raise InputError(
            f"{arguments.controller} holds a policy. Only a predictive controller can be reviewed."
        )
    known = agent._channels
    if known is None and not (arguments.inputs and arguments.outputs):
        raise InputError("The controller knows no column names. Give --inputs and --outputs.")
    # A log without a header gave its columns names that hold their numbers.
    stored: dict[str, Any] = (
        {}
        if known is None
        else {
            kind: [name.removeprefix("column ") for name in getattr(known, kind)]
            for kind in ("inputs", "outputs", "disturbances")
        }
    )
    log = evaluation.read_log(arguments.log, **stored | _reading(arguments))
    log.warn_of_faults("That is left out.")
    found, task = channels_of(log), agent.task
    counts = [len(found.inputs), len(found.outputs), len(found.disturbances)]
    if counts != (needed := [task.inputs, task.outputs, task.disturbances]):
        raise InputError(
            f"The controller has {needed} inputs, outputs and disturbances, but {counts} columns "
            "were given. Give as many of each."
        )
    if (
        known
        and known.sample_time
        and found.sample_time
        and not np.isclose(known.sample_time, found.sample_time, 0.05, 0)
    ):
        warnings.warn(
            f"The controller is for a sample time of {known.duration(1)}, but the log's is "
            f"{found.duration(1)}. It is judged as if it ran at the log's.",
            DDPCWarning,
            stacklevel=1,
        )
    agent._channels = found
    result = evaluation.review_controller(agent, log)
    print(
        json.dumps({"format": 1} | result.figures())
        if arguments.json
        else f"{result}\n{result.details(found)}"
    )


def export(arguments: Namespace) -> None:
    import agents

    agent = agents.load(arguments.controller)
    print(
        agents.export_c(
            agent, arguments.name, arguments.out, float32=arguments.float32, daqp=arguments.daqp
        )
    )


def _keep_logs(logs: list[str], *written: Path) -> None:
    for log in map(Path, logs):
        if any(path.exists() and log.exists() and path.samefile(log) for path in written):
            raise InputError(f"That would overwrite the log {log}. Choose another --out or --plot.")


def _reading(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `read_log` that were given."""
    options = {
        name: getattr(arguments, name) for name in ("time", "sheet", "decimal", "sample_time")
    }
    for kind in ("inputs", "outputs", "disturbances"):
        options[kind] = (
            None if getattr(arguments, kind) is None else _columns(getattr(arguments, kind))
        )
    return {name: value for name, value in options.items() if value is not None}


def _limits_and_weights(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in TASK_OPTIONS}
    return {name: parse_value(text) for name, text in given.items() if text is not None}


def _columns(text: str) -> list[str]:
    """A name with a comma in it goes in double quotes."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
