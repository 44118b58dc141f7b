"""Reader for logs that are named arrays: npz and npy files, mappings, and MATLAB variables.

Nested structs and lists are flattened recursively into the columns of a `Table`, with dotted names
such as "run.y". A vector gives one column, and a matrix one per channel, with time along its longer
axis. A scalar such as `Ts` or `fs` gives the sample time of the signals in its struct.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.storage import read_arrays
from evaluation.commissioning.logs.formats import metadata
from evaluation.commissioning.logs.formats.frames import is_frame, read_frame, series_column
from evaluation.commissioning.logs.table import Column, Table, check_size, translate_errors

# An array with fewer samples than this is taken for a parameter, not a signal.
_MIN_SAMPLES = 10
# Simulink, timeseries and iddata keep a data field's names and units in these two sibling fields.
_DESCRIBED_BY = {
    "values": ("label", ""),
    "Data": ("Name", "Units"),
    "InputData": ("InputName", "InputUnit"),
    "OutputData": ("OutputName", "OutputUnit"),
}
_TIME_AXIS = re.compile(r"(t|time|zeit|temps)( ?[(\[/].*| in .*)?", re.I)
_DEFAULT_NAMES = {"InputData": "u", "OutputData": "y"}


def read_npz(path: Path) -> Table:
    """Read the arrays of an npz file. Nothing is unpickled."""
    return read_variables(read_arrays(path))


def read_npy(path: Path) -> Table:
    """Read the one array of an npy file, under the name "data". Nothing is unpickled."""
    with translate_errors("npy"):
        return read_variables({"data": np.load(path, allow_pickle=False, mmap_mode="r")})


def read_mapping(signals: Mapping[Any, Any]) -> Table:
    """Read a mapping, nested or not, from names to arrays, lists or series."""
    with translate_errors("mapping"):
        return read_variables(
            {str(k): v if isinstance(v, Mapping) else np.asarray(v) for k, v in signals.items()}
        )


def read_variables(variables: Mapping[str, Any]) -> Table:
    """Flatten named variables into a table.

    Columns keep the file's order, except that texts and the contents of lists come last.
    """
    columns = sorted(
        _struct_columns(variables, "", None), key=lambda c: "{" in c.group or c.labels is not None
    )
    if not columns:
        raise InputError(
            "It holds no array of real numbers. Save the signals as vectors or a matrix."
        )
    check_size(0, len(columns))
    return Table(columns)


def _struct_columns(
    struct: Mapping[str, Any], group: str, sample_time: tuple[float, str] | None
) -> Iterator[Column]:
    """Yield the columns of a struct and of all that is nested in it.

    `group` is the struct's dotted path. `sample_time` is inherited unless the struct states one.
    """
    scalars = {key: value for key, value in struct.items() if _is_number(value)}
    stated = (
        metadata.parse_sample_time(key, repr(float(np.squeeze(value))))
        for key, value in scalars.items()
    )
    if own := next(filter(None, stated), None):
        sample_time = (own[0], " ".join(_texts(struct.get("TimeUnit"))) or own[1])
    for key, value in struct.items():
        if fields := getattr(getattr(value, "dtype", None), "names", None):
            value = {field: value[field] for field in fields}
        if is_frame(value):
            frame = read_frame(value)
            for column in frame.columns:
                column.names = [*column.names, f"{group}{key}.{column.names[0]}"]
                column.group, column.times = f"{group}{key}.", frame.clock
                yield column
        elif isinstance(value, Mapping):
            yield from _struct_columns(value, f"{group}{key}.", sample_time)
        elif _is_list(value):
            # Each item takes the list's name, as one run of several or one signal of a scope.
            for number, item in enumerate(value, start=1):
                described = {
                    name: struct[name] for name in _DESCRIBED_BY.get(key, ()) if name in struct
                }
                yield from _struct_columns(
                    described | {key: item}, f"{group}{{{number}}}.", sample_time
                )
        elif isinstance(value, np.ndarray) and not key.startswith("__"):
            for column in _array_columns(value, key, group, struct):
                column.group, column.sample_time = group, sample_time
                yield column


def _array_columns(
    value: np.ndarray, key: str, group: str, struct: Mapping[str, Any]
) -> Iterator[Column]:
    """Yield a column for a vector, or for each channel of a matrix. Time is the longer axis."""
    array, name = np.squeeze(value), group + key
    is_text = array.dtype.kind in "UO" and array.ndim == 1 and "Data" not in struct
    if not (array.dtype.kind in "biufMm" or is_text) or array.ndim not in (1, 2):
        return
    if max(array.shape) < _MIN_SAMPLES:
        return
    channels = np.atleast_2d(array.T if len(array) == max(array.shape) else array)
    check_size(*channels.T.shape)
    labels, units = (_texts(struct.get(field)) for field in _DESCRIBED_BY.get(key, ("", "")))
    # A scope's labels may name its axes, not its channels. Then no channel rises as time would.
    named = [text for text in labels if not _TIME_AXIS.fullmatch(text)]
    if 0 < len(named) < len(labels) and not any((c[1:] > c[:-1]).all() for c in channels):
        labels = named
        if len(labels) == 1 < len(channels):
            labels = [f"{named[0]}({index + 1})" for index in range(len(channels))]
    for index, channel in enumerate(channels):
        column = series_column(channel)
        column.names = [f"{name}({index + 1})"] if len(channels) > 1 else []
        if len(labels) == len(channels):
            column.names.insert(0, labels[index])
        if len(named) == 1 < len(channels):
            column.names += named
        column.names += [name, key, *filter(None, [_DEFAULT_NAMES.get(key)])]
        column.unit = units[index] if len(units) == len(channels) else ""
        yield column


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.ndarray | np.generic)
        and np.size(value) == 1
        and np.asarray(value).dtype.kind in "iuf"
    )


def _is_list(value: Any) -> bool:
    """Whether a value is a list or cell array of structs, arrays or lists."""
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return (is_cell or isinstance(value, list)) and any(
        isinstance(item, Mapping | np.ndarray | list) for item in value
    )


def _texts(value: Any) -> list[str]:
    """The non-empty strings in a string, a list or an array."""
    items = [value] if isinstance(value, str) else np.ravel(value if value is not None else [])
    return [str(item).strip() for item in items if isinstance(item, str) and item.strip()]
