"""Reader for logs in MATLAB's MAT files, including the results of Dymola and OpenModelica.

SciPy loads plain variables. The optional mat-io loads version 7.3, which is HDF5, and objects such
as timeseries. `arrays.read_variables` then flattens the variables into a `Table`. The unpacked size
is summed from the file's own metadata, and checked, before anything is loaded.
"""

import struct
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from evaluation.commissioning.logs.formats.arrays import read_variables
from evaluation.commissioning.logs.formats.frames import is_frame
from evaluation.commissioning.logs.table import (
    Column,
    Table,
    check_bytes,
    check_size,
    translate_errors,
)

# The format fixes the header's length in bytes, and the type code of a compressed element.
_HEADER_BYTES, _MI_COMPRESSED = 128, 15
# Conversion stops at this many levels of nesting, because objects may refer to each other.
_MAX_NESTING_DEPTH = 20
# The header's last four bytes give the format's version, in either byte order.
_VERSIONS = {b"\0\1IM": 5.0, b"\1\0MI": 5.0, b"\0\2IM": 7.3, b"\2\0MI": 7.3}


def version(start: bytes) -> float | None:
    """The format version, 5.0 or 7.3, from a file's first bytes; None for any other file.

    Only the header's last bytes are used, because the text before them is arbitrary.
    """
    return _VERSIONS.get(start[_HEADER_BYTES - 4 : _HEADER_BYTES])


def read_matlab(path: Path, start: bytes) -> Table:
    """Read a MAT file, whose first bytes are `start`."""
    from scipy.io import loadmat

    # Both libraries warn of what they skip, none of which is a signal.
    with translate_errors("MATLAB"), warnings.catch_warnings(action="ignore"):
        if version(start) == 7.3:
            check_bytes(_hdf5_bytes(path))
            return read_variables(_load_with_matio(path))
        if version(start):
            check_bytes(_unpacked_bytes(path, start))
        variables = loadmat(path, appendmat=False, simplify_cells=True)
        if "Aclass" in variables and "dataInfo" in variables:
            return _read_dymola(loadmat(path, appendmat=False, chars_as_strings=False))
        if variables.pop("__function_workspace__", None) is not None:
            return _read_with_objects(variables, path)
        return read_variables(variables)


def _read_with_objects(plain: dict[str, Any], path: Path) -> Table:
    """Read a file's objects, and put them after the `plain` variables that SciPy has loaded.

    The plain variables thus keep their column numbers. If the objects cannot be read but the plain
    variables may hold signals, the failure is only a note.
    """
    plain.pop("None", None)  # SciPy's name for an object
    try:
        objects = {key: v for key, v in _load_with_matio(path).items() if key not in plain}
    except Exception as error:
        if not any(
            isinstance(v, Mapping) or (isinstance(v, np.ndarray) and v.size > 9)
            for v in plain.values()
        ):
            raise
        advice = (
            "That needs the extra `formats`."
            if isinstance(error, ModuleNotFoundError)
            else "If you need them, save them as vectors."
        )
        note = f"Its objects, such as tables and timeseries, could not be read. {advice}"
        return replace(read_variables(plain), notes=[note])
    return read_variables(plain | objects)


def _load_with_matio(path: Path) -> dict[str, Any]:
    from matio import load_from_mat

    return {name: _to_builtin(value, name, 0) for name, value in load_from_mat(str(path)).items()}


def _to_builtin(value: Any, name: str, depth: int) -> Any:
    """Convert structs and objects to dictionaries, and cell arrays to lists, recursively."""
    if depth > _MAX_NESTING_DEPTH or is_frame(value):
        return value if is_frame(value) else None
    if isinstance(properties := getattr(value, "properties", value), Mapping):
        fields = {key.rstrip("_"): _to_builtin(v, key, depth + 1) for key, v in properties.items()}
        return (
            _timeseries_fields(fields, name)
            if "TimeInfo" in fields and "Data" in fields
            else fields
        )
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        items = [
            _to_builtin({key: item[key] for key in value.dtype.names}, name, depth + 1)
            for item in value.ravel()
        ]
    elif value.dtype.kind in "OU":
        items = [_to_builtin(item, name, depth + 1) for item in value.ravel()]
    else:
        return value
    return items[0] if len(items) == 1 else items


def _timeseries_fields(fields: dict[str, Any], name: str) -> dict[str, Any]:
    """The times, data, name and unit of a timeseries object.

    MATLAB stores uniform times as only a start and an increment, so those are expanded.
    """
    info, data = fields["TimeInfo"], fields["Data"]
    time = next(
        (t for t in (fields.get("Time"), info.get("Time")) if t is not None and np.size(t)), None
    )
    if time is None:
        time = np.squeeze(info["Start"]) + np.squeeze(info["Increment"]) * np.arange(
            max(data.shape)
        )
    label = fields.get("Name") if fields.get("Name") not in ([], "", "unnamed", None) else name
    return {
        "Time": time,
        "Data": data,
        "Name": label,
        "Units": fields.get("DataInfo", {}).get("Units"),
    }


def _read_dymola(variables: dict[str, Any]) -> Table:
    """Read a result file of Dymola or OpenModelica.

    `dataInfo` gives each name's matrix and column. A negative column means the negated signal.
    """
    transposed = "binTrans" in "".join(variables["Aclass"].ravel())
    names, info, data = (
        variables[key].T if transposed else variables[key] for key in ("name", "dataInfo", "data_2")
    )
    check_size(len(data), 0)
    columns = []
    for letters, (matrix, place, *_) in zip(names, info.tolist(), strict=True):
        if matrix != 1:  # matrix 1 holds the parameters
            values = data[:, abs(place) - 1].astype(np.float64) * np.sign(place)
            columns.append(Column(values, ["".join(letters).strip(" \0")]))
            check_bytes(len(columns) * values.nbytes)
    return Table(columns)


def _unpacked_bytes(path: Path, start: bytes) -> int:
    """The total uncompressed size of the variables in a version 5 file.

    Each variable starts with a tag that gives its size, so only that tag has to be decompressed.
    """
    tag, total = struct.Struct("<II" if start[126:128] == b"IM" else ">II"), 0
    with path.open("rb") as file:
        position = _HEADER_BYTES
        while file.seek(position) and len(opening := file.read(1024)) >= tag.size:
            kind, size = tag.unpack_from(opening)
            position += tag.size + size
            if kind == _MI_COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(opening[tag.size :], tag.size))[1]
            total += size
    return total


def _hdf5_bytes(path: Path) -> int:
    """The total uncompressed size of the datasets in a version 7.3 file."""
    import h5py

    sizes: list[int] = []
    with h5py.File(path) as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)
