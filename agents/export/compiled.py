"""An exported controller, compiled on this machine and called from Python."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import InputError, shell
from ddpc_gym.checks import Array

_ROW_FIELDS: tuple[str, ...] = (
    "set_point",
    "forecast",
    "input_min",
    "input_max",
    "output_min",
    "output_max",
)
_ROW_FIELDS += ("input_price",)


def compiler() -> list[str]:
    return shell.split(os.environ.get("CC", "")) or ["cc"]


class _Rows(ctypes.Structure):
    _fields_ = (("values", ctypes.c_void_p), ("count", ctypes.c_int))


class _Extras(ctypes.Structure):
    _fields_ = (("applied", ctypes.c_void_p), *((name, _Rows) for name in _ROW_FIELDS))


class Library:
    """NAME.c as a shared library. Raises `InputError` if no compiler makes one."""

    def __init__(self, folder: Path, name: str, flags: Sequence[str] = ("-O1",)) -> None:
        counts = ", ".join(f"{name}_{kind}" for kind in ("INPUTS", "OUTPUTS", "DISTURBANCES"))
        sizes = f"sizeof({name}_state), sizeof({name}_real), {counts}"
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as build:
            source, library = Path(build, "library.c"), Path(build, "library.so")
            source.write_text(f'#include "{name}.c"\nconst int ddpc_gym_sizes[] = {{{sizes}}};\n')
            command = [*compiler(), "-std=c99", *flags, "-shared", "-fPIC", f"-I{folder}"]
            try:
                subprocess.run([*command, source, "-o", library], check=True, capture_output=True)
                self._library = ctypes.CDLL(str(library))
            except (OSError, subprocess.CalledProcessError):
                raise InputError(
                    f"`{command[0]}` is missing or failed; set CC to a C compiler"
                ) from None
        self._name = name
        found = (ctypes.c_int * 5).in_dll(self._library, "ddpc_gym_sizes")
        self.state_bytes, real, self.inputs, self.outputs, self.disturbances = found
        self.dtype = np.dtype(f"f{real}")

    def call(self, function: str, *arguments: Any) -> int:
        pointers = [
            a.ctypes.data_as(ctypes.c_void_p) if isinstance(a, np.ndarray) else a for a in arguments
        ]
        return getattr(self._library, f"{self._name}_{function}")(*pointers)


class CompiledLoop:
    """The calls of `Loop`. `status` is what the last step returned."""

    def __init__(self, library: Library, u: Any, y: Any, d: Any = None) -> None:
        self._library, self.status = library, 0
        self._state = np.zeros(library.state_bytes // 8 + 1)
        inputs = self._rows(u, library.inputs)
        signals = (inputs, self._rows(y, library.outputs), self._rows(d, library.disturbances))
        library.call("init_history", self._state, *signals, np.size(u) // library.inputs)

    def step(
        self,
        measurement: Any,
        set_point: Any = None,
        applied: Any = None,
        disturbance: Any = None,
        **ahead: Any,
    ) -> Array:
        library, extras = self._library, _Extras()
        widths = {"input": library.inputs, "forecast": library.disturbances}
        arrays = {
            name: self._rows(rows, widths.get(name.partition("_")[0], library.outputs))
            for name, rows in (ahead | {"set_point": set_point}).items()
        }
        for name, rows in arrays.items():
            if rows is not None:
                setattr(extras, name, _Rows(rows.ctypes.data, len(rows)))
        if (applied_rows := self._rows(applied, library.inputs)) is not None:
            extras.applied = applied_rows.ctypes.data
        y = self._rows(measurement, library.outputs)
        d = self._rows(disturbance, library.disturbances)
        u = np.empty(library.inputs, library.dtype)
        self.status = library.call("step_with", self._state, y, None, d, ctypes.byref(extras), u)
        return u.astype(float)

    @property
    def alarm(self) -> tuple[int, int]:
        """The reason's number, and its channel."""
        return self._reason("alarm")

    @property
    def blind(self) -> tuple[int, int]:
        """The number of the reason why the loop is blind, and its channel."""
        return self._reason("blind")

    def _reason(self, function: str) -> tuple[int, int]:
        channel = ctypes.c_int()
        return self._library.call(function, self._state, ctypes.byref(channel)), channel.value

    def _rows(self, values: Any, channels: int) -> np.ndarray | None:
        if values is None or not channels:
            return None
        with np.errstate(over="ignore"):  # what is too large for a float is infinite there
            array = np.array(values, self._library.dtype, order="C")
        return np.full((1, channels), array) if array.ndim == 0 else array.reshape(-1, channels)
