"""Readers for logs that are pandas or Polars DataFrames, or Parquet or Feather files.

Each gives a `Table` with one column per series. DataFrames are recognised by their attributes, so
neither library is imported. The files need pyarrow, from the extra `formats`, and their size is
checked from their metadata before they are loaded.
"""

from pathlib import Path
from typing import Any

import numpy as np

from evaluation.commissioning.logs.formats.cells import text_column
from evaluation.commissioning.logs.table import (
    Column,
    Table,
    check_bytes,
    check_size,
    translate_errors,
)


def is_frame(data: Any) -> bool:
    """Whether an object looks like a pandas or Polars DataFrame."""
    return hasattr(data, "columns") and hasattr(data, "shape") and hasattr(data, "to_numpy")


def read_frame(frame: Any) -> Table:
    """Convert a DataFrame to a table.

    A pandas index of times or floats, or a numeric one with a name, becomes the table's `clock`. It
    takes no column number.
    """
    check_size(*frame.shape)
    with translate_errors("DataFrame"):
        series = (
            frame.get_columns() if hasattr(frame, "get_columns") else [s for _, s in frame.items()]
        )
        table = Table(
            [_named_column(name, s) for name, s in zip(frame.columns, series, strict=True)]
        )
        if (index := getattr(frame, "index", None)) is not None and index.nlevels == 1:
            clock = _named_column(index.name or "the index", index)
            if clock.stamped or ((index.name or index.dtype.kind == "f") and not clock.labels):
                table.clock = clock
    return table


def read_parquet(path: Path) -> Table:
    with translate_errors("Parquet"):
        from pyarrow import parquet

        file = parquet.ParquetFile(path)
        described = file.metadata
        check_size(described.num_rows, described.num_columns)
        check_bytes(
            sum(described.row_group(i).total_byte_size for i in range(described.num_row_groups))
        )
        return _from_arrow(file.read())


def read_feather(path: Path) -> Table:
    with translate_errors("Feather"):
        from pyarrow import dataset

        file = dataset.dataset(path, format="ipc")
        check_size(file.count_rows(), len(file.schema))
        return _from_arrow(file.to_table())


def series_column(series: Any) -> Column:
    """Convert a series or vector to an unnamed column, with NaN for missing values.

    Dates and durations become seconds. Texts and other objects are parsed like a text file's cells.
    """
    if getattr(getattr(series, "dtype", None), "tz", None):  # pandas would give objects
        series = getattr(series, "dt", series).tz_convert(None)
    array = np.asarray(series)
    if array.dtype.kind in "Mm":
        zero = np.datetime64(0, "s") if array.dtype.kind == "M" else np.timedelta64(0, "s")
        return Column((array - zero) / np.timedelta64(1, "s"), stamped=True)
    if array.dtype.kind in "biuf":
        return Column(array.astype(np.float64))
    return text_column([_text(value) for value in array.tolist()])


def _text(value: Any) -> str:
    return f"{value:.17e}" if isinstance(value, float) else "" if value is None else str(value)


def _named_column(name: Any, series: Any) -> Column:
    column = series_column(series)
    column.names = [str(name)]
    return column


def _from_arrow(arrow: Any) -> Table:
    return Table(
        [_named_column(name, arrow.column(i)) for i, name in enumerate(arrow.column_names)]
    )
