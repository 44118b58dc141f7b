"""What each command does with its arguments."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import evaluation
from ddpc_gym import InputError, checks
from ddpc_gym.storage import reporting_damage
from evaluation.cli import from_logs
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
        timeout=arguments.timeout,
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


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    "compare": _compare,
    "sweep": _sweep,
    "reproduce": _reproduce,
    "report": _report,
    "train": _train,
    "inspect": from_logs.inspect,
    "design": from_logs.design,
    "fit": from_logs.fit,
    "review": from_logs.review,
    "export": from_logs.export,
    "list": _list,
}
