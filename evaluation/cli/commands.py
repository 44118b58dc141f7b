"""The dispatch table of the `ddpc-gym` subcommands, and the handlers of the benchmark commands.

`main` looks up the parsed subcommand in `COMMANDS`. A handler takes the parsed arguments, calls the
public function of `evaluation` that does the work, prints the result, and returns an exit status,
or None for success. The handlers for logs are in `from_logs`, and those for live plants in
`on_rigs`. Slow imports sit inside the handlers, so that each command loads only what it needs.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import evaluation
from ddpc_gym import InputError, checks, shell
from ddpc_gym.storage import reporting_damage
from evaluation.cli import from_logs
from evaluation.loading.literals import parse_value, parse_values


def _compare(arguments: Namespace) -> None:
    scenarios = _build_scenarios(arguments, ["paper", "noisy"])
    _run_study(arguments, evaluation.compare, 30, scenarios, arguments.agent)


def _sweep(arguments: Namespace) -> None:
    vary = _parse_assignments("--vary", arguments.vary, parse_values)
    _run_study(
        arguments,
        evaluation.sweep,
        30,
        vary,
        _build_scenarios(arguments, ["paper"]),
        arguments.agent,
    )


def _reproduce(arguments: Namespace) -> None:
    from evaluation.benchmark.paper import default_seeds

    name = "iv-deepc" if arguments.name is None else arguments.name
    if arguments.out is None and name != "iv-deepc":
        arguments.out = f"results/reproduce-{name}"
    run = partial(evaluation.reproduce, name=name)
    _run_study(arguments, run, default_seeds(arguments.quick, name), arguments.quick)


def _learn(arguments: Namespace) -> None:
    run = partial(
        evaluation.learning_curves,
        steps=_parse_per_name("--steps", arguments.steps),
        target=_parse_per_name("--target", arguments.target),
        episodes=arguments.episodes,
        points=arguments.points if arguments.at is None else parse_values(arguments.at),
        episode_steps=arguments.episode_steps,
        video=arguments.video,
    )
    _run_study(arguments, run, 10, arguments.env, arguments.agent)


def _run_study(arguments: Namespace, run: Callable[..., Any], seeds: int, *leading: Any) -> None:
    """Run a study with the shared options, and print its results and the report's path.

    Args:
        arguments: The parsed command line.
        run: The study's function: `compare`, `sweep`, `reproduce` or `learning_curves`.
        seeds: The number of seeds, unless `--seeds` gives another.
        leading: The positional arguments of `run`.
    """
    count = seeds if arguments.seeds is None else checks.count("--seeds", arguments.seeds)
    out = Path(arguments.out or f"results/{arguments.command}")
    results = run(
        *leading,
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
    from evaluation.benchmark.learning.runs import CURVES_FILE

    given = Path(arguments.folder)
    folder = given if given.is_dir() else given.parent
    write_report: Callable[[Any, Path], None]
    if given.name == CURVES_FILE or (given / CURVES_FILE).is_file():
        from evaluation.benchmark.learning.report import write_report

        results: object = evaluation.load_learning_curves(given)
    else:
        from evaluation.benchmark.report.study import write_report

        results = evaluation.load_results(given)
    with reporting_damage(given):
        text = str(results)
        write_report(results, folder)
    print(f"{text}\n\nReport: {folder / 'report.html'}")


def _train(arguments: Namespace) -> None:
    out = arguments.out or f"results/{arguments.algorithm}"
    scenarios = _build_scenarios(arguments, ["paper"])
    recipe = evaluation.train(
        arguments.algorithm,
        scenarios,
        out=out,
        steps=arguments.steps,
        seed=arguments.seed,
        progress=not arguments.quiet,
    ).recipe
    score, where = f"{recipe['validation']:.3f} times the oracle's error", []
    if scenarios[0].ranks_by_return:
        score = f"a mean return of {recipe['validation']:.1f}"
        given = {"--scenario": arguments.scenario, "--env": arguments.env, "--set": arguments.set}
        where = [word for flag, values in given.items() for v in values or () for word in (flag, v)]
    print(
        f"After {recipe['steps']:,} steps, the best policy has {score} on the validation seeds.\n"
        f"Rank it with: {shell.join(['ddpc-gym', 'compare', *where, '--agent', out])}"
    )


def _on_rig(arguments: Namespace) -> int:
    """Run `record` or `run`, by calling the function of that name in `on_rigs`."""
    from evaluation.cli import on_rigs

    return getattr(on_rigs, arguments.command)(arguments)


def _list(_: Namespace) -> None:
    from evaluation.cli.listing import listing

    print(listing())


def _build_scenarios(arguments: Namespace, default: list[str]) -> list[Any]:
    """Build the scenarios of `--scenario` and `--env`, or else `default`, with `--set` applied."""
    from ddpc_gym.setups.episodic import NO_SET_POINT

    changes = _parse_assignments("--set", arguments.set, parse_value)
    names, envs = arguments.scenario or [], arguments.env or []
    scenarios = [evaluation.get_scenario(name).replace(**changes) for name in names]
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", NO_SET_POINT)
        scenarios += [evaluation.Scenario.from_gymnasium(env, **changes) for env in envs]
    for warning in caught:
        text = str(warning.message)
        if text.startswith(NO_SET_POINT):  # its cure names Python's arguments
            example = "--set set_point=[1,0,0] --set error_weight=[2,1,0.1]"
            text = f"{NO_SET_POINT} For another goal, add as in {example}."
        if arguments.command != "train" or not text.startswith(NO_SET_POINT):
            warnings.warn(text, warning.category, stacklevel=1)
    return scenarios or [evaluation.get_scenario(name).replace(**changes) for name in default]


def _parse_assignments(
    option: str, given: list[str], parse: Callable[[str], Any]
) -> dict[str, Any]:
    """Parse the NAME=VALUE texts of a repeatable option into a dictionary."""
    values = {}
    for text in given:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals) or name in values:
            raise InputError(f"Write {option} NAME=VALUE, with each name once; got {text!r}.")
        values[name] = parse(value)
    return values


def _parse_per_name(option: str, given: list[str]) -> dict[str | None, Any]:
    """Parse the [NAME=]VALUE texts of a repeatable option. A value for all has the key None."""
    values: dict[str | None, Any] = {}
    for text in given:
        name, _, value = text.rpartition("=")  # an agent's name may hold "=" too
        if (key := name.strip() or None) in values:
            raise InputError(f"{option} is given twice for {key or 'all'}; keep one.")
        values[key] = parse_value(value.strip())
    return values


COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    "compare": _compare,
    "sweep": _sweep,
    "reproduce": _reproduce,
    "report": _report,
    "train": _train,
    "learn": _learn,
    "record": _on_rig,
    "run": _on_rig,
    "inspect": from_logs.inspect,
    "design": from_logs.design,
    "fit": from_logs.fit,
    "review": from_logs.review,
    "export": from_logs.export,
    "list": _list,
}
