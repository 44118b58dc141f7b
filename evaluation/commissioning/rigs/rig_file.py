"""The reader of rig files: TOML files that describe a live plant (a rig) and how to reach it.

`ddpc-gym record` and `ddpc-gym run` start here. A file yields a `Description` (channels, limits and
timing) and a `Link` (the driver for Python, a serial line, Modbus or OPC UA). Each TOML table is
passed as keyword arguments to a function or a class, so the parameter names are the keys of the
file and must not be renamed. docs/rig-files.md describes the format.
"""

import importlib
import inspect
from pathlib import Path
from typing import Any

from ddpc_gym import InputError, checks
from ddpc_gym.errors import lookup
from ddpc_gym.storage import FilePath, check_format
from evaluation.commissioning.rigs.description import Description, Input, Measured, Output
from evaluation.commissioning.rigs.links.base import BASE_TIMEOUT, Link, Wiring
from evaluation.loading.toml_file import call_with_table, read_toml

# This is the version of the rig-file format, against which a file's `format` key is checked.
FORMAT = 1
# Each kind of link has a module and a class. They are imported on demand, since most need optional
# packages.
_LINKS = {
    "python": ("python", "PythonFile"),
    "serial": ("serial_line", "SerialLine"),
    "modbus": ("modbus", "ModbusTcp"),
    "modbus-rtu": ("modbus", "ModbusRtu"),
    "opcua": ("opc_ua", "OpcUa"),
}
_KINDS = {"inputs": Input, "outputs": Output, "disturbances": Measured}
# The sample time of a real-time rig is at least this many seconds, since Python on a PC cannot keep
# a shorter one.
_MIN_PACED_SAMPLE_TIME = 0.005
# By default a link is dead after failing for this many seconds. That leaves time to give up a
# silent connection and to make a new one.
_DEFAULT_DEAD_AFTER = 0.75 * BASE_TIMEOUT


def read_rig(path: FilePath, real_time: bool = False) -> tuple[Description, Link]:
    """Read a rig file, and return the rig's description and its link, which is not yet open.

    Args:
        path: The TOML file.
        real_time: Run even a simulated rig at its sample time, and not as fast as it can.

    Raises:
        InputError: The file cannot be read or is invalid, or its link needs a missing package.
    """
    settings = read_toml(Path(path), "It is no rig's file.")
    check_format(path, settings.pop("format", FORMAT), FORMAT)

    def build_rig(
        sample_time: float,
        link: Any,
        inputs: Any,
        outputs: Any,
        disturbances: Any = (),
        simulated: bool = False,
        timeout: float | None = None,
        dead_after: float = _DEFAULT_DEAD_AFTER,
        safe_timeout: float = BASE_TIMEOUT,
        on_alarm: str = "continue",
    ) -> tuple[Description, Link]:
        """Validate the file's top-level keys, which are this function's parameters."""
        paced = not checks.flag("simulated", simulated) or real_time
        step = checks.number(
            "sample_time", sample_time, _MIN_PACED_SAMPLE_TIME if paced else 1e-9, 1e6
        )
        if timeout is None:
            timeout = min(step / 2, BASE_TIMEOUT) if paced else BASE_TIMEOUT
        timeout = checks.number("timeout", timeout, 1e-3, step if paced else 1e6)
        dead_after = checks.number("dead_after", dead_after, 0, 1e6)
        safe_timeout = checks.number("safe_timeout", safe_timeout, 0.1, 3600)
        stops = lookup("on_alarm", on_alarm, {"continue": False, "stop": True})
        if not isinstance(link, dict):
            raise InputError('link must be a table: write [link], and below it kind = "...".')
        link_class = _link_class(link.pop("kind", None))
        (u, u_places), (y, y_places), (d, d_places) = (
            _read_channels(kind, tables, link_class)
            for kind, tables in zip(_KINDS, (inputs, outputs, disturbances), strict=True)
        )
        description = Description(u, y, d, step, paced, timeout, dead_after, safe_timeout, stops)
        hint = "The rig's own settings go above the first table."
        if any("password" in key for key in link):
            hint = "A password never goes into the file: name the variable that holds it."
        rig_link = call_with_table(link_class, link, "[link]", hint)
        rig_link.wire(Wiring(u_places, y_places + d_places, Path(path).parent, timeout))
        return description, rig_link

    try:
        return call_with_table(build_rig, settings, "The file")
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _link_class(kind: Any) -> type[Link]:
    """Import the class for the `kind` of a [link] table."""
    module, name = lookup("kind of link", kind, _LINKS)
    try:
        return getattr(importlib.import_module(f"{__package__}.links.{module}"), name)
    except ModuleNotFoundError:
        raise InputError(
            f"A {kind} link needs the extra `rig`. In the ddpc-gym folder, run: "
            "pip install '.[rig]'"
        ) from None


def _read_channels(kind: str, tables: Any, link_class: type[Link]) -> tuple[list[Any], list[Any]]:
    """Return the signals of one kind, and each one's address on the link (its `place`)."""
    if not (isinstance(tables, list | tuple) and all(isinstance(t, dict) for t in tables)):
        raise InputError(f"Give each of the {kind} a table of its own, headed [[{kind}]].")
    signals, places = [], []
    link_keys = list(inspect.signature(link_class.place).parameters)
    for number, table in enumerate(tables, start=1):
        where = f"[[{kind}]] number {number}"
        for_link = {key: table.pop(key) for key in link_keys if key in table}
        hint = f"This link adds {', '.join(link_keys)}." if link_keys else ""
        signals.append(call_with_table(_KINDS[kind], table, where, hint))
        places.append(call_with_table(link_class.place, for_link, where))
    return signals, places
