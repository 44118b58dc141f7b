"""The link to a live or simulated plant that the user drives with Python functions.

The user supplies either `sample(u) -> y`, which applies an input and returns a reading, or
`write(u)` and `read() -> y`. Here u is the array of raw inputs, and y holds the raw outputs
followed by the disturbances. The classes adapt these functions to the `Link` interface:
`PythonFunctions` for `record_log`, and `PythonFile` for a rig file with `kind = "python"`.
"""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from agents.loop.arguments import sample as checked_sample
from ddpc_gym import DDPCError, InputError
from evaluation.commissioning.rigs.links import addresses
from evaluation.commissioning.rigs.links.base import NO_ANSWER, Link, LinkError, Reading, check_text
from evaluation.loading.user_code import import_file


class PythonFunctions(Link):
    """A link to the functions that are attributes of an object.

    Args:
        rig: An object with `sample`, or with `write` and `read`. It may also have `held() -> u`,
            which returns the inputs that the plant holds, and `close()`. Its `write` may be a list
            with one function for each input.
    """

    can_interrupt, keeps_order = False, True

    def __init__(self, rig: Any) -> None:
        self._rig, self._answers = rig, list[Any]()

    def addresses(self, paced: bool) -> list[str]:
        return []

    def open(self) -> None:
        writers, count = getattr(self._rig, "write", None), len(self.wiring.inputs)
        self.can_read_alone, self.writes_singly = (
            self._has("read"),
            isinstance(writers, list | tuple),
        )
        if isinstance(writers, list | tuple) and [*map(callable, writers)] != [True] * count:
            raise InputError(f"In {self}, write must list one function for each input: {count}.")
        can_write = self.writes_singly or self._has("write")
        if not (self._has("sample") or (can_write and self.can_read_alone)):
            raise InputError(f"{self} must define sample(u), or write(u) and read().")

    def read(self) -> list[Reading]:
        """Return the reading that the last `sample(u)` gave, or else call the user's `read()`."""
        if not (self._answers or self.can_read_alone):
            raise LinkError("sample(u) has not answered")
        answer = self._answers.pop() if self._answers else self._call(self._rig.read)
        if answer is None:
            raise LinkError("the function returned None")
        return [*checked_sample("The rig's reading", answer, len(self.wiring.measured))]

    def held(self) -> list[Reading] | None:
        if not self._has("held"):
            return None
        return [*checked_sample("held()", self._call(self._rig.held), len(self.wiring.inputs))]

    def write(self, values: dict[int, float], heartbeat: int | None) -> dict[int, Reading]:
        if self.writes_singly:
            return {
                index: self._write_one(index, value, heartbeat) for index, value in values.items()
            }
        u = np.array([*values.values()])
        if self._has("write"):
            self._call(self._rig.write, u)
        else:
            self._answers = []
            self._answers = [self._call(self._rig.sample, u)]
        return dict(values)

    def close(self) -> None:
        if self._has("close"):
            self._call(self._rig.close)

    def _write_one(self, index: int, value: float, heartbeat: int | None) -> Reading:
        """Write one input. After an interruption only the safe input (no heartbeat) is written."""
        if self.interrupted.is_set() and heartbeat is not None:
            return NO_ANSWER
        try:
            self._call(self._rig.write[index], value)
        except LinkError as error:
            return str(error)
        return value

    def _has(self, name: str) -> bool:
        return callable(getattr(self._rig, name, None))

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


class PythonFile(PythonFunctions):
    """A link to the functions in a user's Python file, which is imported on opening.

    An exception of a class in the file's `transient_errors` means a lost sample. Any other ends the
    command.
    """

    def __init__(self, file: str) -> None:
        super().__init__(None)
        self._file = check_text("file", file)

    def __str__(self) -> str:
        return str(self.wiring.folder / self._file)

    def addresses(self, paced: bool) -> list[str]:
        # An unpaced file is a simulation, of which each process has its own.
        return [addresses.of_file(str(self))] if paced else []

    def open(self) -> None:
        self._rig = import_file(self.wiring.folder / self._file)
        given = getattr(self._rig, "transient_errors", ())
        self._transient = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not all(isinstance(k, type) and issubclass(k, Exception) for k in self._transient):
            raise InputError(f"In {self}, transient_errors must list classes, as (OSError,).")
        super().open()

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with reporting_user_errors(function, self._transient):
            return function(*arguments)


@contextmanager
def reporting_user_errors(
    function: Callable[..., Any], transient: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """Replace an exception from a user's function by a one-line error with its file and line.

    The command line prints that in place of a traceback.

    Raises:
        LinkError: The exception is of one of the `transient` classes.
        DDPCError: The exception is of any other class.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{file}, line {frames[-1].lineno}," if frames else "The function"
        kind = LinkError if isinstance(error, transient) else DDPCError
        raise kind(f"{place} raised {type(error).__name__}: {error}") from None
