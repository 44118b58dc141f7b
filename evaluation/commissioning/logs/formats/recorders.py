"""Readers for the logs of measurement systems: NI's TDMS and ASAM's MDF.

The optional libraries npTDMS and asammdf do the parsing. Each numeric channel becomes a column of a
`Table`, named both "name" and "group.name", with its unit and its own time stamps, since channels
may be sampled at different rates. Sizes are checked from the metadata before samples are loaded.
"""

import gc
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ddpc_gym import InputError
from evaluation.commissioning.logs.formats.frames import series_column
from evaluation.commissioning.logs.table import (
    MAX_COLUMNS,
    Column,
    Table,
    check_bytes,
    check_size,
    share_equal_clocks,
    translate_errors,
)
from evaluation.commissioning.logs.timing.sampling import is_named_like_time

_TRUNCATED_NOTE = "The file was not closed properly, so its last samples may be lost."


def read_tdms(path: Path) -> Table:
    """Read a TDMS file. A waveform's times are computed from its start and increment."""
    with translate_errors("TDMS"), _without_logging():
        from nptdms import TdmsFile

        groups = TdmsFile.read_metadata(path).groups()
        _check_sizes([len(channel) for group in groups for channel in group.channels()])
        file = TdmsFile.read(path)
        channels = [c for group in file.groups() for c in group.channels() if _is_signal(c[:])]
        columns = [
            _column(c[:], c.name, c.group_name, c.properties.get("unit_string")) for c in channels
        ]
        timed = {column.group for column in columns if is_named_like_time(column)}
        starts = [c.properties["wf_start_time"] for c in channels if _has_start(c)]
        for column, channel in zip(columns, channels, strict=True):
            step = channel.properties.get("wf_increment")
            # Plain arrays get a default increment of 1, so a time channel takes precedence over it.
            if step and not (step == 1 and column.group in timed):
                column.times = _waveform_times(channel, min(starts, default=None))
        return _table(columns, [_TRUNCATED_NOTE] * file.file_status.incomplete_final_segment)


def read_mdf(path: Path, start: bytes, names: Sequence[str]) -> Table:
    """Read an MDF file, whose first bytes are `start`.

    The times of each channel group come from its master channel. If the file has more than
    `MAX_COLUMNS` channels, only those among the wanted `names` are read.
    """
    with translate_errors("MDF"), _without_logging(), path.open("rb") as source:
        with _open_mdf(source) as file:
            places = [
                (number, index, channel.name)
                for number, group in enumerate(file.groups)
                for index, channel in enumerate(group.channels)
                if index != file.masters_db.get(number)
            ]
            if len(places) > MAX_COLUMNS and names and not any(map(str.isdecimal, names)):
                places = [place for place in places if any(place[2] in name for name in names)]
            _check_sizes([file.groups[number].channel_group.cycles_nr for number, *_ in places])
            columns = [column for place in places if (column := _mdf_channel(file, *place))]
        return _table(columns, [_TRUNCATED_NOTE] * start.startswith(b"UnFinMF"))


def _open_mdf(source: Any) -> Any:
    """Open an MDF file, or raise ValueError without letting asammdf print a traceback."""
    from asammdf import MDF

    # After a failure, the half-built object raises again when it is garbage-collected.
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return MDF(source)
        except Exception as error:
            cause = str(error)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise ValueError(cause)


def _mdf_channel(file: Any, number: int, index: int, name: str) -> Column | None:
    """Read channel `index` of group `number`, with NaN for invalid samples; None if no signal."""
    signal = file.get(group=number, index=index, ignore_invalidation_bits=True)
    if signal.samples.dtype.kind in "SU":  # named states are read as their raw numbers
        signal = file.get(group=number, index=index, ignore_invalidation_bits=True, raw=True)
    if not _is_signal(signal.samples):
        return None
    column = _column(signal.samples, name, f"group {number + 1}", signal.unit)
    if signal.invalidation_bits is not None:
        column.values[np.asarray(signal.invalidation_bits, dtype=bool)] = np.nan
    if (master := file.masters_db.get(number)) is not None:
        clock = file.groups[number].channels[master]
        unit = clock.unit or ("s" if getattr(clock, "sync_type", 1) == 1 else "")
        column.times = Column(signal.timestamps.astype(np.float64), [clock.name], unit=unit)
    return column


def _has_start(channel: Any) -> bool:
    """Whether a TDMS channel has a start time. An unset one reads as the format's epoch, 1904."""
    start = channel.properties.get("wf_start_time")
    return isinstance(start, np.datetime64) and bool(start > np.datetime64("1905"))


def _waveform_times(channel: Any, earliest: np.datetime64 | None) -> Column:
    """The times of a TDMS waveform, counted from the `earliest` start time in the file."""
    stated = channel.properties
    start = stated.get("wf_start_offset", 0.0)
    if _has_start(channel):
        start += (stated["wf_start_time"] - earliest) / np.timedelta64(1, "s")
    times = start + stated["wf_increment"] * np.arange(len(channel), dtype=np.float64)
    return Column(times, ["the waveform's times"], unit=stated.get("wf_xunit_string") or "s")


def _is_signal(values: np.ndarray) -> bool:
    return values.ndim == 1 and len(values) > 1 and values.dtype.kind in "biufMO"


def _column(values: np.ndarray, name: str, group: str, unit: Any) -> Column:
    column = series_column(values)
    column.names, column.group = [name, f"{group}.{name}"], f"{group}."
    column.unit = str(unit or "")
    return column


def _check_sizes(lengths: list[int]) -> None:
    check_size(max(lengths, default=0), 1)
    check_size(sum(lengths) // max(len(lengths), 1), len(lengths))
    check_bytes(8 * sum(lengths))


def _table(columns: list[Column], notes: list[str]) -> Table:
    if not columns:
        raise InputError("It holds no channel of numbers, or none of those names.")
    share_equal_clocks(columns)
    return Table(columns, notes=notes)


@contextmanager
def _without_logging() -> Iterator[None]:
    """Silence both libraries, which log each error with a traceback before they raise it."""
    loggers = [logging.getLogger(name) for name in ("asammdf", "nptdms.reader", "nptdms.tdms")]
    before = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled
