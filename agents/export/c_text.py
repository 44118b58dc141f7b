"""Formatting of numbers, arrays and users' names as C source text.

The export's templates take all such text from here. Floating-point literals have enough digits to
round-trip. Channel names and units come from users' logs, so they are sanitised: no name can end
the comment, or break the identifier, in which it is placed.
"""

import math
import re
import textwrap
import unicodedata
from typing import NamedTuple

import numpy as np

from ddpc_gym import InputError

# A controller cannot have one of these names, since NAME.h would hide a standard header.
_STANDARD_HEADERS = re.compile(
    r"assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|memory|setjmp"
    r"|signal|std(arg|bool|def|int|io|lib)|strings?|time|unistd|wchar|alloca|endian|daqp|arduino",
    re.I,
)


class Table(NamedTuple):
    """A constant C array: its element type ("real" or "short"), its name and its initialiser."""

    kind: str
    name: str
    values: str


def checked_name(name: object) -> str:
    """Return a controller's name if it suits C identifiers and files, or raise `InputError`."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)):
        raise InputError(
            f"The name {name!r} is no C identifier. Give up to 40 ASCII letters, digits and "
            "underscores, starting with a letter."
        )
    if _STANDARD_HEADERS.fullmatch(name):
        raise InputError(f"{name}.h would hide a header of C's own. Choose another name.")
    return name


def comment(text: str) -> str:
    """Return `text` as at most 100 printable ASCII characters that are safe in a C comment.

    Stars, question marks (trigraphs) and backslashes could end or continue the comment, so they
    become underscores.
    """
    spelt = unicodedata.normalize("NFKD", text.replace("\xb0", "deg").replace("\xb5", "u"))
    plain = "".join(letter for letter in spelt if not unicodedata.combining(letter))
    return re.sub(r"[^ -~]|[*?\\]", "_", plain)[:100]


def identifiers(names: list[str]) -> list[str]:
    """Return a distinct identifier suffix for each name, numbered if any is empty or repeats."""
    words = [re.sub(r"[^A-Za-z0-9]+", "_", comment(name)).strip("_")[:40] for name in names]
    is_clear = all(words) and len(set(words)) == len(words)
    return (
        words if is_clear else [f"{index}_{word}".rstrip("_") for index, word in enumerate(words)]
    )


def literal(value: float, float32: bool) -> str:
    """Return `value` as a C literal of type float or double, or as NAN or INFINITY."""
    if float32:
        with np.errstate(over="ignore"):
            value = float(np.float32(value))
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    # Flush tiny values to zero: subnormals are slow on some processors, and mean nothing here.
    value = value if abs(value) > 1e-36 else 0.0
    return f"{value:.8e}f" if float32 else repr(float(value))


def table(name: str, values: np.ndarray, float32: bool) -> Table:
    """Format an array as a flat C table in row-major order, of shorts if it holds integers.

    C has no empty arrays, so an empty one gets a single zero.
    """
    is_index = values.dtype.kind == "i"
    items = [str(v) if is_index else literal(v, float32) for v in values.ravel().tolist() or [0]]
    text = textwrap.indent(textwrap.fill(", ".join(items), 96, break_on_hyphens=False), "    ")
    return Table("short" if is_index else "real", name, text)
