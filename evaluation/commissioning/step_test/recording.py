"""Record a log of a rig by a step test that ends itself."""

import math
import signal
import sys
import types
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddpc_gym import DDPCWarning, InputError, Trajectory, checks
from ddpc_gym.checks import Array
from ddpc_gym.storage import FilePath
from evaluation.commissioning.logs.log import Log
from evaluation.commissioning.logs.selection import Selection
from evaluation.commissioning.logs.table import Table
from evaluation.commissioning.logs.timing.sampling import Sampling
from evaluation.commissioning.rigs.description import Description, Input, Output
from evaluation.commissioning.rigs.interlocks import Stopped
from evaluation.commissioning.rigs.links.base import Wiring
from evaluation.commissioning.rigs.links.python import PythonFunctions
from evaluation.commissioning.rigs.log_file import LogFile, free_path
from evaluation.commissioning.rigs.rig import Rig
from evaluation.commissioning.rigs.runtime.console import nonblocking_output
from evaluation.commissioning.rigs.runtime.status import StatusLine
from evaluation.commissioning.step_test.conducting import MAX_SAMPLES, StepTest


def record_log(
    sample: Callable[[Array], Any],
    *,
    u: ArrayLike,
    input_min: ArrayLike,
    input_max: ArrayLike,
    output_min: ArrayLike,
    output_max: ArrayLike,
    controller: Callable[[Array], ArrayLike] | None = None,
    safe: ArrayLike | None = None,
    rate_max: ArrayLike = math.inf,
    trip_min: ArrayLike = -math.inf,
    trip_max: ArrayLike = math.inf,
    inputs: Sequence[str] | str | None = None,
    outputs: Sequence[str] | str | None = None,
    sample_time: float | None = None,
    max_samples: int = MAX_SAMPLES,
    out: FilePath | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Log:
    """Step a rig's inputs so that its outputs cover a band, until a design has what it needs.

    If the test cannot do that, it warns of the reason, which the log's `notes` hold too.

    Args:
        sample: Applies an input for one sample, and returns the outputs; NaN or None if lost. On
            a real rig, it keeps the beat itself.
        u: The input at which the rig rests now.
        output_min, output_max: The band to cover, and to stay in.
        controller: For an unstable plant: gives an input for a reading. The steps are added to it.
        safe: The last input, also after an exception or a signal. By default `u`.
        rate_max: The largest change of an input in one sample.
        trip_min, trip_max: A reading beyond these ends the test.
        inputs, outputs, sample_time: Names and seconds, for the log.
        out: A new CSV file, which gets each row at once.
    """
    start = np.atleast_1d(checks.finite("u", u))
    if start.ndim > 1 or not callable(sample) or not (controller is None or callable(controller)):
        raise InputError("sample and controller must be functions, and u one number per input.")
    limits = {"min": input_min, "max": input_max, "rate_max": rate_max, "start": start}
    limits["safe"] = start if safe is None else safe
    driven = _build_signals(Input, "input", inputs, len(start), limits)
    band = {"min": output_min, "max": output_max, "trip_min": trip_min, "trip_max": trip_max}
    sampling = None if sample_time is None else Sampling.even("time", sample_time, "s")
    sample_limit, seed = (
        checks.count("max_samples", max_samples),
        checks.count("seed", seed, least=0),
    )

    def describe_rig(count: int) -> Description:
        measured = _build_signals(Output, "output", outputs, count, band)
        return Description(driven, measured, sample_time=sample_time)

    # All that can be refused is, before the rig is touched. Only a reading tells how many outputs
    # there are, so until the first one the names and the band stand in for that.
    counts = [checks.numbers(f"output {key}", value).size for key, value in band.items()]
    provisional = describe_rig(max(counts) if outputs is None else np.size(outputs))
    file = None if out is None else LogFile(free_path(out, ""), provisional, {})
    first, rows = list[Any](), list[Array]()
    functions = types.SimpleNamespace(sample=lambda u: first.pop() if first else sample(u))
    link = PythonFunctions(functions)
    link.wire(Wiring(driven, provisional.outputs, Path(), math.inf))

    def store_row(row: Array) -> None:
        rows.append(row)
        if file:
            file.add(row)

    rig = Rig(provisional, link, store_row, threaded=False)

    def conduct() -> list[str]:
        reading = rig.compute(sample, start.copy())
        if reading is not None:
            rig.describe(describe_rig(np.size(reading)))
        link.wire(Wiring(driven, rig.description.outputs, Path(), math.inf))
        if file:
            file.describe(rig.description)
        test = StepTest(rig, controller and partial(rig.compute, controller), seed, sample_limit)
        with StatusLine(test.status) if progress else nullcontext():
            first.append(reading)  # it is the log's first row, and the rig has had that input
            try:
                return test.conduct()
            finally:
                first.clear()  # or it would stand in for the safe input

    with file or nullcontext():
        notes = _run_safely(rig, conduct)
    if not rig.is_safe:
        notes.append(rig.report())
    log = _as_log(np.array(rows), rig.description, sampling, notes)
    for note in log.notes:
        warnings.warn(note, DDPCWarning, stacklevel=2)
    return log


def _run_safely(rig: Rig, conduct: Callable[[], list[str]]) -> list[str]:
    """The test's notes. An exception or a signal takes its usual course once the rig is safe."""
    try:
        try:
            with rig:
                return conduct()
        except Stopped as reason:
            return [str(reason)]
        finally:
            if received := rig.signals.received:
                with nonblocking_output():
                    print(rig.report(), file=sys.stderr)
                signal.raise_signal(received)
    except BaseException as error:
        error.add_note(rig.report())
        raise


def _build_signals(
    make: Callable[..., Any],
    kind: str,
    names: Sequence[str] | str | None,
    count: int,
    limits: dict[str, Any],
) -> list[Any]:
    numbered = [f"{kind} {number + 1}" for number in range(count)]
    names = numbered if names is None else [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise InputError(f"The rig has {count} {kind}s; give as many names, or none.")
    values = {key: checks.per_channel(f"{kind} {key}", v, count) for key, v in limits.items()}
    return [
        make(name=name, **{key: float(each[i]) for key, each in values.items()})
        for i, name in enumerate(names)
    ]


def _as_log(rows: Array, rig: Description, sampling: Sampling | None, notes: list[str]) -> Log:
    names = rig.channels
    if not (len(rows) and np.isfinite(rows).all(axis=1).any()):
        raise InputError(f"The rig gave no whole reading. {' '.join(notes)}")
    chosen = Selection.blank(Table([]), [names.inputs, names.outputs], {}, len(rows))
    chosen.values, chosen.notes = rows, notes
    chosen.bridge()
    runs = [Trajectory(*np.hsplit(rows[part], [len(rig.inputs)])) for part in chosen.parts()]
    limits = {name: ends for name, ends in rig.limits.items() if np.isfinite(ends).any()}
    return Log(runs, names.inputs, names.outputs, sampling, notes=chosen.notes, limits=limits)
