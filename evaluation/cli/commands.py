"""What each command does with its arguments."""

import csv
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import evaluation
from ddpc_gym import InputError, checks
from ddpc_gym.storage import reporting_damage
from evaluation.cli.arguments import TASK_OPTIONS
from evaluation.loading.literals import parse_value, parse_values


def _compare(arguments: Namespace) -> None:
    scenarios = _scenarios(arguments, ["paper", "noisy"])
    _study(arguments, evaluation.compare, 30, scenarios, arguments.agent)


def _sweep(arguments: Namespace) -> None:
    vary = _assignments("--vary", arguments.vary, parse_values)
    _study(arguments, evaluation.sweep, 30, vary, _scenarios(arguments, ["paper"]), arguments.agent)


def _reproduce(arguments: Namespace) -> None:
    from evaluation.paper import default_seeds

    _study(arguments, evaluation.reproduce, default_seeds(arguments.quick), arguments.quick)


def _study(arguments: Namespace, run: Callable[..., Any], seeds: int, *what: Any) -> None:
    count = seeds if arguments.seeds is None else checks.count("--seeds", arguments.seeds)
    out = Path(arguments.out or f"results/{arguments.command}")
    results = run(
        *what,
        seeds=range(arguments.first_seed, arguments.first_seed + count),
        out=out,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=not arguments.quiet,
        command=arguments.typed,
    )
    print(f"{results}\n\nReport: {out / 'report.html'}")


def _report(arguments: Namespace) -> None:
    from evaluation.report.study import write_report

    results, given = evaluation.load_results(arguments.folder), Path(arguments.folder)
    folder = given if given.is_dir() else given.parent
    with reporting_damage(given):
        text = str(results)
        write_report(results, folder)
    print(f"{text}\n\nReport: {folder / 'report.html'}")


def _train(arguments: Namespace) -> None:
    out = arguments.out or f"results/{arguments.algorithm}"
    recipe = evaluation.train(
        arguments.algorithm,
        _scenarios(arguments, ["paper"]),
        out=out,
        steps=arguments.steps,
        seed=arguments.seed,
        progress=not arguments.quiet,
    ).recipe
    print(
        f"After {recipe['steps']:,} steps, the best policy has {recipe['validation']:.3f} times "
        f"the oracle's error on the validation seeds.\nRank it with: ddpc-gym compare --agent {out}"
    )


def _fit(arguments: Namespace) -> None:
    out, log = Path(arguments.out), Path(arguments.log)
    plot = Path(arguments.plot or out.parent / f"{out.stem}-fit.png")
    if any(path.exists() and log.exists() and path.samefile(log) for path in (out, plot)):
        raise InputError(f"That would overwrite the log {log}. Choose another --out or --plot.")
    given = {name: getattr(arguments, name) for name in TASK_OPTIONS}
    fit = evaluation.fit_log(
        log,
        _columns(arguments.inputs),
        _columns(arguments.outputs),
        arguments.past,
        arguments.future,
        agent=arguments.agent,
        time=arguments.time,
        sheet=arguments.sheet,
        decimal=arguments.decimal,
        **{name: parse_value(text) for name, text in given.items() if text is not None},
    )
    fit.agent.save(out)
    fit.plot(plot)
    print(json.dumps(fit.figures()) if arguments.json else f"{fit}\n\nSaved {out} and {plot}.")


def _list(_: Namespace) -> None:
    from evaluation.cli.listing import listing

    print(listing())


def _scenarios(arguments: Namespace, default: list[str]) -> list[Any]:
    changes = _assignments("--set", arguments.set, parse_value)
    scenarios = [evaluation.get_scenario(name) for name in arguments.scenario or default]
    return [scenario.replace(**changes) for scenario in scenarios]


def _assignments(option: str, given: list[str], parse: Callable[[str], Any]) -> dict[str, Any]:
    values = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals) or name in values:
            raise InputError(f"Write {option} NAME=VALUE, with each name once; got {text!r}.")
        values[name] = parse(value)
    return values


def _columns(text: str) -> list[str]:
    """A name with a comma in it goes in double quotes."""
    return next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "compare": _compare,
    "sweep": _sweep,
    "reproduce": _reproduce,
    "report": _report,
    "train": _train,
    "fit": _fit,
    "list": _list,
}
