"""`record_log`: an automatic step test on a plant that is given as a Python function.

This is the Python counterpart of `ddpc-gym record`, and the first stage of commissioning: the log
that it returns is the identification data for `design_controller`. The module only joins the parts.
It wraps the user's function in a `Rig`, which enforces the limits and writes the safe input at the
end, lets `StepTest` choose the steps, and turns the rows into a `Log`.
"""

import math
import signal
import sys
import types
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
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
from evaluation.commissioning.step_test.outcome import UNFINISHED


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
    """Run a step test on a plant, and return the log that a controller design needs.

    The test steps the inputs so that the outputs cover a given range (the band), refits a rough
    model after each step, and ends by itself once it has made a step or two for each parameter of
    that model. If it falls short or is stopped, as by a trip limit, it warns of the reason, which
    the log's `notes` hold too. A test that did not come to its own end is marked in `Log.aborted`
    and in the file. The safe input is applied at every end. An exception or a signal takes its
    usual course after that.

    Limits are in the plant's own units. Each is one number for all channels, or one per channel.

    Args:
        sample: A function that applies an input of shape (inputs,) for one sample, and returns the
            outputs, of shape (outputs,); NaN or None marks a lost reading. On a real plant it must
            wait for the sample time itself.
        u: The input at which the plant is at rest, one number per input.
        input_min: The hard lower limit of the inputs.
        input_max: The hard upper limit of the inputs.
        output_min: The lower edge of the band that the outputs should cover and stay in.
        output_max: The upper edge of that band.
        controller: A stabilising controller for an unstable plant: a function from the outputs to
            the input. The steps are added to its result.
        safe: The input to apply last, also after an exception or a signal. The default is `u`.
        rate_max: The largest change of an input in one sample. An emergency stop ignores it.
        trip_min: A reading below this ends the test at once. It must not exceed `output_min`.
        trip_max: A reading above this ends the test at once. It must be at least `output_max`.
        inputs: The inputs' names in the log. The default is "input 1", "input 2" and so on.
        outputs: The outputs' names in the log. The default is "output 1" and so on.
        sample_time: The sample time in seconds, for the log. By default time is counted in samples.
        max_samples: The number of samples after which the test is cut short.
        out: The path of a new CSV file, to which each row is written as soon as it is measured.
        seed: The seed for the random order of the levels that the test visits.
        progress: Whether to show a status line on standard error.

    Returns:
        The log, with the inputs' limits. Short runs of lost readings are interpolated, and longer
        ones split it into several experiments.

    Raises:
        InputError: An argument is invalid, `out` exists or cannot be created, or the plant gave no
            complete reading.
        DDPCError: A row cannot be written to `out`, as on a full disk.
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

    # Validate as much as possible before the plant is touched. Only a reading tells how many
    # outputs there are, so until the first one that number comes from the names or the band.
    counts = [checks.numbers(f"output {key}", value).size for key, value in band.items()]
    provisional = describe_rig(max(counts) if outputs is None else np.size(outputs))
    file = None if out is None else LogFile(free_path(out, ""), provisional, {}, UNFINISHED)
    first, rows = list[Any](), list[Array]()
    aborted: str | None = UNFINISHED
    functions = types.SimpleNamespace(sample=lambda u: first.pop() if first else sample(u))
    link = PythonFunctions(functions)
    link.wire(Wiring(driven, provisional.outputs, Path(), math.inf))

    def store_row(row: Array) -> None:
        rows.append(row)
        if file:
            file.add(row)

    rig = Rig(provisional, link, store_row, threaded=False)

    def conduct() -> list[str]:
        """Take a first sample to learn the number of outputs, and then run the test."""
        nonlocal aborted
        reading = rig.compute(sample, start.copy())
        if reading is not None:
            rig.describe(describe_rig(np.size(reading)))
        link.wire(Wiring(driven, rig.description.outputs, Path(), math.inf))
        if file:
            file.describe(rig.description)
        test = StepTest(rig, controller and partial(rig.compute, controller), seed, sample_limit)
        with StatusLine(test.status) if progress else nullcontext():
            first.append(reading)  # replayed as the first row: the plant has had that input
            try:
                return test.conduct()
            finally:
                first.clear()  # or the replay would swallow the write of the safe input
                aborted = test.aborted
                if file:
                    file.aborted = aborted

    opened = ExitStack()
    if file:
        opened.enter_context(file)
    notes = _run_safely(rig, conduct, opened)
    if not rig.is_safe:
        notes.append(rig.report())
    log = _as_log(np.array(rows), rig.description, sampling, notes)
    for note in log.notes:
        warnings.warn(note, DDPCWarning, stacklevel=2)
    return replace(log, aborted=aborted)


def _run_safely(rig: Rig, conduct: Callable[[], list[str]], opened: ExitStack) -> list[str]:
    """Open the rig, run the test and return its notes.

    An exception or a signal takes its usual course once the safe input has been written and the
    log's file, which `opened` holds, has been closed.
    """
    try:
        try:
            with opened, rig:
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
    """Build `count` inputs or outputs with `make`, from their names and per-channel limits."""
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
    """Turn rows of [u, y] into a `Log`: interpolate short losses, and split it at longer ones."""
    names = rig.channels
    if not (len(rows) and np.isfinite(rows).all(axis=1).any()):
        raise InputError(f"The rig gave no whole reading. {' '.join(notes)}")
    chosen = Selection.blank(Table([]), [names.inputs, names.outputs], {}, len(rows))
    chosen.values, chosen.notes = rows, notes
    chosen.interpolate_dropouts()
    runs = [Trajectory(*np.hsplit(rows[part], [len(rig.inputs)])) for part in chosen.parts()]
    limits = {name: ends for name, ends in rig.limits.items() if np.isfinite(ends).any()}
    return Log(runs, names.inputs, names.outputs, sampling, notes=chosen.notes, limits=limits)
