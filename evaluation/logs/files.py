"""Open a log by what it holds, not by its extension: xlsx, MATLAB, npz or text."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import InputError
from ddpc_gym.storage import read_arrays
from evaluation.logs.cells import kind_of
from evaluation.logs.columns import MAX_FILE_BYTES, Column, Sheet, check_size
from evaluation.logs.rows import HEAD_ROWS, Row, read_rows
from evaluation.logs.text import read_text

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "It is an old or encrypted Excel file. Save it as plain xlsx or CSV.",
    b"MATLAB 7.3": "It is a MATLAB 7.3 file. Save it with save(..., '-v7').",
    b"\x1f\x8b": "It is compressed. Unpack it first.",
}


def read_sheet(path: Path, names: Sequence[str], sheet: str | None, decimal: str | None) -> Sheet:
    try:
        if not path.is_file() and path.exists():
            raise InputError("It is not a regular file. Give the log's own path.")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError("It is larger than the limit of 2 GiB. Keep the part that matters.")
        with path.open("rb") as file:
            start = file.read(2**18)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    for magic, reason in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(reason)
    if start.startswith(b"PK\x03\x04"):
        with _blaming("zip"), zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError("It unpacks to more than the limit of 2 GiB.")
            members = archive.namelist()
        if all(member.endswith(".npy") for member in members):
            return _from_arrays(read_arrays(path))
        return _read_workbook(path, sheet, decimal)
    if start.startswith(b"\x93NUMPY"):
        with _blaming("npy"):
            return _from_arrays({"data": np.load(path, allow_pickle=False)})
    if start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
        from scipy.io import loadmat

        with _blaming("MATLAB"):
            return _from_arrays(loadmat(path, appendmat=False, simplify_cells=True))
    return read_text(path, start, names, decimal)


@contextmanager
def _blaming(form: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library fails on a damaged file in many ways
        raise InputError(
            f"It is no sound {form} file ({error}). Save it again, or as CSV."
        ) from None


def _read_workbook(path: Path, name: str | None, decimal: str | None) -> Sheet:
    from openpyxl import load_workbook

    with _blaming("xlsx"), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, not values
        with closing(load_workbook(file, read_only=True, data_only=True)) as book:
            pages = {page.title: page for page in book.worksheets}
            chosen = [name] if name else [title for title in pages if _holds_log(pages[title])]
            if len(chosen) > 1 or (name and name not in pages):
                listed = ", ".join(map(repr, pages if name else chosen))
                raise InputError(f"Choose one of its sheets with --sheet: {listed}.")
            return read_rows(_cells(pages[chosen[0]] if chosen else book.active), decimal)


def _holds_log(page: Any) -> bool:
    rows = itertools.islice(_cells(page), HEAD_ROWS)
    return sum([*map(kind_of, cells)].count("number") >= 2 for _, cells in rows) >= 10


def _cells(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs store a wrong size
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        # Padded: unlike a line of text, a spreadsheet's row is never cut short.
        cells = [_text(value) for value in row]
        yield line, cells + [""] * (2 - len(cells))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # exact, and never mistaken for a number with thousands
    return "" if value is None else str(value)


def _from_arrays(variables: Mapping[str, Any]) -> Sheet:
    columns = list(_array_columns(variables, prefix=""))
    if not columns:
        raise InputError(
            "It holds no array of real numbers. Save the signals as vectors or a matrix."
        )
    return Sheet(columns)


def _array_columns(variables: Mapping[str, Any], prefix: str) -> Iterator[Column]:
    """Vectors and matrices in the file's order, within structs too. Time is the longer axis."""
    for key, value in variables.items():
        name = prefix + key
        if fields := getattr(getattr(value, "dtype", None), "names", None):
            value = {field: value[field] for field in fields}
        if isinstance(value, Mapping):
            yield from _array_columns(value, f"{name}.")
        elif (
            isinstance(value, np.ndarray)
            and value.dtype.kind in "biufM"
            and not key.startswith("__")
        ):
            array, stamped = np.squeeze(value), value.dtype.kind == "M"
            if array.ndim not in (1, 2) or max(array.shape) < 10:
                continue
            array = (array - array.flat[0]) / np.timedelta64(1, "s") if stamped else array
            channels = np.atleast_2d(array.T if len(array) == max(array.shape) else array)
            check_size(*channels.T.shape)
            for number, channel in enumerate(channels, start=1):
                own = [f"{name}({number})"] if len(channels) > 1 else []
                yield Column(channel.astype(np.float64), [*own, name, key], stamped)
