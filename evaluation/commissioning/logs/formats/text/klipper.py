"""Reader for klippy.log, the log of the 3D-printer firmware Klipper.

Among its other messages, Klipper periodically writes a line of statistics:

    Stats 1000.5: sysload=0.05 extruder: target=200 temp=25.0 pwm=0.000

Each such line becomes a row of a `Table`, with the number after "Stats" as its time in seconds. A
heater's power and temperature can then serve as a plant's input and output.
"""

import math
import re
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from evaluation.commissioning.logs.formats.text.rows import MIN_MATCHING_ROWS
from evaluation.commissioning.logs.table import Column, Table, check_size

_LINE = re.compile(r"^Stats (\d+(?:\.\d+)?): ", re.M)
# Keys with these prefixes describe Klipper's host. They follow a section, but belong to none.
_HOST_KEYS = ("sd_pos", "sysload", "cputime", "memavail", "print_", "buffer_time")


def has_statistics(opening: str) -> bool:
    """Whether the text at a file's start has enough Stats lines to rule out a chance match."""
    return len(_LINE.findall(opening)) >= MIN_MATCHING_ROWS


def read_statistics(lines: Iterable[str]) -> Table:
    """Read the Stats lines into a column per key, named with its section, as in "extruder temp".

    The bare key is an alternative name. A value that a line lacks is NaN.
    """
    times, numbers, series = array("d"), array("q"), dict[tuple[str, str], array]()
    for number, line in enumerate(lines, start=1):
        if not (start := _LINE.match(line)):
            continue
        for name, value in dict(_values(line[start.end() :])).items():
            values = series.setdefault(name, array("d"))
            values.extend([math.nan] * (len(times) - len(values)) + [value])
        times.append(float(start[1]))
        numbers.append(number)
        check_size(len(times), len(series))
    clock = Column(np.array(times), ["the time after Stats"], unit="s")
    columns = [
        Column(
            np.append(values, [math.nan] * (len(times) - len(values))),
            list(dict.fromkeys([f"{section} {key}".strip(), key])),
            times=clock,
        )
        for (section, key), values in series.items()
    ]
    return Table(columns, np.array(numbers), clock=clock)


def _values(text: str) -> Iterator[tuple[tuple[str, str], float]]:
    """Yield ((section, key), value) for each numeric key=value pair of a Stats line."""
    section, words = "", []
    for word in text.split():
        key, is_pair, value = word.partition("=")
        if not is_pair:
            words.append(word)
            if word.endswith(":"):
                section, words = " ".join(words)[:-1], []
            continue
        try:
            yield ("" if key.startswith(_HOST_KEYS) else section, key), float(value)
        except ValueError:  # the value is a state in words, not a number
            continue
