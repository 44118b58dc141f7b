"""A rig behind Python functions: `sample(u) -> y`, or `write(u)` and `read() -> y`."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from agents.loop.arguments import sample as checked_sample
from ddpc_gym import DDPCError, InputError
from evaluation.loading.user_code import import_file
from evaluation.rigs.links.base import Link, LinkError, Reading, text


class PythonFunctions(Link):
    """`rig` has those functions, and may have `held() -> u` and `close()`."""

    def __init__(self, rig: Any) -> None:
        self._rig, self._answers = rig, list[Any]()

    def open(self) -> None:
        self.can_listen = self._has("read")
        if not (self._has("sample") or (self._has("write") and self.can_listen)):
            raise InputError(f"{self} must define sample(u), or write(u) and read().")

    def read(self) -> list[Reading]:
        if not (self._answers or self.can_listen):
            raise LinkError("sample(u) has not answered")
        answer = self._answers.pop() if self._answers else self._call("read")
        if answer is None:
            raise LinkError("the function returned None")
        return [*checked_sample("The rig's reading", answer, len(self.wiring.measured))]

    def held(self) -> list[Reading] | None:
        if not self._has("held"):
            return None
        return [*checked_sample("held()", self._call("held"), len(self.wiring.inputs))]

    def write(self, values: list[float], beat: int | None) -> None:
        if self._has("write"):
            self._call("write", np.array(values))
        else:
            self._answers = [self._call("sample", np.array(values))]

    def close(self) -> None:
        if self._has("close"):
            self._call("close")

    def _has(self, name: str) -> bool:
        return callable(getattr(self._rig, name, None))

    def _call(self, name: str, *arguments: Any) -> Any:
        return getattr(self._rig, name)(*arguments)


class PythonFile(PythonFunctions):
    def __init__(self, file: str) -> None:
        super().__init__(None)
        self._file = text("file", file)

    def __str__(self) -> str:
        return str(self.wiring.folder / self._file)

    def open(self) -> None:
        self._rig = import_file(self.wiring.folder / self._file)
        super().open()

    def _call(self, name: str, *arguments: Any) -> Any:
        with blaming_user(getattr(self._rig, name)):
            return super()._call(name, *arguments)


@contextmanager
def blaming_user(function: Callable[..., Any]) -> Iterator[None]:
    """For the command line: what a user's function raises, as one line with its place."""
    try:
        yield
    except (Exception, SystemExit) as error:
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f"{file}, line {frames[-1].lineno}," if frames else "The function"
        raise DDPCError(f"{place} raised {type(error).__name__}: {error}") from None
