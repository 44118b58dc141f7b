"""A ctypes binding that runs an exported C controller from Python (software in the loop).

`Library` compiles the exported NAME.c into a shared library for this machine. `CompiledLoop` gives
it the interface of `agents.Loop`, so that one simulation can drive either. The export uses this to
check single precision, and the tests use it to compare the C with Python.
"""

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

# These are the NAME_rows members of the C struct NAME_extras, in the order of the header.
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
    """Return the command of the C compiler: the environment variable CC, or else cc."""
    return shell.split(os.environ.get("CC", "")) or ["cc"]


class _Rows(ctypes.Structure):
    """The C struct NAME_rows: a pointer to rows of values, and their number."""

    _fields_ = (("values", ctypes.c_void_p), ("count", ctypes.c_int))


class _Extras(ctypes.Structure):
    """The C struct NAME_extras: the optional arguments of a step."""

    _fields_ = (("applied", ctypes.c_void_p), *((name, _Rows) for name in _ROW_FIELDS))


class Library:
    """An exported controller NAME.c, compiled and loaded as a shared library.

    Attributes:
        state_bytes: The size of the C struct NAME_state.
        inputs, outputs, disturbances: The numbers of channels.
        dtype: The NumPy type of NAME_real.

    Raises:
        InputError: If the compiler is missing or fails.
    """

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
        """Call the C function NAME_`function`, passing arrays as pointers, and return its int."""
        pointers = [
            a.ctypes.data_as(ctypes.c_void_p) if isinstance(a, np.ndarray) else a for a in arguments
        ]
        return getattr(self._library, f"{self._name}_{function}")(*pointers)


class CompiledLoop:
    """A running C controller, with the calls of `agents.Loop`.

    `u`, `y` and `d` are the plant's steady values, or histories with equally many rows. Unlike
    `Loop`, this class does not validate its arguments.

    Attributes:
        status: The status code that the last step returned, as NAME.h defines it.
    """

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
        """Record one sample, and return the next input, as `Loop.step` does.

        `ahead` takes the forecast, the limits and the price, by their names in `Loop.step`.
        """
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
        """The alarm's code in NAME.h, or 0 for none, and the channel that it concerns."""
        return self._reason("alarm")

    @property
    def blind(self) -> tuple[int, int]:
        """The code of a lost, frozen or implausible sensor, or 0 for none, and its channel."""
        return self._reason("blind")

    @property
    def out_of_range(self) -> tuple[int, int]:
        """The code of a signal outside the verdict's range, or 0 for none, and its index."""
        return self._reason("out_of_range")

    def _reason(self, function: str) -> tuple[int, int]:
        channel = ctypes.c_int()
        return self._library.call(function, self._state, ctypes.byref(channel)), channel.value

    def _rows(self, values: Any, channels: int) -> np.ndarray | None:
        """Convert values to a contiguous array (rows, channels) of the C's type; None is NULL."""
        if values is None or not channels:
            return None
        with np.errstate(over="ignore"):  # a value too large for float32 becomes infinite
            array = np.array(values, self._library.dtype, order="C")
        return np.full((1, channels), array) if array.ndim == 0 else array.reshape(-1, channels)
